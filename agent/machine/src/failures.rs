//! The closures that failed here. Each report lists them, so that a log that has been lost does
//! not roll them out afresh.

use nixfleet_proto::{
    intent::Revert,
    report::{FailedClosure, Fault},
    time::{Timestamp, after},
};
use serde::{Deserialize, Serialize};

use crate::{
    Machine,
    state::{Change, Goal},
};

/// A rebuilt log starts from the newest release, so only the last few can come up again.
const REMEMBERED: usize = 4;
/// If the bus takes longer than this to answer after a revert, blame an outage, not the closure.
const BUS_BACK_SECONDS: i64 = 30;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Failures {
    /// Oldest first.
    pub known: Vec<FailedClosure>,
    /// A closure on which the bus was unreachable. Either the closure or the bus is at fault.
    suspect: Option<FailedClosure>,
    /// When the host finished reverting from the suspect closure.
    back_at: Option<Timestamp>,
}

impl Failures {
    fn add(&mut self, failed: FailedClosure) {
        self.known.retain(|known| !known.is_like(&failed));
        self.known.push(failed);
        self.known.drain(..self.known.len().saturating_sub(REMEMBERED));
    }
}

fn on_trial(change: &Change) -> Option<FailedClosure> {
    let Goal::Try { checks, .. } = &change.goal else { return None };
    Some(FailedClosure { closure: change.to.clone(), probes: checks.hash, order: change.order })
}

impl Machine {
    pub(crate) fn note_fault(&mut self, change: &Change, fault: &Fault) {
        let failures = &mut self.state.failures;
        match on_trial(change) {
            Some(failed) if *fault != Fault::Unconfirmed => failures.add(failed),
            Some(failed) if change.prior().is_some_and(|prior| *prior != change.to) => {
                (failures.suspect, failures.back_at) = (Some(failed), None);
            }
            _ => {}
        }
    }

    /// Records a rolled-back closure as failed, even if it failed only on other hosts.
    pub(crate) fn note_revert(&mut self, revert: &Revert) {
        let committed = || {
            let kept = self.state.kept(self.world.running.as_ref()?)?;
            let (closure, probes) = (kept.closure.clone(), kept.checks.as_ref()?.hash);
            Some(FailedClosure { closure, probes, order: revert.id })
        };
        let left = self.state.open_change().and_then(on_trial).or_else(committed);
        if let Some(left) = left.filter(|left| left.closure != revert.to) {
            self.state.failures.add(FailedClosure { order: revert.id, ..left });
        }
    }

    pub(crate) fn note_commit(&mut self, change: &Change) {
        let failures = &mut self.state.failures;
        match on_trial(change) {
            Some(passed) => failures.known.retain(|known| !known.is_like(&passed)),
            None => failures.back_at = failures.suspect.as_ref().map(|_| self.world.wall),
        }
    }

    pub(crate) fn note_bus_answered(&mut self) {
        let failures = &mut self.state.failures;
        let is_late = |back_at| self.world.wall > after(back_at, BUS_BACK_SECONDS);
        let was_outage = failures.back_at.take().is_some_and(is_late);
        if let Some(suspect) = failures.suspect.take().filter(|_| !was_outage) {
            failures.add(suspect);
        }
    }
}
