//! The lease, which keeps standbys from doing the leader's work. Safety does not rest on it: the
//! log and the intents refuse a writer that is behind.
//!
//! It uses plain messages and no stream. So when a machine dies with a reconciler and a server on
//! it, the takeover runs beside the streams' elections and not after them.

use std::{sync::Arc, time::Duration};

use async_nats::{HeaderMap, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval},
};

use super::{
    ControlClient,
    election::{BEAT, Election, Term},
};
use crate::{
    BusError,
    connection::{Connection, encode},
    subjects::Topic,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// This reconciler's part in the election. It ends with the last clone.
#[derive(Clone)]
pub struct Lease {
    election: watch::Receiver<Election>,
    _task: Arc<JoinSet<()>>,
}

impl Lease {
    /// Set while this reconciler leads. Ask again before each write.
    pub fn term(&self) -> Option<Term> {
        self.election.borrow().term(Instant::now())
    }

    /// Whether it leads, or knows of no other that does.
    pub fn is_unrivalled(&self) -> bool {
        self.election.borrow().is_vacant()
    }

    /// Waits until `test` holds. Safe to cancel.
    pub async fn until(&self, test: impl Fn(&Self) -> bool) {
        let mut changes = self.election.clone();
        while !test(self) {
            changes.changed().await.expect("the election's task lives as long as its lease");
        }
    }
}

impl Connection {
    fn beacons(&self) -> String {
        Topic::Lease.subject(&self.fleet, "beacon")
    }

    /// Whether any reconciler is connected, be it a frozen one.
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
    /// Joins the election. With no other reconciler about, it leads at once. `is_able` says
    /// whether it could do the work now.
    pub async fn lease(
        &self,
        is_able: impl Fn() -> bool + Send + 'static,
    ) -> Result<Lease, BusError> {
        let connection = self.connection.clone();
        let is_alone = !connection.finds_a_reconciler().await?;
        let beacons = connection.subscribe(connection.beacons()).await?;
        let (sender, election) =
            watch::channel(Election::new(fastrand::u64(..), is_alone, Instant::now()));
        let task = JoinSet::from_iter([run(connection, beacons, sender, is_able)]);
        Ok(Lease { election, _task: Arc::new(task) })
    }
}

async fn run(
    connection: Connection,
    mut beacons: Subscriber,
    election: watch::Sender<Election>,
    is_able: impl Fn() -> bool,
) {
    let mut beats = interval(BEAT);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let (subject, body) = tokio::select! {
            biased;
            Some(message) = beacons.next() => match message.reply {
                Some(caller) => (caller.to_string(), Bytes::new()),
                None => {
                    if let Ok(beacon) = serde_json::from_slice(&message.payload) {
                        election.send_modify(|it| it.hear(beacon, is_able(), Instant::now()));
                    }
                    continue;
                }
            },
            _ = beats.tick() => {
                let beacon = election.borrow().beacon(is_able(), Instant::now());
                (connection.beacons(), encode(&beacon))
            }
        };
        // One that is lost has no echo, and that is all that anyone needs to know of it.
        let _ = connection.send("send a beacon", subject, body).await;
    }
}
