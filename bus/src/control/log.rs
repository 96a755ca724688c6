//! The log: entries of any size, each appended whole or not at all, by one writer at a time.

use std::{sync::atomic::Ordering, time::Duration};

use async_nats::{HeaderMap, header::NATS_EXPECTED_LAST_SEQUENCE};
use bytes::Bytes;
use jiff::Timestamp;
use nixfleet_proto::Digest;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::ControlClient;
use crate::{
    BusError,
    parts::{self, Assembly},
    subjects::{Topic, token_of},
};

/// How long messages may seem missing: a replica that is behind may answer during an election.
const CATCHING_UP: Duration = Duration::from_secs(30);

/// Identifies an entry by the stream sequence and the digest of its last message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryId {
    pub position: u64,
    pub digest: Digest,
}

/// One reader's position in the log.
///
/// A large entry is several messages, each of which expects the one before it. If its writer dies
/// half way, the next entry starts after the partial one, which every reader skips.
pub struct Log {
    client: ControlClient,
    created: Option<Timestamp>,
    /// The stream sequence of the last message that was read or written.
    tail: u64,
    /// The stream sequence of the last message that completed an entry.
    whole: u64,
    assembly: Assembly,
    /// Since when messages have been missing.
    short_since: Option<Instant>,
}

impl ControlClient {
    /// Returns a reader that starts after `place`, or `None` if the log lacks that message.
    pub async fn log_after(&self, place: EntryId) -> Result<Option<Log>, BusError> {
        let created = Some(self.connection.extent(Topic::Log).await?.created);
        let log = Log { created, tail: place.position, whole: place.position, ..self.log() };
        Ok((log.place().await? == Some(place)).then_some(log))
    }
}

impl Log {
    pub(super) fn new(client: ControlClient) -> Self {
        Self {
            client,
            created: None,
            tail: 0,
            whole: 0,
            assembly: Assembly::default(),
            short_since: None,
        }
    }

    /// Identifies the last entry that was read or written, unless the log no longer holds it.
    pub async fn place(&self) -> Result<Option<EntryId>, BusError> {
        let record = self.client.connection.get(Topic::Log, self.whole.max(1), false).await?;
        Ok(record.map(|record| EntryId { position: self.whole, digest: Digest::of(record.body) }))
    }

    /// Reads the next few entries from the stream's leader. The list is empty at the log's end.
    pub async fn read(&mut self) -> Result<Vec<Vec<u8>>, BusError> {
        let connection = self.client.connection.clone();
        connection.check_server()?;
        let extent = connection.extent(Topic::Log).await?;
        if *self.created.get_or_insert(extent.created) != extent.created && self.tail > 0 {
            return Err(BusError::LogReplaced);
        }
        self.created = Some(extent.created);
        if extent.last() < self.tail {
            return Err(self.doubt(BusError::LogReplaced));
        }
        let mut entries = Vec::new();
        while entries.is_empty() && self.tail < extent.last() {
            let (records, reached) = connection.read(Topic::Log, self.tail, extent.last()).await?;
            if records.len() as u64 != reached - self.tail {
                if connection.extent(Topic::Log).await?.first() > self.tail + 1 {
                    return Err(BusError::LogTrimmed);
                }
                let detail = format!("messages after number {} are missing", self.tail);
                return Err(self.doubt(BusError::unreadable("the log", detail)));
            }
            for record in records {
                let damaged = || {
                    let detail = format!("message {} is no part of an entry", record.sequence);
                    BusError::unreadable("the log", detail)
                };
                let part = token_of(&record.subject).parse().map_err(|()| damaged())?;
                if let Some(entry) = self.assembly.add(part, &record.body).map_err(|_| damaged())? {
                    entries.push(entry);
                    self.whole = record.sequence;
                }
            }
            self.advance(reached);
        }
        self.short_since = None;
        Ok(entries)
    }

    /// In a cluster, replaces `error` with a transient one until `CATCHING_UP` has passed.
    fn doubt(&mut self, error: BusError) -> BusError {
        let since = *self.short_since.get_or_insert_with(Instant::now);
        match self.client.connection.is_clustered() && since.elapsed() < CATCHING_UP {
            true => {
                BusError::failed("read the log", "its leader lacks messages that it should have")
            }
            false => error,
        }
    }

    /// Appends an entry, unless the log holds something that this reader has not read.
    ///
    /// After any error the entry may be in the log all the same. [`Log::read`] then returns it.
    pub async fn append(&mut self, entry: Bytes) -> Result<(), BusError> {
        let connection = &self.client.connection;
        let mut tail = self.tail;
        for (part, bytes) in parts::split(entry) {
            let mut headers = HeaderMap::new();
            headers.insert(NATS_EXPECTED_LAST_SEQUENCE, tail.to_string());
            let subject = Topic::Log.subject(&connection.fleet, &part.to_string());
            // If an earlier try was stored, a retry conflicts, and the next read finds the entry.
            let store = || {
                connection.store(
                    "write to the log",
                    subject.clone(),
                    headers.clone(),
                    bytes.clone(),
                )
            };
            tail = connection.hedged(store).await?;
        }
        (self.assembly, self.whole) = (Assembly::default(), tail);
        self.advance(tail);
        Ok(())
    }

    fn advance(&mut self, tail: u64) {
        self.tail = tail;
        self.client.positions.log.store(tail, Ordering::Relaxed);
    }
}
