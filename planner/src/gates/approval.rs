//! A wave can require an operator's approval before it starts.

use nixfleet_proto::log::Wait;

use crate::state::{MemberRef, Rollout};

pub fn check(member: MemberRef) -> Result<(), Wait> {
    let is_current = member.planned.wave == member.rollout.passed;
    if is_current && is_missing(member.rollout) { Err(Wait::Approval) } else { Ok(()) }
}

fn is_missing(rollout: &Rollout) -> bool {
    let wave = rollout.plan().waves.get(rollout.passed as usize);
    wave.is_some_and(|wave| wave.approval) && !rollout.approved.contains(&rollout.passed)
}

/// Whether the current wave waits for an approval. It guards the later waves too, so it is needed
/// even where the wave's own hosts have nothing to do.
pub fn is_awaited(rollout: &Rollout) -> bool {
    let ahead = || &rollout.layout.waves[rollout.passed as usize..];
    rollout.is_advancing()
        && is_missing(rollout)
        && !ahead()[0].is_empty()
        && ahead().iter().flatten().any(|index| rollout.members[*index].is_pending())
}
