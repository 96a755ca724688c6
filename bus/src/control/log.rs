//! The log: entries of any size, each appended whole or not at all, by one writer at a time.

use std::sync::atomic::Ordering;

use async_nats::{HeaderMap, header::NATS_EXPECTED_LAST_SEQUENCE};
use bytes::Bytes;
use jiff::Timestamp;

use super::ControlClient;
use crate::{
    BusError,
    parts::{self, Assembly},
    subjects::{Topic, token_of},
};

/// One reader's place in the log.
///
/// A large entry is several messages, each of which expects the one before it. If its writer
/// dies half way, the next entry starts behind the remains, and every reader passes over them.
pub struct Log {
    client: ControlClient,
    created: Option<Timestamp>,
    /// The stream sequence of the last message that was read or written.
    tail: u64,
    assembly: Assembly,
}

impl Log {
    pub(super) fn new(client: ControlClient) -> Self {
        Self { client, created: None, tail: 0, assembly: Assembly::default() }
    }

    /// The next few entries, from the stream's leader. None means that all are read.
    pub async fn read(&mut self) -> Result<Vec<Vec<u8>>, BusError> {
        let connection = self.client.connection.clone();
        connection.check_server()?;
        let extent = connection.extent(Topic::Log).await?;
        if extent.last() < self.tail {
            // A leader that has just been elected may still be applying what was committed.
            let same = self.created == Some(extent.created);
            let behind = BusError::failed("read the log", "it ends before entries that were read");
            let clustered = connection.client.server_info().cluster.is_some();
            return Err(if same && clustered { behind } else { BusError::LogReplaced });
        }
        self.created = Some(extent.created);
        let mut entries = Vec::new();
        while entries.is_empty() && self.tail < extent.last() {
            let (records, reached) = connection.read(Topic::Log, self.tail, extent.last()).await?;
            if records.len() as u64 != reached - self.tail {
                let detail = format!("messages after number {} are missing", self.tail);
                return Err(BusError::unreadable("the log", detail));
            }
            for record in records {
                let damaged = || {
                    let detail = format!("message {} is no part of an entry", record.sequence);
                    BusError::unreadable("the log", detail)
                };
                let part = token_of(&record.subject).parse().map_err(|()| damaged())?;
                entries.extend(self.assembly.add(part, &record.body).map_err(|_| damaged())?);
            }
            self.advance(reached);
        }
        Ok(entries)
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
            tail = connection.store("write to the log", subject, headers, bytes).await?;
        }
        self.assembly = Assembly::default();
        self.advance(tail);
        Ok(())
    }

    fn advance(&mut self, tail: u64) {
        self.tail = tail;
        self.client.positions.log.store(tail, Ordering::Relaxed);
    }
}
