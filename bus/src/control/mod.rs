//! A reconciler's side of the bus.
//!
//! The client library drops its connection on a malformed header, and whoever sends a message
//! chooses its headers. So the connection that carries the log, reports and intents subscribes to
//! nothing that a host or an operator can send: [`Notices`] and [`Desk`] have their own.

mod bookmarks;
mod desk;
mod log;
mod notices;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_nats::{
    HeaderMap,
    jetstream::{
        self,
        object_store::{self, GetErrorKind, ObjectStore},
    },
};
use futures_util::{StreamExt, TryStreamExt, stream};
use nixfleet_proto::{Digest, HostName, intent::Intent};
use tokio::io::AsyncReadExt;

pub use self::{
    desk::{Desk, Publication, Question, Request},
    log::Log,
    notices::{Notice, Notices},
};
use crate::{
    BusError, Login,
    connection::{Connection, OnLoss, REQUEST_TIMEOUT, encode},
    streams::Record,
    subjects::{Topic, host_of, host_token},
};

const OBJECT_TIMEOUT: Duration = Duration::from_secs(60);
/// Intents on their way at once: few enough that the last is stored well within its timeout.
const INTENTS_IN_FLIGHT: usize = 128;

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
    releases: ObjectStore,
    positions: Arc<Positions>,
}

impl ControlClient {
    /// Creates the streams that are missing. Only a start does that: later, a stream that is not
    /// found is more likely between leaders than gone.
    pub async fn connect(login: Login, replicas: usize) -> Result<Self, BusError> {
        let connection = Connection::open(&login, "nixfleet reconciler", OnLoss::Reconnect).await?;
        let own = [Topic::Log, Topic::Intent, Topic::Bookmark];
        for topic in own.into_iter().chain([Topic::Report, Topic::Command, Topic::Heartbeat]) {
            connection.create_stream(topic, replicas).await?;
        }
        let mut context = jetstream::new(connection.client.clone());
        context.set_timeout(REQUEST_TIMEOUT);
        let bucket = format!("nixfleet-releases-{}", login.fleet());
        let releases = match context.get_object_store(&bucket).await {
            Ok(store) => store,
            Err(_) => {
                let config =
                    object_store::Config { bucket, num_replicas: replicas, ..Default::default() };
                let created = context.create_object_store(config).await;
                created.map_err(|error| BusError::failed("create the store of releases", error))?
            }
        };
        Ok(Self { login, replicas, connection, releases, positions: Arc::default() })
    }

    /// The log, to be read from its start.
    pub fn log(&self) -> Log {
        Log::new(self.clone())
    }

    /// Starts to listen for heartbeats and for news of the streams.
    pub async fn notices(&self) -> Result<Notices, BusError> {
        Notices::start(self.clone()).await
    }

    /// Starts to take queries and published releases.
    pub async fn desk(&self) -> Result<Desk, BusError> {
        Desk::open(&self.login).await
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
        let batch = self.batch(Topic::Command, after, limit, |record| Some(record.body)).await?;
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
            let (records, reached) = self.connection.read(topic, position, last).await?;
            messages.extend(records.into_iter().filter_map(&open));
            position = reached;
        }
        Ok(Batch { messages, position, drained: position == last })
    }

    /// Stores each intent, which also sends it to its host.
    pub async fn store_intents(&self, intents: Vec<Intent>) -> Result<(), BusError> {
        let store = |intent: Intent| async move {
            let action = format!("store the intent of {}", intent.host);
            let subject = Topic::Intent.subject(&intent.fleet, &host_token(&intent.host));
            self.connection.store(&action, subject, HeaderMap::new(), encode(&intent)).await
        };
        let stored = stream::iter(intents).map(store).buffer_unordered(INTENTS_IN_FLIGHT);
        stored.map_ok(drop).try_collect().await
    }

    /// Keeps a release's bundle under the release's digest.
    pub async fn store_release(&self, digest: Digest, mut bundle: &[u8]) -> Result<(), BusError> {
        let (action, name) = (format!("store the release {digest}"), digest.to_string());
        let put = async {
            let stored = self.releases.put(name.as_str(), &mut bundle).await;
            stored.map(drop).map_err(|error| BusError::failed(&action, error))
        };
        self.connection.attempt_within(OBJECT_TIMEOUT, &action, &name, put).await
    }

    /// The bundle that is kept under `digest`. The caller checks that it is that release.
    pub async fn release(&self, digest: Digest) -> Result<Option<Vec<u8>>, BusError> {
        let (action, name) = (format!("read the release {digest}"), digest.to_string());
        let get = async {
            let mut object = match self.releases.get(&name).await {
                Ok(object) => object,
                Err(error) if error.kind() == GetErrorKind::NotFound => return Ok(None),
                Err(error) => return Err(BusError::failed(&action, error)),
            };
            let mut bundle = Vec::new();
            let read = object.read_to_end(&mut bundle).await;
            read.map(|_| Some(bundle)).map_err(|error| BusError::failed(&action, error))
        };
        self.connection.attempt_within(OBJECT_TIMEOUT, &action, &name, get).await
    }
}

fn from_host(record: Record) -> Option<(HostName, Vec<u8>)> {
    Some((host_of(&record.subject)?, record.body))
}
