//! Where the output of tasks arrives as it comes. No stream holds it, so it costs no write.

use async_nats::Subscriber;
use futures_util::StreamExt;
use nixfleet_proto::{HostName, runs::Chunk};
use tokio::task::JoinSet;

use super::ControlClient;
use crate::{
    BusError,
    connection::{Connection, OnLoss},
    subjects::{Topic, host_of},
};

/// In JSON, each byte of text may take two.
const MAX_BYTES: usize = 2 * Chunk::MAX_TEXT_BYTES + 1024;

/// It has a connection of its own, so a host that floods or breaks it disturbs nothing else.
pub struct OutputFeed {
    chunks: Subscriber,
    _connection: (Connection, JoinSet<()>),
}

impl ControlClient {
    pub async fn output(&self) -> Result<OutputFeed, BusError> {
        let name = "nixfleet reconciler: output";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        let chunks = connection.subscribe(Topic::Output.all(&connection.fleet)).await?;
        let watch = connection.stay_with_the_log();
        Ok(OutputFeed { chunks, _connection: (connection, watch) })
    }
}

impl OutputFeed {
    /// The next chunk from a host whose login `is_expected` to send any. Safe to cancel.
    pub async fn next(&mut self, is_expected: impl Fn(&HostName) -> bool) -> (HostName, Chunk) {
        while let Some(message) = self.chunks.next().await {
            let host = host_of(&message.subject).filter(|_| message.payload.len() <= MAX_BYTES);
            if let Some(host) = host.filter(&is_expected)
                && let Ok(chunk) = serde_json::from_slice(&message.payload)
            {
                return (host, chunk);
            }
        }
        std::future::pending().await
    }
}
