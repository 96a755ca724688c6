//! A reconciler's side of the bus.
//!
//! The client library drops its connection on a malformed header, and whoever sends a message
//! chooses its headers. So the connection that carries the log, reports and intents subscribes to
//! nothing that a host or an operator can send: all that does has a connection of its own.

mod archive;
mod backup;
mod beacons;
mod bookmarks;
mod enrolment_endpoint;
mod floods;
mod intents;
mod operator_endpoint;
mod subscription;

mod log;
mod notices;
mod objects;
mod output;
mod queries;
mod rate_limiter;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use async_nats::HeaderMap;
use nixfleet_proto::{Digest, HostName, Text, access::Sender};
use tokio::{sync::broadcast, task::JoinSet};

use self::objects::Kind;
pub use self::{
    archive::{Checkpoint, Checkpoints, Kept, StreamEnds},
    backup::{Backup, BackupError, Contents, backup},
    beacons::Beacons,
    enrolment_endpoint::{EnrolmentEndpoint, Responder},
    log::{EntryId, Log},
    notices::{Notice, Notices},
    operator_endpoint::{OperatorEndpoint, OperatorRequest, Publication},
    output::OutputFeed,
    queries::PendingQuery,
};
use crate::{
    BusError, Login,
    connection::{Connection, OnLoss},
    parts::PART_BYTES,
    streams::Record,
    subjects::{Topic, host_of, token_of},
};

/// In the place of a sender. It is no host's name, and no key.
const PROBE: &str = "=probe";

/// What a stream gained. Nothing in it is verified.
#[derive(Debug)]
pub struct Batch<T> {
    pub messages: Vec<T>,
    /// Where to read on from.
    pub position: u64,
    /// Whether that is where the stream ended when the read began.
    pub drained: bool,
}

/// How far each stream has been read, so that only what is new wakes the reconciler.
#[derive(Debug, Default)]
struct Positions {
    log: AtomicU64,
    reports: AtomicU64,
    commands: AtomicU64,
}

/// Speaks for the reconciler. It reconnects by itself, and each call makes one try.
#[derive(Clone)]
pub struct ControlClient {
    login: Login,
    replicas: usize,
    connection: Connection,
    positions: Arc<Positions>,
    intents: Arc<intents::Known>,
    /// The logins that a subscription has found to flood.
    floods: broadcast::Sender<Sender>,
    _watch: Arc<JoinSet<()>>,
}

impl ControlClient {
    /// Creates the streams that are missing. Only a start does that: later, a stream that is not
    /// found is more likely between leaders than gone. Without `replicas`, a cluster keeps three.
    pub async fn connect(
        login: Login,
        replicas: impl Into<Option<usize>>,
    ) -> Result<Self, BusError> {
        let connection = Connection::open(&login, "nixfleet reconciler", OnLoss::Reconnect).await?;
        let replicas = connection.replicas(replicas.into());
        connection.create_stream(Topic::Object, replicas).await?;
        if connection.object(Kind::Restore, backup::RESTORING).await?.is_some() {
            return Err(BusError::Restoring);
        }
        let own = [Topic::Log, Topic::Intent, Topic::Bookmark];
        for topic in own.into_iter().chain([Topic::Report, Topic::Command, Topic::Heartbeat]) {
            connection.create_stream(topic, replicas).await?;
        }
        let (positions, intents) = Default::default();
        let _watch = Arc::new(connection.stay_with_the_log());
        let floods = broadcast::Sender::new(256);
        Ok(Self { login, replicas, connection, positions, intents, floods, _watch })
    }

    /// The log, to be read from its first entry. [`Self::history`] begins where it was cut.
    pub fn log(&self) -> Log {
        Log::new(self.clone())
    }

    /// Starts to listen for heartbeats and for news of the streams.
    pub async fn notices(&self) -> Result<Notices, BusError> {
        Notices::start(self.clone()).await
    }

