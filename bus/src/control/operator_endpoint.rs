//! The endpoint that receives operators' queries and published releases.

use std::{collections::BTreeMap, time::Duration};

use async_nats::{Client, Message, Subject};
use bytes::Bytes;
use nixfleet_proto::{Text, command::Answer, view::Query};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{ControlClient, PendingQuery, queries, subscription::LimitedSubscription};
use crate::{
    BusError, MAX_BUNDLE_BYTES,
    connection::{Connection, OnLoss},
    operator::{Envelope, UPLOAD_HEADER},
    parts::{Assembly, PART_BYTES, Part},
    subjects::Topic,
};

const UPLOADS_PER_KEY: usize = 4;
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);
/// Enough for the largest release, whose parts each count as several messages.
const PARTS_PER_SECOND: usize = 10_000;

pub enum OperatorRequest {
    Query(Query, PendingQuery),
    /// A release bundle, not verified.
    Publish(Vec<u8>, Publication),
}

/// A publisher who waits for the verdict.
pub struct Publication {
    client: Client,
    inbox: Subject,
}

impl Publication {
    pub fn answer(self, answer: Answer) {
        self.reply(Some(answer));
    }

    fn reply(self, answer: Option<Answer>) {
        let Self { client, inbox } = self;
        tokio::spawn(async move { client.publish(inbox, Envelope::encode(answer)).await });
    }
}

pub struct OperatorEndpoint {
    connection: Connection,
    queries: mpsc::Receiver<(Query, PendingQuery)>,
    parts: LimitedSubscription,
    /// Unfinished uploads by publisher's subject and upload name, each with its deadline.
    uploads: BTreeMap<(String, String), (Assembly, Instant)>,
    _tasks: JoinSet<()>,
}

impl ControlClient {
    /// Starts to take queries and published releases.
    pub async fn operator_endpoint(&self) -> Result<OperatorEndpoint, BusError> {
        let name = "nixfleet reconciler: operators";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        // There is no queue group, as a frozen reconciler in one would lose its share of messages.
        let parts = self.subscription(&connection, Topic::Publish, PARTS_PER_SECOND).await?;
        let asked = self.subscription(&connection, Topic::Query, queries::PER_SECOND).await?;
        // This round trip ensures that the server has registered the subscriptions above.
        connection.extent(Topic::Log).await?;
        let ((next, queries), mut tasks) = (mpsc::channel(1), connection.stay_with_the_log());
        tasks.spawn(queries::queue_fairly(asked, connection.client.clone(), next));
        Ok(OperatorEndpoint { connection, queries, parts, uploads: BTreeMap::new(), _tasks: tasks })
    }
}

impl OperatorEndpoint {
    /// Safe to cancel.
    pub async fn next(&mut self) -> OperatorRequest {
        loop {
            self.uploads.retain(|_, (_, until)| Instant::now() < *until);
            let sweep_at = self.uploads.values().map(|(_, until)| *until).min();
            let request = tokio::select! {
                Some((query, asker)) = self.queries.recv() => Some(OperatorRequest::Query(query, asker)),
                arrival = self.parts.next() => self.part(arrival),
                () = sleep_until(sweep_at.unwrap_or_else(Instant::now)), if sweep_at.is_some() => None,
            };
            if let Some(request) = request {
                return request;
            }
        }
    }

    fn part(&mut self, arrival: Result<Message, Message>) -> Option<OperatorRequest> {
        let (Ok(message) | Err(message)) = &arrival;
        let (client, inbox) = (self.connection.client.clone(), message.reply.clone()?);
        let publication = Publication { client, inbox };
        let upload = message.headers.as_ref()?.get(UPLOAD_HEADER)?.to_string();
        let (key, part) = ((message.subject.to_string(), upload), Part::of_message(message)?);
        let added = match arrival.is_ok() {
            true => self.add(key, part, &message.payload).map_err(Text::from),
            false => Err(Text::new(BusError::TooFast)),
        };
        match added {
            Ok(Some(bundle)) => return Some(OperatorRequest::Publish(bundle, publication)),
            Ok(None) => publication.reply(None),
            Err(message) => publication.answer(Answer { done: false, message }),
        }
        None
    }

    fn add(
        &mut self,
        key: (String, String),
        part: Part,
        bytes: &Bytes,
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let mut assembly = self.uploads.remove(&key).map(|(it, _)| it).unwrap_or_default();
        if bytes.len() > PART_BYTES || part.of > MAX_BUNDLE_BYTES / PART_BYTES {
            return Err("the release is too large");
        }
        if self.uploads.keys().filter(|(subject, _)| *subject == key.0).count() >= UPLOADS_PER_KEY {
            return Err("this key is publishing too many releases at once; try again in a minute");
        }
        let whole = assembly.add(part, bytes).map_err(|_| "the upload broke off; publish again")?;
        if whole.is_none() {
            self.uploads.insert(key, (assembly, Instant::now() + UPLOAD_TIMEOUT));
        }
        Ok(whole)
    }
}
