//! A host is not dispatched if its agent would ignore something in its leaf that protects it.

use nixfleet_proto::{capability::Capability, log::Wait};

use crate::state::Seat;

pub fn check(seat: Seat) -> Result<(), Wait> {
    let is_fit = missing(seat).next().is_none() || seat.rollout.allows_old_agents;
    if is_fit { Ok(()) } else { Err(Wait::OldAgent) }
}

/// What the host's leaf requires, and its agent lacks.
pub fn missing(seat: Seat<'_>) -> impl Iterator<Item = &Capability> {
    seat.planned.requires.iter().filter(move |needed| !seat.host.has_capability(needed))
}