    /// Shows that reports and commands can be stored. A stream that has met a full disk answers
    /// reads as ever, and drops writes without a word.
    pub async fn probe(&self) -> Result<(), BusError> {
        let probe = |topic: Topic, action, bytes| {
            self.connection.hedged(move || {
                let subject = topic.subject(&self.connection.fleet, PROBE);
                self.connection.store(action, subject, HeaderMap::new(), vec![0; bytes].into())
            })
        };
        // As large as most reports, so that it does not fit where they would not.
        let reports = probe(Topic::Report, "write to the stream of reports", 4096);
        tokio::try_join!(reports, probe(Topic::Command, "write to the stream of commands", 0))
            .map(drop)
    }

    /// Tries a new connection. It returns why that failed, unless the old one is of no use either.
    pub async fn refuses_connections(&self) -> Option<Text> {
        let error =
            Connection::open(&self.login, "nixfleet reconciler: probe", OnLoss::End).await.err()?;
        let BusError::Unreachable { detail, .. } = error else { return None };
        self.connection.extent(Topic::Log).await.ok().map(|_| detail)
    }

    /// About `limit` reports above `after`, each with the host whose login stored it.
    pub async fn reports(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Batch<(HostName, Vec<u8>)>, BusError> {
        let batch = self.batch(Topic::Report, after, limit, from_host).await?;
        self.positions.reports.store(batch.position, Ordering::Relaxed);
        Ok(batch)
    }

    /// About `limit` commands above `after`.
    pub async fn commands(&self, after: u64, limit: usize) -> Result<Batch<Vec<u8>>, BusError> {
        let open = |record: Record| (token_of(&record.subject) != PROBE).then_some(record.body);
        let batch = self.batch(Topic::Command, after, limit, open).await?;
        self.positions.commands.store(batch.position, Ordering::Relaxed);
        Ok(batch)
    }

    async fn batch<T>(
        &self,
        topic: Topic,
        after: u64,
        limit: usize,
        open: impl Fn(Record) -> Option<T>,
    ) -> Result<Batch<T>, BusError> {
        let last = self.connection.extent(topic).await?.last();
        // A stream that ends before what was read of it has been made anew.
        let mut position = if last < after { 0 } else { after };
        let mut messages = Vec::new();
        while position < last && messages.len() < limit {
            let (mut records, mut reached) = self.connection.read(topic, position, last).await?;
            // A gap is passed for good, and a leader that was just deposed may have made it up.
            let has_gaps = (records.len() as u64) < reached - position;
            if has_gaps && topic != Topic::Heartbeat && self.connection.is_clustered() {
                if self.connection.extent(topic).await?.last() < last {
                    return Err(BusError::failed("read a stream", "its leader is changing"));
                }
                (records, reached) = self.connection.read(topic, position, last).await?;
            }
            messages.extend(records.into_iter().filter_map(&open));
            position = reached;
        }
        Ok(Batch { messages, position, drained: position == last })
    }

    /// Keeps a release's bundle under the release's digest.
    pub async fn store_release(&self, digest: Digest, bundle: &[u8]) -> Result<(), BusError> {
        self.connection.put(Kind::Release, &digest.to_string(), bundle).await
    }

    /// The bytes of a bundle from `offset` on, about `length` of them, and whether there may be more.
    pub async fn release_part(
        &self,
        digest: Digest,
        offset: usize,
        length: usize,
    ) -> Result<Option<(Vec<u8>, bool)>, BusError> {
        let (first, count) = (offset / PART_BYTES, length.div_ceil(PART_BYTES));
        let parts =
            self.connection.parts(Kind::Release, &digest.to_string(), first..first + count).await?;
        Ok(parts.map(|(bytes, has_more)| {
            (bytes.get(offset % PART_BYTES..).unwrap_or_default().to_vec(), has_more)
        }))
    }

    /// The bundle that is kept under `digest`. The caller checks that it is that release.
    pub async fn release(&self, digest: Digest) -> Result<Option<Vec<u8>>, BusError> {
        self.connection.object(Kind::Release, &digest.to_string()).await
    }
}

fn from_host(record: Record) -> Option<(HostName, Vec<u8>)> {
    Some((host_of(&record.subject)?, record.body))
}
