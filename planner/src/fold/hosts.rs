//! Folds the decisions about a host that outlast a rollout.

use std::sync::Arc;

use nixfleet_proto::{Closure, Digest, intent::Position, log::Hold};

use super::{Fold, MemberKey};
use crate::state::HostId;

/// How many failed closures are remembered for each host.
const QUARANTINE_LIMIT: usize = 64;

impl Fold<'_> {
    pub(super) fn next_intent(&mut self, host: HostId) -> Position {
        // Numbers follow the clock, so that a log restored from a backup never reuses one.
        let clock = u64::try_from(self.now.as_microsecond()).unwrap_or(0);
        self.state.intents = (self.state.intents + 1).max(clock);
        self.state.hosts[host].intent = self.state.intents;
        self.intents.push(host);
        Position { epoch: self.state.epoch, sequence: self.state.intents }
    }

    pub(super) fn quarantine(&mut self, at: MemberKey) {
        let planned = &self.state[at.rollout].plan().hosts[at.index];
        let target = (planned.closure.clone(), planned.probes_hash);
        // If only the probes changed, their failure does not disprove the closure.
        if self.state.member(&self.state[at.rollout], at.index).is_changed() {
            self.disprove(at.host, &target.0);
        }
        self.add_quarantine(at.host, target);
    }

    pub(super) fn quarantine_rolled_back(&mut self, at: MemberKey) {
        self.lift(at, true);
        let rollout = &self.state[at.rollout];
        let entry = (rollout.plan().hosts[at.index].closure.clone(), rollout.attempt.id.clone());
        self.disprove(at.host, &entry.0);
        push_bounded(&mut self.state.hosts[at.host].rolled_back, entry);
    }

    pub(super) fn add_quarantine(&mut self, host: HostId, target: (Closure, Digest)) {
        push_bounded(&mut self.state.hosts[host].quarantine, target);
    }

    pub(super) fn lift(&mut self, at: MemberKey, rolled_back: bool) {
        let planned = &self.state[at.rollout].plan().hosts[at.index];
        let target = (planned.closure.clone(), planned.probes_hash);
        let host = &mut self.state.hosts[at.host];
        match rolled_back {
            true => host.rolled_back.retain(|(closure, _)| *closure != target.0),
            false => host.quarantine.retain(|other| *other != target),
        }
    }

    pub(super) fn hold(&mut self, host: HostId, hold: Option<Hold>) {
        self.state.hosts[host].hold = hold.map(Arc::new);
    }

    pub(super) fn give_up(&mut self, host: HostId, absent: bool) {
        self.give_up_tasks(host);
        let host = &mut self.state.hosts[host];
        (host.silent, host.stray, host.revert_failed) = (false, false, false);
        host.absent = absent;
    }
}

fn push_bounded<T>(quarantine: &mut Vec<T>, entry: T) {
    if quarantine.len() == QUARANTINE_LIMIT {
        quarantine.remove(0);
    }
    quarantine.push(entry);
}
