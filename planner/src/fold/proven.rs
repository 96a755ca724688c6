//! Keeps each host's list of the closures that a rollback may send it to.

use nixfleet_proto::{Closure, log::Step};

use super::{Fold, MemberKey};
use crate::state::{HostId, RolloutKey};

/// How many proven closures are remembered. The channel's last good release is the fallback.
const REMEMBERED: usize = 3;

impl Fold<'_> {
    /// Records the host's target as a closure that a rollback may send it to.
    pub(super) fn prove(&mut self, at: MemberKey) {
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

    /// Marks a rollout's closures as proven because it has succeeded, despite earlier failures.
    pub(super) fn prove_rollout(&mut self, key: RolloutKey) {
        self.state[key].discredited = false;
        let members = self.state.members(&self.state[key]);
        let converged =
            members.filter(|member| member.status.step == Step::Converged && !member.status.left);
        for at in converged.map(MemberKey::from).collect::<Vec<_>>() {
            self.prove(at);
        }
    }

    /// Stops using a rollout's closures as rollback targets, after it was halted by failures,
    /// rolled back or withdrawn.
    pub(super) fn discredit(&mut self, key: RolloutKey) {
        self.state[key].discredited = true;
        let state = &self.state;
        let members = state.members(&state[key]);
        let brought = members
            .filter(|member| member.is_changed() && !state.has_closure_of_last_good(*member));
        let brought: Vec<_> =
            brought.map(|member| (member.id, member.planned.closure.clone())).collect();
        brought.iter().for_each(|(host, closure)| self.disprove(*host, closure));
    }
}
