//! A host that is sick by itself is no failure of a release that does not change it.

use nixfleet_proto::log::Wait;

use super::quarantine;
use crate::{State, state::Seat};

pub fn check(state: &State, seat: Seat) -> Result<(), Wait> {
    if is_one(state, seat) { Err(Wait::Unhealthy) } else { Ok(()) }
}

/// Whether a Pending member is left alone until its probes pass. If the release has other probes
/// for it, it tries them once, as they may be the cure.
pub fn is_one(state: &State, seat: Seat) -> bool {
    let is_as_last_good = || {
        let there = state.last_good(seat).map(|there| there.planned);
        there.is_some_and(|it| {
            (&it.closure, it.probes_hash) == (&seat.planned.closure, seat.planned.probes_hash)
        })
    };
    seat.host.is_sick()
        && seat.runs_target()
        && !seat.is_changed()
        && !seat.host.has_slot()
        && quarantine::rolled_back_in(seat).is_none()
        && (seat.member.stayed_sick
            || (seat.has_passed() && !quarantine::holds(seat))
            || is_as_last_good())
}

/// Whether it may be sick from a closure that the channel has yet to prove, as after a `cancel`.
pub fn casts_doubt(state: &State, seat: Seat) -> bool {
    is_one(state, seat) && state.last_good(seat).is_some() && !state.has_closure_of_last_good(seat)
}
