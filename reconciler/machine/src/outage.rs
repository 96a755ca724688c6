//! Whether ticks get through to the bus. The log cannot hold the alert that it cannot be written.

use std::time::Duration;

use nixfleet_proto::{
    Text,
    time::{Timestamp, seconds_between},
    view::AlertView,
};

use crate::Request;

/// Longer than the election of a stream's leader.
const ALERT_AFTER_SECONDS: i64 = 15;
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(60);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);

/// A request failed, and may work if it is made again.
#[derive(Debug, Clone)]
pub struct Failure {
    pub kind: FailureKind,
    pub cause: Text,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    /// Another reconciler wrote first.
    Conflict,
    /// The bus has no room.
    Full,
    Other,
}

/// Since when no tick has got through, and why.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BusOutage {
    pub(crate) since: Timestamp,
    cause: Text,
    is_full: bool,
}

impl BusOutage {
    /// `None` while the outage may be no more than an election.
    pub fn alert(&self, now: Timestamp) -> Option<AlertView> {
        let kind = match self.is_full {
            true => "disk-full",
            false if seconds_between(self.since, now) >= ALERT_AFTER_SECONDS => "bus-unavailable",
            false => return None,
        };
        let message = format!("Nothing is decided, and hosts stay as they are: {}.", self.cause);
        Some(AlertView::local(kind, self.since, message))
    }
}

#[derive(Default)]
pub(crate) struct BusHealth {
    pub outage: Option<BusOutage>,
    failed_ticks: u32,
    /// The uptimes of the last probe that passed, and of the last compaction of a full bus.
    probed_at: Option<Duration>,
    compacted_at: Option<Duration>,
}

impl BusHealth {
    fn is_full(&self) -> bool {
        self.outage.as_ref().is_some_and(|outage| outage.is_full)
    }

    pub fn note(&mut self, Failure { kind, cause }: Failure, now: Timestamp) {
        let is_full = kind == FailureKind::Full;
        // A server may turn JetStream off when its disk is full, and then only says that it is off.
        if is_full || !self.is_full() {
            let since = self.outage.as_ref().map_or(now, |outage| outage.since);
            self.outage = Some(BusOutage { since, cause, is_full });
        }
    }

    pub fn note_success(&mut self) {
        (self.outage, self.failed_ticks) = (None, 0);
    }

    pub fn next_backoff(&mut self) -> Duration {
        self.failed_ticks = self.failed_ticks.saturating_add(1);
        FIRST_BACKOFF
            .mul_f64(1.5_f64.powi(self.failed_ticks.min(16) as i32 - 1))
            .min(LONGEST_BACKOFF)
    }

    /// Nothing may be decided from the silence of hosts whose reports cannot be stored.
    pub fn due_probe(&mut self, uptime: Duration) -> Option<Request> {
        let is_due =
            |last: Option<Duration>, interval| last.is_none_or(|at| uptime >= at + interval);
        let makes_room = self.is_full() && is_due(self.compacted_at, COMPACTION_INTERVAL);
        self.compacted_at = makes_room.then_some(uptime).or(self.compacted_at);
        let probes = self.outage.is_some() || is_due(self.probed_at, PROBE_INTERVAL);
        probes.then_some(Request::Probe { makes_room })
    }

    pub fn note_probe(&mut self, uptime: Duration) {
        self.probed_at = Some(uptime);
    }
}
