//! An operator's side of the bus.

use std::time::Duration;

use async_nats::{HeaderMap, StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use nixfleet_proto::{
    Signed, Text, Version,
    command::{Answer, Command},
    view::{Query, QueryError},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    BusError, Login, MAX_BUNDLE_BYTES, backoff,
    connection::{Connection, OnLoss, encode},
    parts::{self, Assembly, Part},
    subjects::{Topic, nkey},
};

/// A part of an entry or a release, with its headers.
const NEEDED_PAYLOAD: usize = parts::PART_BYTES + 1024;
const QUERY_TIMEOUT: Duration = Duration::from_secs(20);
/// The last part is answered only once the release is verified and in the log.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(120);
/// Tells apart the uploads that one key makes at once.
pub(crate) const UPLOAD_HEADER: &str = "Nixfleet-Upload";

/// Marks an answer that may be out of date.
pub(crate) const DOUBT_HEADER: &str = "Nixfleet-Cut-Off";
/// Marks an error as [`QueryError::Busy`].
pub(crate) const BUSY_HEADER: &str = "Nixfleet-Busy";
/// Marks an empty reply that refuses a query because the key is over its rate limit.
pub(crate) const TOO_FAST_HEADER: &str = "Nixfleet-Too-Fast";
/// How often a rate-limited query is tried. The tries take about four seconds in all.
const TRIES_PAST_THE_LIMIT: u32 = 12;

/// A query or a reply on the wire.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope<T> {
    version: Version<1>,
    pub body: T,
}

impl<T> Envelope<T> {
    pub fn encode(body: T) -> Bytes
    where
        T: Serialize,
    {
        encode(&Self { version: Version, body })
    }

    pub fn decode(what: &'static str, bytes: &[u8]) -> Result<T, BusError>
    where
        T: DeserializeOwned,
    {
        let envelope = serde_json::from_slice::<Self>(bytes);
        envelope.map(|envelope| envelope.body).map_err(|error| BusError::unreadable(what, error))
    }
}

/// One operator's client. It reconnects by itself, and each call makes one try.
#[derive(Debug, Clone)]
pub struct OperatorClient {
    connection: Connection,
    token: String,
}

impl OperatorClient {
    pub async fn connect(login: Login) -> Result<Self, BusError> {
        let connection = Connection::open(&login, "nixfleet", OnLoss::Reconnect).await?;
        Ok(Self { connection, token: nkey(&login.identity().public()) })
    }

    pub fn server_version(&self) -> Text {
        self.connection.client.server_info().version.into()
    }

    /// What is wrong with the server's version or settings, each with its fix.
    pub fn server_flaws(&self) -> Vec<String> {
        let info = self.connection.client.server_info();
        let too_small = (info.max_payload < NEEDED_PAYLOAD).then(|| {
            format!(
                "its `max_payload` is {} bytes, and nixfleet needs {NEEDED_PAYLOAD}; set it to 1MB",
                info.max_payload
            )
        });
        too_small.into_iter().chain(crate::known_flaws(&info.version)).collect()
    }

    /// `T` is the type that the query's documentation names. Programs that share a key share its
    /// limit, so a query that is past that waits a little and is asked again.
    pub async fn query<T: DeserializeOwned>(
        &self,
        query: &Query,
    ) -> Result<Result<T, QueryError>, BusError> {
        for attempt in 0..TRIES_PAST_THE_LIMIT {
            match self.ask(query).await {
                Err(BusError::TooFast) => {}
                answer => return answer,
            }
            tokio::time::sleep(backoff(attempt.min(4))).await;
        }
        Err(BusError::TooFast)
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        query: &Query,
    ) -> Result<Result<T, QueryError>, BusError> {
        const ACTION: &str = "ask about hosts and rollouts";
        const WHAT: &str = "the reconciler's answer";
        let (subject, client) = (self.own(Topic::Query), &self.connection.client);
        let exchange = || async {
            let inbox = client.new_inbox();
            let mut replies = self.connection.subscribe(inbox.clone()).await?;
            let sent = client.publish_with_reply(subject.clone(), inbox, Envelope::encode(query));
            sent.await.map_err(|error| BusError::failed(ACTION, error))?;
            let mut assembly = Assembly::default();
            loop {
                let reply = replies.next().await.ok_or(BusError::Disconnected)?;
                if reply.status == Some(StatusCode::NO_RESPONDERS) {
                    return Err(self.connection.unserved(ACTION));
                }
                let has = |name| reply.headers.as_ref().is_some_and(|it| it.get(name).is_some());
                if has(TOO_FAST_HEADER) {
                    return Err(BusError::TooFast);
                }
                let part = Part::of_message(&reply);
                let part =
                    part.ok_or_else(|| BusError::unreadable(WHAT, "it has no part number"))?;
                let whole = assembly.add(part, &reply.payload);
                if let Some(whole) = whole.map_err(|error| BusError::failed(ACTION, error))? {
                    let answer = match Envelope::decode(WHAT, &whole)? {
                        Err(QueryError::Failed(why)) if has(BUSY_HEADER) => {
                            Err(QueryError::Busy(why))
                        }
                        answer => answer,
                    };
                    return Ok((answer, has(DOUBT_HEADER)));
                }
            }
        };
        let ask = || self.connection.attempt_within(QUERY_TIMEOUT, ACTION, &subject, exchange());
        let answer = self.connection.wherever_served(ask, |(_, is_in_doubt)| !is_in_doubt).await;
        answer.map(|(answer, _)| answer)
    }

    /// Returns once the bus holds the command. [`Query::Answer`] tells what came of it.
    pub async fn store_command(&self, command: &Signed<Command>) -> Result<(), BusError> {
        let (action, body) = ("give commands (that takes the role `operator`)", encode(command));
        BusError::check_size("command", body.len(), Command::MAX_BYTES)?;
        let store = || {
            self.connection.store(action, self.own(Topic::Command), HeaderMap::new(), body.clone())
        };
        self.connection.wherever_served(store, |_| true).await.map(drop)
    }

    /// Hands a release bundle to the reconciler, and returns its verdict.
    pub async fn publish(&self, bundle: Bytes) -> Result<Answer, BusError> {
        const ACTION: &str = "publish a release (that takes the role `publisher`)";
        BusError::check_size("release", bundle.len(), MAX_BUNDLE_BYTES)?;
        let (subject, upload) = (self.own(Topic::Publish), fastrand::u64(..).to_string());
        for (part, bytes) in parts::split(bundle) {
            let mut headers = part.headers();
            headers.insert(UPLOAD_HEADER, upload.as_str());
            let exchange = self.connection.exchange(ACTION, subject.clone(), headers, bytes);
            let reply = self.connection.attempt_within(PUBLISH_TIMEOUT, ACTION, &subject, exchange);
            if let Some(answer) = Envelope::decode("the verdict", &reply.await?.payload)? {
                return Ok(answer);
            }
        }
        Err(BusError::unreadable("the verdict", "the reconciler gave none"))
    }

    fn own(&self, topic: Topic) -> String {
        topic.subject(&self.connection.fleet, &self.token)
    }
}
