//! A host waits until each host that gates it has converged.

use std::collections::BTreeMap;

use nixfleet_proto::log::{Aside, Step, Wait};

use crate::{
    State,
    state::{MemberRef, Rollout},
};

pub fn check(state: &State, member: MemberRef) -> Result<(), Wait> {
    let gates = member.rollout.layout.gates[member.index].iter();
    match gates.map(|gate| state.member(member.rollout, *gate)).find(|gate| is_shut(state, *gate)) {
        Some(gate) => Err(Wait::Edge { gate: gate.host.name.clone() }),
        None => Ok(()),
    }
}

fn is_shut(state: &State, gate: MemberRef) -> bool {
    let is_done = gate.status.step == Step::Converged && !state.shares_key(gate.host);
    !is_done && !gate.status.left && !is_given_up(gate)
}

/// Whether an operator has said, by `host skip`, to go on without it.
pub fn is_given_up(member: MemberRef) -> bool {
    (member.status.aside == Some(Aside::Skipped) || member.host.absent) && !member.host.in_flight
}

/// The Pending members that some members hold up through a chain of edges, each with the one at
/// the head of its chain.
pub struct Downstream(BTreeMap<usize, usize>);

impl Downstream {
    pub fn of_failures(state: &State, rollout: &Rollout) -> Self {
        Self::of(state, rollout, |gate| {
            gate.status.failure.is_some() || gate.status.aside == Some(Aside::Failed)
        })
    }

    pub fn of(state: &State, rollout: &Rollout, is_head: impl Fn(MemberRef) -> bool) -> Self {
        let gated = &rollout.layout.gated;
        let heads =
            rollout.layout.gating.iter().filter(|gate| is_head(state.member(rollout, **gate)));
        let mut unvisited: Vec<_> = heads.map(|head| (*head, *head)).collect();
        let mut found = BTreeMap::new();
        while let Some((gate, head)) = unvisited.pop() {
            if !is_shut(state, state.member(rollout, gate)) {
                continue;
            }
            for &index in &gated[gate] {
                if rollout.members[index].is_pending() && !found.contains_key(&index) {
                    found.insert(index, head);
                    unvisited.push((index, head));
                }
            }
        }
        Self(found)
    }

    pub fn head(&self, member: MemberRef) -> Option<usize> {
        self.0.get(&member.index).copied()
    }

    /// Fails for a member that is downstream of a failed host.
    pub fn check(&self, state: &State, member: MemberRef) -> Result<(), Wait> {
        let name = |head: usize| state.member(member.rollout, head).host.name.clone();
        self.head(member).map_or(Ok(()), |head| Err(Wait::GateFailed { gate: name(head) }))
    }
}
