//! Carries the beacons by which reconcilers elect a leader.
//!
//! They are plain messages, and need no stream. So when a machine dies with a reconciler and a
//! server on it, the takeover runs beside the streams' elections and not after them.

use std::time::Duration;

use async_nats::{HeaderMap, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;

use super::ControlClient;
use crate::{BusError, connection::Connection, subjects::Topic};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Beacons {
    /// Whether no other reconciler was connected when this one joined.
    pub was_alone: bool,
    connection: Connection,
    heard: Subscriber,
}

impl Beacons {
    /// The next beacon of any reconciler, this one included. Safe to cancel.
    pub async fn next(&mut self) -> Bytes {
        while let Some(message) = self.heard.next().await {
            let Some(caller) = message.reply else { return message.payload };
            let _ = self.connection.send("answer a call", caller.to_string(), Bytes::new()).await;
        }
        std::future::pending().await
    }

    /// One that is lost has no echo, and that is all that anyone needs to know of it.
    pub async fn send(&self, beacon: Vec<u8>) {
        let _ =
            self.connection.send("send a beacon", self.connection.beacons(), beacon.into()).await;
    }
}

impl Connection {
    fn beacons(&self) -> String {
        Topic::Lease.subject(&self.fleet, "beacon")
    }

    /// Whether any reconciler is connected, even a frozen one.
    pub(super) async fn finds_a_reconciler(&self) -> Result<bool, BusError> {
        let (action, subject) = ("call other reconcilers", self.beacons());
        let call = self.exchange(action, subject.clone(), HeaderMap::new(), Bytes::new());
        match self.attempt_within(CALL_TIMEOUT, action, &subject, call).await {
            Ok(_) | Err(BusError::TimedOut { .. }) => Ok(true),
            Err(BusError::Unserved { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl ControlClient {
    pub async fn beacons(&self) -> Result<Beacons, BusError> {
        let connection = self.connection.clone();
        let was_alone = !connection.finds_a_reconciler().await?;
        let heard = connection.subscribe(connection.beacons()).await?;
        Ok(Beacons { was_alone, connection, heard })
    }
}
