//! Where a host goes back to.

use nixfleet_proto::Closure;

use super::quarantine;
use crate::{State, state::MemberRef};

/// The last closure on which the host converged that has not since failed, been rolled back, or
/// belonged to a rollout that halted on failures. If the host has kept none, it is what the host
/// ran before it was changed.
pub fn destination<'a>(state: &'a State, member: MemberRef<'a>) -> Option<&'a Closure> {
    let host = member.host;
    let before = member.status.origin.as_ref()?.0.as_ref();
    let kept = || host.report.iter().flat_map(|report| &report.kept);
    // A closure on trial is not a rollback target until it has passed its soak.
    let is_settled = |closure: &Closure| !host.has_slot() && *closure != member.planned.closure;
    let has = |closure: &&Closure| {
        (host.runs(closure) && is_settled(closure)) || kept().any(|it| it == *closure)
    };
    let last_good = state.last_good(member).filter(|there| quarantine::check(*there).is_ok());
    let proven = host.proven.iter().chain(last_good.map(|there| &there.planned.closure));
    let is_sound = |closure: &&Closure| !host.quarantined().any(|it| it == *closure);
    let unchanged = before.filter(|before| **before == member.planned.closure);
    let others = || before.into_iter().chain(kept().filter(|it| **it != member.planned.closure));
    { proven }.find(has).or(unchanged).or_else(|| before.and(others().find(is_sound)))
}
