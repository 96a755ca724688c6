//! The lease, which keeps standbys from doing the leader's work. Safety does not rest on it: the
//! log and the intents refuse a writer that is behind.

use std::{sync::Arc, time::Duration};

use nixfleet_bus::control::Beacons;
use nixfleet_reconciler_machine::{BEACON_INTERVAL, Election, Term};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval},
};

/// This reconciler's part in the election. It ends with the last clone.
#[derive(Clone)]
pub(crate) struct Lease {
    /// Uptimes count from here.
    pub started: Instant,
    election: watch::Receiver<Election>,
    _task: Arc<JoinSet<()>>,
}

impl Lease {
    /// With no other reconciler about, it leads at once. `is_able` says whether it could do the
    /// work now.
    pub fn join(mut beacons: Beacons, is_able: impl Fn() -> bool + Send + 'static) -> Self {
        let started = Instant::now();
        let (sender, election) =
            watch::channel(Election::new(fastrand::u64(..), beacons.was_alone, Duration::ZERO));
        let run = async move {
            let mut beats = interval(BEACON_INTERVAL);
            beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                tokio::select! {
                    biased;
                    bytes = beacons.next() => if let Ok(beacon) = serde_json::from_slice(&bytes) {
                        sender.send_modify(|it| it.hear(beacon, is_able(), started.elapsed()));
                    },
                    _ = beats.tick() => {
                        let beacon = sender.borrow().beacon(is_able(), started.elapsed());
                        beacons.send(serde_json::to_vec(&beacon).expect("it is plain data")).await;
                    }
                }
            }
        };
        Self { started, election, _task: Arc::new(JoinSet::from_iter([run])) }
    }

    /// Set while this reconciler leads. Ask again before each write.
    pub fn term(&self) -> Option<Term> {
        self.election.borrow().term(self.started.elapsed())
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
