//! The endpoint that receives operators' queries and published releases.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_nats::{Client, Message, Subject};
use bytes::Bytes;
use nixfleet_proto::{Text, command::Answer, view::Query};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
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
/// What a standby holds for each key, in case the leader is gone by the end of the upload.
const STANDBY_BYTES: usize = 16 << 20;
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
    /// Its share of its key's memory, which is free again once it is answered.
    _share: Option<OwnedSemaphorePermit>,
}

impl Publication {
    pub fn answer(self, answer: Answer) {
        self.reply(Some(answer));
    }

    fn reply(self, answer: Option<Answer>) {
        let Self { client, inbox, .. } = self;
        tokio::spawn(async move { client.publish(inbox, Envelope::encode(answer)).await });
    }
}

struct Upload {
    assembly: Assembly,
    share: OwnedSemaphorePermit,
    until: Instant,
}

pub struct OperatorEndpoint {
    connection: Connection,
    queries: mpsc::Receiver<(Query, PendingQuery)>,
    parts: LimitedSubscription,
    /// Unfinished uploads by publisher's subject and upload name.
    uploads: BTreeMap<(String, String), Upload>,
    /// The parts that each key may still have here unverified: the largest release's worth in all.
    room: BTreeMap<String, Arc<Semaphore>>,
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
        Ok(OperatorEndpoint {
            connection,
            queries,
            parts,
            uploads: BTreeMap::new(),
            room: BTreeMap::new(),
            _tasks: tasks,
        })
    }
}

impl OperatorEndpoint {
    /// Safe to cancel. `is_standby` says whether another reconciler leads now.
    pub async fn next(&mut self, is_standby: impl Fn() -> bool) -> OperatorRequest {
        loop {
            self.uploads.retain(|_, upload| Instant::now() < upload.until);
            let sweep_at = self.uploads.values().map(|upload| upload.until).min();
            let request = tokio::select! {
                Some((query, asker)) = self.queries.recv() => Some(OperatorRequest::Query(query, asker)),
                arrival = self.parts.next() => self.part(arrival, is_standby()),
                () = sleep_until(sweep_at.unwrap_or_else(Instant::now)), if sweep_at.is_some() => None,
            };
            if let Some(request) = request {
                return request;
            }
        }
    }

    fn part(
        &mut self,
        arrival: Result<Message, Message>,
        is_standby: bool,
    ) -> Option<OperatorRequest> {
        let (Ok(message) | Err(message)) = &arrival;
        let (client, inbox) = (self.connection.client.clone(), message.reply.clone()?);
        let mut publication = Publication { client, inbox, _share: None };
        let upload = message.headers.as_ref()?.get(UPLOAD_HEADER)?.to_string();
        let (key, part) = ((message.subject.to_string(), upload), Part::of_message(message)?);
        let limit = if is_standby { STANDBY_BYTES } else { MAX_BUNDLE_BYTES };
        let added = match arrival.is_ok() {
            true => self.add(key, part, &message.payload, limit / PART_BYTES).map_err(Text::from),
            false => Err(Text::new(BusError::TooFast)),
        };
        match added {
            Ok(Some((bundle, share))) => {
                publication._share = Some(share);
                return Some(OperatorRequest::Publish(bundle, publication));
            }
            // The publisher goes by the first reply, which must be the leader's.
            _ if is_standby => {}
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
        most_parts: usize,
    ) -> Result<Option<(Vec<u8>, OwnedSemaphorePermit)>, &'static str> {
        const ALL_PARTS: usize = MAX_BUNDLE_BYTES / PART_BYTES;
        const CROWDED: &str = "this key is publishing too much at once; try again in a minute";
        let earlier = self.uploads.remove(&key);
        if bytes.len() > PART_BYTES || part.of > ALL_PARTS {
            return Err("the release is too large");
        }
        let others = self.uploads.keys().filter(|(subject, _)| *subject == key.0).count();
        let room =
            self.room.entry(key.0.clone()).or_insert_with(|| Semaphore::new(ALL_PARTS).into());
        let has_room = others < UPLOADS_PER_KEY
            && ALL_PARTS - room.available_permits() + part.of <= most_parts;
        let (mut assembly, share) = match earlier.filter(|_| part.number > 1) {
            Some(upload) => (upload.assembly, upload.share),
            None => {
                let share = room.clone().try_acquire_many_owned(part.of as u32).ok();
                (Assembly::default(), share.filter(|_| has_room).ok_or(CROWDED)?)
            }
        };
        match assembly.add(part, bytes).map_err(|_| "the upload broke off; publish again")? {
            Some(whole) => return Ok(Some((whole, share))),
            None => self
                .uploads
                .insert(key, Upload { assembly, share, until: Instant::now() + UPLOAD_TIMEOUT }),
        };
        Ok(None)
    }
}
