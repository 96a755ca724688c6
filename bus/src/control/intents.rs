//! Stores intents so that a reconciler that is behind cannot replace a newer one.
//!
//! Each write expects the host's last intent to be the one that this client wrote or looked up.
//! So look up first, then catch up with the log, and only then derive the intent.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard},
};

use async_nats::{HeaderMap, header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE};
use futures_util::{StreamExt, TryStreamExt, stream};
use nixfleet_proto::{
    HostName,
    intent::{Intent, Position},
};
use serde::Deserialize;

use super::ControlClient;
use crate::{
    BusError,
    connection::encode,
    subjects::{Topic, host_token},
};

/// The most concurrent requests: few enough that the last ends well within its timeout.
const IN_FLIGHT: usize = 128;

/// The stream sequence of each host's last intent, or 0 if it has none.
#[derive(Debug, Default)]
pub(super) struct Known(Mutex<BTreeMap<HostName, u64>>);

impl ControlClient {
    pub(super) fn known(&self) -> MutexGuard<'_, BTreeMap<HostName, u64>> {
        self.intents.0.lock().expect("nothing panics under this lock")
    }

    /// Looks up the intents of those `hosts` whose last one this client does not know, and gives
    /// their positions.
    pub async fn look_up_intents(
        &self,
        hosts: &[HostName],
    ) -> Result<BTreeMap<HostName, Option<Position>>, BusError> {
        #[derive(Deserialize)]
        struct Placed {
            position: Position,
        }
        let look_up = |host: HostName| async move {
            let record = self.connection.last(Topic::Intent, &host_token(&host)).await?;
            Ok::<_, BusError>((host, record))
        };
        let unknown: Vec<_> =
            hosts.iter().filter(|host| !self.known().contains_key(*host)).cloned().collect();
        let found: Vec<_> =
            stream::iter(unknown).map(look_up).buffer_unordered(IN_FLIGHT).try_collect().await?;
        let mut positions = BTreeMap::new();
        for (host, record) in found {
            self.known().insert(host.clone(), record.as_ref().map_or(0, |it| it.sequence));
            let placed = record.and_then(|it| serde_json::from_slice::<Placed>(&it.body).ok());
            positions.insert(host, placed.map(|placed| placed.position));
        }
        Ok(positions)
    }

    /// Forgets the known sequences. Call it when another reconciler may have written intents.
    pub fn forget_intents(&self) {
        self.known().clear();
    }

    /// Stores each intent, which also sends it to its host. A host that was not looked up is taken
    /// to have none. [`BusError::Conflict`] means that a host's stored intent has changed since.
    pub async fn store_intents(&self, intents: Vec<Intent>) -> Result<(), BusError> {
        let store = |intent: Intent| async move {
            let action = format!("store the intent of {}", intent.host);
            let subject = Topic::Intent.subject(&intent.fleet, &host_token(&intent.host));
            // Until the write is acknowledged, the sequence of this host's last intent is unknown.
            let last = self.known().remove(&intent.host).unwrap_or(0);
            let mut headers = HeaderMap::new();
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, last.to_string());
            let (connection, body) = (&self.connection, encode(&intent));
            let store =
                || connection.store(&action, subject.clone(), headers.clone(), body.clone());
            let sequence = connection.hedged(store).await?;
            self.known().insert(intent.host, sequence);
            Ok(())
        };
        stream::iter(intents).map(store).buffer_unordered(IN_FLIGHT).try_collect().await
    }
}
