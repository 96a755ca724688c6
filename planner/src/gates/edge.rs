//! A host waits until each host that gates it has converged.

use std::collections::BTreeMap;

use nixfleet_proto::log::{Aside, Step, Wait};

use crate::{
    State,
    state::{Rollout, Seat},
};

pub fn check(state: &State, seat: Seat) -> Result<(), Wait> {
    let gates = seat.rollout.layout.gates[seat.index].iter();
    match gates.map(|gate| state.seat(seat.rollout, *gate)).find(|gate| is_shut(state, *gate)) {
        Some(gate) => Err(Wait::Edge { gate: gate.host.name.clone() }),
        None => Ok(()),
    }
}

fn is_shut(state: &State, gate: Seat) -> bool {
    let is_done = gate.member.step == Step::Converged && !state.shares_key(gate.host);
    !is_done && !gate.member.left && !is_given_up(gate)
}

/// Whether an operator has said, by `host skip`, to go on without it.
pub fn is_given_up(seat: Seat) -> bool {
    (seat.member.aside == Some(Aside::Skipped) || seat.host.absent) && !seat.host.in_flight
}

/// The Pending members that some members hold up through a chain of edges, each with the one at
/// the head of its chain.
pub struct Downstream(BTreeMap<usize, usize>);

impl Downstream {
    pub fn of_failures(state: &State, rollout: &Rollout) -> Self {
        Self::of(state, rollout, |gate| {
            gate.member.failure.is_some() || gate.member.aside == Some(Aside::Failed)
        })
    }

    pub fn of(state: &State, rollout: &Rollout, is_head: impl Fn(Seat) -> bool) -> Self {
        let gated = &rollout.layout.gated;
        let heads =
            rollout.layout.gating.iter().filter(|gate| is_head(state.seat(rollout, **gate)));
        let mut unvisited: Vec<_> = heads.map(|head| (*head, *head)).collect();
        let mut found = BTreeMap::new();
        while let Some((gate, head)) = unvisited.pop() {
            if !is_shut(state, state.seat(rollout, gate)) {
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

    pub fn head(&self, seat: Seat) -> Option<usize> {
        self.0.get(&seat.index).copied()
    }

    /// For the members downstream of failures.
    pub fn check(&self, state: &State, seat: Seat) -> Result<(), Wait> {
        let name = |head: usize| state.seat(seat.rollout, head).host.name.clone();
        self.head(seat).map_or(Ok(()), |head| Err(Wait::GateFailed { gate: name(head) }))
    }
}
