//! Where operators' queries and published releases arrive.

use std::{collections::BTreeMap, time::Duration};

use async_nats::{Client, Message, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use nixfleet_proto::{
    Text,
    command::Answer,
    view::{Query, QueryError},
};
use serde_json::value::RawValue;
use tokio::{task::JoinSet, time::Instant};

use crate::{
    BusError, Login, MAX_BUNDLE_BYTES,
    connection::{Connection, OnLoss},
    operator::{DOUBT_HEADER, Envelope, UPLOAD_HEADER},
    parts::{self, Assembly, PART_BYTES, Part},
    subjects::Topic,
};

const UPLOADS_PER_KEY: usize = 4;
const UPLOAD_PATIENCE: Duration = Duration::from_secs(60);
const MAX_QUERY_BYTES: usize = 4096;

pub enum Request {
    Query(Query, Question),
    /// A release bundle, not verified.
    Publish(Vec<u8>, Publication),
}

/// The way back to whoever asked. A reply that is lost makes the asker time out.
struct Asker {
    client: Client,
    inbox: Subject,
}

/// A query that waits for its answer.
pub struct Question(Asker);

impl Question {
    pub async fn answer(self, answer: Result<Box<RawValue>, QueryError>) {
        self.reply(answer, false).await;
    }

    /// For a reconciler that cannot reach the log. The asker looks for one that can.
    pub async fn answer_in_doubt(self, answer: Result<Box<RawValue>, QueryError>) {
        self.reply(answer, true).await;
    }

    async fn reply(self, answer: Result<Box<RawValue>, QueryError>, is_in_doubt: bool) {
        let Asker { client, inbox } = self.0;
        for (part, bytes) in parts::split(Envelope::encode(answer)) {
            let mut headers = part.headers();
            if is_in_doubt {
                headers.insert(DOUBT_HEADER, "1");
            }
            let _ = client.publish_with_headers(inbox.clone(), headers, bytes).await;
        }
    }
}

/// A publisher who waits for the verdict.
pub struct Publication(Asker);

impl Publication {
    pub fn answer(self, answer: Answer) {
        self.reply(Some(answer));
    }

    fn reply(self, answer: Option<Answer>) {
        let Asker { client, inbox } = self.0;
        tokio::spawn(async move { client.publish(inbox, Envelope::encode(answer)).await });
    }
}

pub struct Desk {
    connection: Connection,
    queries: Subscriber,
    parts: Subscriber,
    /// By the publisher's subject and the upload's name, with the time of the last part.
    uploads: BTreeMap<(String, String), (Assembly, Instant)>,
    _watch: JoinSet<()>,
}

impl Desk {
    pub(super) async fn open(login: &Login) -> Result<Self, BusError> {
        let name = "nixfleet reconciler: desk";
        let connection = Connection::open(login, name, OnLoss::Reconnect).await?;
        // Every reconciler gets all of it, as in a queue group a frozen one would swallow its share.
        let parts = connection.subscribe(Topic::Publish.all(login.fleet())).await?;
        let queries = connection.subscribe(Topic::Query.all(login.fleet())).await?;
        // Once this is answered, the server knows of the subscriptions before it.
        connection.extent(Topic::Log).await?;
        let _watch = connection.stay_with_the_log();
        Ok(Self { connection, queries, parts, uploads: BTreeMap::new(), _watch })
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Request {
        loop {
            let request = tokio::select! {
                Some(message) = self.queries.next() => self.query(message),
                Some(message) = self.parts.next() => self.part(message),
                else => std::future::pending().await,
            };
            if let Some(request) = request {
                return request;
            }
        }
    }

    fn asker(&self, message: &Message) -> Option<Asker> {
        Some(Asker { client: self.connection.client.clone(), inbox: message.reply.clone()? })
    }

    fn query(&self, message: Message) -> Option<Request> {
        let question = Question(self.asker(&message)?);
        let query = BusError::check_size("query", message.payload.len(), MAX_QUERY_BYTES)
            .and_then(|()| Envelope::decode("the query", &message.payload));
        match query {
            Ok(query) => return Some(Request::Query(query, question)),
            Err(error) => tokio::spawn(question.answer(Err(QueryError::Failed(Text::new(error))))),
        };
        None
    }

    fn part(&mut self, message: Message) -> Option<Request> {
        let publication = Publication(self.asker(&message)?);
        let upload = message.headers.as_ref()?.get(UPLOAD_HEADER)?.to_string();
        let key = (message.subject.to_string(), upload);
        match self.add(key, Part::of_message(&message)?, &message.payload) {
            Ok(Some(bundle)) => return Some(Request::Publish(bundle, publication)),
            Ok(None) => publication.reply(None),
            Err(reason) => publication.answer(Answer { done: false, message: reason.into() }),
        }
        None
    }

    fn add(
        &mut self,
        key: (String, String),
        part: Part,
        bytes: &Bytes,
    ) -> Result<Option<Vec<u8>>, &'static str> {
        self.uploads.retain(|_, (_, touched)| touched.elapsed() < UPLOAD_PATIENCE);
        let (mut assembly, _) =
            self.uploads.remove(&key).unwrap_or_else(|| (Assembly::default(), Instant::now()));
        if bytes.len() > PART_BYTES || part.of > MAX_BUNDLE_BYTES / PART_BYTES {
            return Err("the release is too large");
        }
        if self.uploads.keys().filter(|(subject, _)| *subject == key.0).count() >= UPLOADS_PER_KEY {
            return Err("this key is publishing too many releases at once; try again in a minute");
        }
        let whole = assembly.add(part, bytes).map_err(|_| "the upload broke off; publish again")?;
        if whole.is_none() {
            self.uploads.insert(key, (assembly, Instant::now()));
        }
        Ok(whole)
    }
}
