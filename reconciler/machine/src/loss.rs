//! Finds out whether the log has lost its end, from what lies outside it.
//!
//! The driver knows how far the log once reached. If all of the bus's files were lost or put back,
//! only the hosts can tell, by the intents that they have seen. Nobody can check a host's word, so
//! it counts only for what was issued before this reconciler opened the log, and only once.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use nixfleet_planner::State;
use nixfleet_proto::{
    HostName, Signed, Text, Version,
    command::Command,
    intent::{Epoch, Position},
    log::Fact,
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};
use serde::{Deserialize, Serialize};

/// Twice the longest pause between an agent's tries to connect.
const RECONNECT_TIME: Duration = Duration::from_secs(8);
/// In a log that is older, a host with the intents of another log has been moved from another fleet.
const YOUNG_LOG_MILLISECONDS: i64 = 86_400_000;

const NAMED_COMMANDS: usize = 6;

/// An entry that the log has held. It is stored outside the log after each entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEnd {
    pub version: Version<1>,
    /// A later epoch has dealt with any loss.
    pub epoch: Epoch,
    pub sequence: u64,
}

impl LogEnd {
    pub fn of(state: &State) -> Self {
        Self { version: Version, epoch: state.epoch(), sequence: state.sequence() }
    }
}

#[derive(Default)]
pub(crate) struct LossDetector {
    reached: Vec<LogEnd>,
    /// The last end that this reconciler has stored.
    pub stored: Option<LogEnd>,
    /// When the log was opened. `None` once a loss is in the log.
    opened_at: Option<Timestamp>,
    /// The intents that hosts have seen and that the log may lack.
    seen: BTreeMap<HostName, Position>,
    /// The hosts that the log had online when it was opened, and that have not been heard since.
    unheard: BTreeSet<HostName>,
    /// The uptime at which it stops waiting for them.
    waits_until: Option<Duration>,
}

impl LossDetector {
    pub fn new(reached: Vec<LogEnd>) -> Self {
        Self { reached, ..Self::default() }
    }

    /// The log's history is folded.
    pub fn begin(&mut self, state: &State, now: Timestamp) {
        self.opened_at = Some(now);
        self.unheard =
            state.roster().filter(|it| it.is_online()).map(|it| it.name().clone()).collect();
    }

    /// While hosts have yet to have their say, no release is taken and no order is given.
    pub fn is_waiting(&self) -> bool {
        !self.unheard.is_empty()
    }

    /// Says whether the heartbeat shows a loss.
    pub fn heartbeat(
        &mut self,
        state: &State,
        host: &HostName,
        seen: Option<Position>,
        now: Timestamp,
    ) -> bool {
        self.unheard.remove(host);
        let Some(seen) =
            seen.filter(|it| self.opened_at.is_some() && Some(*it) != state.position_of(host))
        else {
            return false;
        };
        let is_lost = self.is_lost(state, host, seen, now);
        // A log that has just begun may have yet to list the host.
        if is_lost || state.release().is_none() {
            self.seen.insert(host.clone(), seen);
        }
        is_lost
    }

    /// Every heartbeat up to now has been given.
    pub fn advance(&mut self, uptime: Duration) {
        if self.waits_until.is_some_and(|end| end <= uptime) {
            self.unheard.clear();
        }
    }

    /// The wait begins again after each outage, in which no host could be heard.
    pub fn note_listening(&mut self, uptime: Duration) {
        self.waits_until = Some(uptime + RECONNECT_TIME);
    }

    /// The log now holds a loss, which covers all that was known so far.
    pub fn note_logged(&mut self) {
        *self = Self::default();
    }

    /// The fact that says so, if something shows a loss. `facts` are the others of this tick, and
    /// `unread` are the commands after the log's read position.
    pub fn fact(
        &mut self,
        state: &State,
        facts: &[Fact],
        unread: &[Vec<u8>],
        now: Timestamp,
    ) -> Option<Fact> {
        let epoch = Epoch(now.as_millisecond().max(state.epoch().0 + 1));
        let is_beyond = |end: &&LogEnd| {
            end.sequence > state.sequence()
                && (end.epoch.0 >= state.epoch().0 || state.sequence() == 0)
        };
        if let Some(end) = self.reached.iter().filter(is_beyond).map(|end| end.sequence).max() {
            let mut evidence = format!("it had {end} entries, and has {} now", state.sequence());
            let commands = unread
                .iter()
                .filter_map(|bytes| serde_json::from_slice::<Signed<Command>>(bytes).ok());
            let named: Vec<_> = commands
                .take(NAMED_COMMANDS)
                .map(|it| format!("`{:.80}`", it.action.to_string()))
                .collect();
            if !named.is_empty() {
                evidence +=
                    &format!("; among the commands after its end were {}", named.join(", "));
            }
            return Some(Fact::Lost { epoch, evidence: evidence.into(), witness: None });
        }
        self.reached.clear();

        // A host's last order may stay that of an earlier log for long, and is news only once.
        let reported = facts.iter().filter_map(|fact| {
            let Fact::Report(report) = fact else { return None };
            let order = report.work.as_ref()?.order;
            (order.epoch.0 >= state.epoch().0 || state.last_report(&report.host) == 0)
                .then_some((&report.host, order))
        });
        let mut seen = self.seen.iter().map(|(host, seen)| (host, *seen)).chain(reported);
        let witness = seen
            .find(|(host, seen)| self.is_lost(state, host, *seen, now))
            .map(|(host, seen)| (host.clone(), seen.epoch));
        if witness.is_none() && state.release().is_some() {
            self.seen.clear();
        }
        let (host, seen) = witness?;
        let doubt = match seen.0 < state.epoch().0 {
            true => " (unless that host has just come from another fleet)",
            false => "",
        };
        let evidence = Text::new(format_args!("{host} has seen orders that it lacks{doubt}"));
        Some(Fact::Lost { epoch, evidence, witness: Some(host) })
    }

    /// An epoch is the millisecond at which it began, and an intent's sequence is a microsecond.
    fn is_lost(&self, state: &State, host: &HostName, seen: Position, now: Timestamp) -> bool {
        let (Some(opened_at), Some(host)) = (self.opened_at, state.listed(host)) else {
            return false;
        };
        let (latest, own) = (after(opened_at, CLOCK_TOLERANCE_SECONDS), state.epoch().0);
        host.is_trusted()
            && match seen.epoch.0 {
                epoch if epoch == own => {
                    seen.sequence > host.newest_intent()
                        && seen.sequence <= latest.as_microsecond() as u64
                }
                epoch if epoch > own => epoch <= latest.as_millisecond(),
                _ => !state.was_restored() && now.as_millisecond() < own + YOUNG_LOG_MILLISECONDS,
            }
    }
}
