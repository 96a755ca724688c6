//! Receives the live output of tasks. No stream holds it, so it costs no disk write.

use nixfleet_proto::{HostName, runs::Chunk};
use tokio::task::JoinSet;

use super::{ControlClient, subscription::LimitedSubscription};
use crate::{
    BusError,
    connection::{Connection, OnLoss},
    subjects::{Topic, host_of},
};

/// In JSON, each byte of text may take two.
const MAX_BYTES: usize = 2 * Chunk::MAX_TEXT_BYTES + 1024;
/// A task sends at most 20 while it prints steadily, and a host has at most 40 tasks.
const CHUNKS_PER_SECOND: usize = 1000;

/// It has a connection of its own, so a host that floods or breaks it disturbs nothing else.
pub struct OutputFeed {
    chunks: LimitedSubscription,
    _connection: (Connection, JoinSet<()>),
}

impl ControlClient {
    pub async fn output(&self) -> Result<OutputFeed, BusError> {
        let name = "nixfleet reconciler: output";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        let chunks = self.subscription(&connection, Topic::Output, CHUNKS_PER_SECOND).await?;
        let watch = connection.stay_with_the_log();
        Ok(OutputFeed { chunks, _connection: (connection, watch) })
    }
}

impl OutputFeed {
    /// The next chunk from a host whose login `is_expected` to send any. Safe to cancel.
    pub async fn next(&mut self, is_expected: impl Fn(&HostName) -> bool) -> (HostName, Chunk) {
        loop {
            // A chunk over the limit is dropped. Whoever follows the run is told of the gap.
            let Ok(message) = self.chunks.next().await else { continue };
            let host = host_of(&message.subject).filter(|_| message.payload.len() <= MAX_BYTES);
            if let Some(host) = host.filter(&is_expected)
                && let Ok(chunk) = serde_json::from_slice(&message.payload)
            {
                return (host, chunk);
            }
        }
    }
}
