//! Operators' queries, queued fairly by key so that slow or many queries delay only their sender.

use std::collections::VecDeque;

use async_nats::{Client, HeaderMap, Message, Subject};
use bytes::Bytes;
use nixfleet_proto::{
    SshKey, Text,
    view::{Query, QueryError},
};
use serde_json::value::RawValue;
use tokio::sync::mpsc;

use super::subscription::LimitedSubscription;
use crate::{
    BusError,
    operator::{BUSY_HEADER, DOUBT_HEADER, Envelope, TOO_FAST_HEADER},
    parts,
    subjects::key_of,
};

pub(super) const PER_SECOND: usize = 500;
/// The most queries that one key may have queued: two for each connection that it may have.
const MOST_WAITING: usize = 128;
const MAX_BYTES: usize = 4096;

/// A query that waits for its answer. A reply that is lost makes the asker time out.
pub struct PendingQuery {
    /// The key that asks. The bus lets a login send only on its own subject.
    pub key: SshKey,
    client: Client,
    inbox: Subject,
}

impl PendingQuery {
    pub async fn answer(self, answer: Result<Box<RawValue>, QueryError>) {
        self.reply(answer, false).await;
    }

    /// Answers with a warning that the log is unreachable, so the client tries another server.
    pub async fn answer_in_doubt(self, answer: Result<Box<RawValue>, QueryError>) {
        self.reply(answer, true).await;
    }

    async fn reply(self, answer: Result<Box<RawValue>, QueryError>, is_in_doubt: bool) {
        let is_busy = matches!(answer, Err(QueryError::Busy(_)));
        for (part, bytes) in parts::split(Envelope::encode(answer)) {
            let mut headers = part.headers();
            if is_busy {
                headers.insert(BUSY_HEADER, "1");
            }
            if is_in_doubt {
                headers.insert(DOUBT_HEADER, "1");
            }
            self.send(headers, bytes).await;
        }
    }

    async fn refuse_too_fast(self) {
        let mut headers = HeaderMap::new();
        headers.insert(TOO_FAST_HEADER, "1");
        self.send(headers, Bytes::new()).await;
    }

    async fn send(&self, headers: HeaderMap, body: Bytes) {
        let _ = self.client.publish_with_headers(self.inbox.clone(), headers, body).await;
    }
}

/// A queue for each key that has items waiting. The keys are served round-robin.
struct FairQueue<T>(VecDeque<(Subject, VecDeque<T>)>);

impl<T> FairQueue<T> {
    /// Gives the item back if its key's queue is full.
    fn push(&mut self, key: Subject, item: T) -> Option<T> {
        match self.0.iter_mut().find(|(other, _)| *other == key) {
            Some((_, queue)) if queue.len() >= MOST_WAITING => return Some(item),
            Some((_, queue)) => queue.push_back(item),
            None => self.0.push_back((key, [item].into())),
        }
        None
    }

    fn pop(&mut self) -> Option<T> {
        let (key, mut queue) = self.0.pop_front()?;
        let item = queue.pop_front();
        self.0.extend((!queue.is_empty()).then_some((key, queue)));
        item
    }
}

/// Queues queries for `next`. It keeps reading while one is answered, so refusals are prompt.
pub(super) async fn queue_fairly(
    mut subscription: LimitedSubscription,
    client: Client,
    next: mpsc::Sender<(Query, PendingQuery)>,
) {
    let mut queue = FairQueue(VecDeque::new());
    loop {
        let arrival = tokio::select! {
            biased;
            Ok(place) = next.reserve(), if !queue.0.is_empty() => {
                place.send(queue.pop().expect("no queue is empty"));
                continue;
            }
            arrival = subscription.next() => arrival,
        };
        let is_within = arrival.is_ok();
        let (Ok(message) | Err(message)) = arrival;
        let Message { subject, payload, reply: Some(inbox), .. } = message else { continue };
        let Some(key) = key_of(&subject) else { continue };
        let question = PendingQuery { key, client: client.clone(), inbox };
        match is_within.then(|| decode(&payload)) {
            Some(Ok(query)) => {
                if let Some((_, question)) = queue.push(subject, (query, question)) {
                    question.refuse_too_fast().await;
                }
            }
            Some(Err(error)) => question.answer(Err(QueryError::Failed(Text::new(error)))).await,
            None => question.refuse_too_fast().await,
        }
    }
}

fn decode(bytes: &[u8]) -> Result<Query, BusError> {
    BusError::check_size("query", bytes.len(), MAX_BYTES)?;
    Envelope::decode("the query", bytes)
}
