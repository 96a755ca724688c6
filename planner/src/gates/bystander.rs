//! A host that was already unhealthy does not fail a release that leaves its closure alone.

use nixfleet_proto::log::Wait;

use super::quarantine;
use crate::{State, state::MemberRef};

pub fn check(state: &State, member: MemberRef) -> Result<(), Wait> {
    if is_bystander(state, member) { Err(Wait::Unhealthy) } else { Ok(()) }
}

/// Whether a Pending member is left alone until its probes pass. If the release has other probes
/// for it, it tries them once, as they may be the cure.
pub fn is_bystander(state: &State, member: MemberRef) -> bool {
    let is_as_last_good = || {
        let there = state.last_good(member).map(|there| there.planned);
        there.is_some_and(|it| {
            (&it.closure, it.probes_hash) == (&member.planned.closure, member.planned.probes_hash)
        })
    };
    member.host.is_sick()
        && member.runs_target()
        && !member.is_changed()
        && !member.host.has_slot()
        && quarantine::rolled_back_in(member).is_none()
        && (member.status.stayed_sick
            || (member.has_passed() && !quarantine::holds(member))
            || is_as_last_good())
}

/// Whether such a host may be unhealthy because of an unproven closure, as after a `cancel`.
pub fn casts_doubt(state: &State, member: MemberRef) -> bool {
    is_bystander(state, member)
        && state.last_good(member).is_some()
        && !state.has_closure_of_last_good(member)
}
