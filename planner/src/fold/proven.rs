//! Keeps each host's list of the closures that a rollback may send it to.

use nixfleet_proto::{Closure, log::Step};

use super::{Fold, Place};
use crate::state::{HostId, RolloutKey};

/// Beyond these, a host goes to its closure of the channel's last good release.
const REMEMBERED: usize = 3;

impl Fold<'_> {
    /// The host has converged on its target, in a rollout that nothing speaks against.
    pub(super) fn prove(&mut self, at: Place) {
        let closure = self.state[at.rollout].plan().hosts[at.index].closure.clone();
        let proven = &self.state.hosts[at.host].proven;
        if proven.first() != Some(&closure) {
            let others = proven.iter().filter(|other| **other != closure).cloned();
            let proven = [closure.clone()].into_iter().chain(others).take(REMEMBERED).collect();
            self.state.hosts[at.host].proven = proven;
        }
    }

    pub(super) fn disprove(&mut self, host: HostId, closure: &Closure) {
        let proven = &self.state.hosts[host].proven;
        if proven.contains(closure) {
            let others = proven.iter().filter(|other| *other != closure).cloned().collect();
            self.state.hosts[host].proven = others;
        }
    }

    /// A rollout has succeeded, whatever went wrong on the way.
    pub(super) fn vindicate(&mut self, key: RolloutKey) {
        self.state[key].discredited = false;
        let seats = self.state.seats(&self.state[key]);
        let converged =
            seats.filter(|seat| seat.member.step == Step::Converged && !seat.member.left);
        for at in converged.map(Place::from).collect::<Vec<_>>() {
            self.prove(at);
        }
    }

    /// A rollout was halted by failures, rolled back or withdrawn. What it brought is no way back.
    pub(super) fn discredit(&mut self, key: RolloutKey) {
        self.state[key].discredited = true;
        let state = &self.state;
        let seats = state.seats(&state[key]);
        let brought =
            seats.filter(|seat| seat.is_changed() && !state.has_closure_of_last_good(*seat));
        let brought: Vec<_> = brought.map(|seat| (seat.id, seat.planned.closure.clone())).collect();
        brought.iter().for_each(|(host, closure)| self.disprove(*host, closure));
    }
}
