//! Where a host goes back to.

use nixfleet_proto::Closure;

use super::quarantine;
use crate::{State, state::Seat};

/// The last closure on which the host converged that has not since failed, been rolled back, or
/// belonged to a rollout that halted on failures. If the host has kept none, it is what the host
/// ran before it was changed.
pub fn destination<'a>(state: &'a State, seat: Seat<'a>) -> Option<&'a Closure> {
    let host = seat.host;
    let before = seat.member.origin.as_ref()?.0.as_ref();
    let kept = || host.report.iter().flat_map(|report| &report.kept);
    // To run it on trial is not enough: only a soak that passes makes it a way back.
    let is_settled = |closure: &Closure| !host.has_slot() && *closure != seat.planned.closure;
    let has = |closure: &&Closure| {
        (host.runs(closure) && is_settled(closure)) || kept().any(|it| it == *closure)
    };
    let last_good = state.last_good(seat).filter(|there| quarantine::check(*there).is_ok());
    let proven = host.proven.iter().chain(last_good.map(|there| &there.planned.closure));
    let is_sound = |closure: &&Closure| !host.quarantined().any(|it| it == *closure);
    let unchanged = before.filter(|before| **before == seat.planned.closure);
    let others = || before.into_iter().chain(kept().filter(|it| **it != seat.planned.closure));
    { proven }.find(has).or(unchanged).or_else(|| before.and(others().find(is_sound)))
}
