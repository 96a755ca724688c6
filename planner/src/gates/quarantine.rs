//! A host is not given a closure again that failed on it with the same probes, or that an operator
//! has rolled back.

use nixfleet_proto::{
    RolloutId,
    log::{Failure, Wait},
};

use crate::state::MemberRef;

pub fn check(member: MemberRef) -> Result<(), Wait> {
    if holds(member) || rolled_back_in(member).is_some() { Err(Wait::Quarantined) } else { Ok(()) }
}

/// Whether the target has failed on the host.
pub fn holds(member: MemberRef) -> bool {
    let mut failed = member.host.quarantine.iter();
    failed.any(|(closure, probes)| {
        *closure == member.planned.closure && *probes == member.planned.probes_hash
    })
}

/// The rollout in which an operator rolled the target back. No probe saw that fault, so other
/// probes make no difference.
pub fn rolled_back_in(member: MemberRef<'_>) -> Option<&RolloutId> {
    let mut rolled_back = member.host.rolled_back.iter();
    rolled_back.find(|(closure, _)| *closure == member.planned.closure).map(|(_, id)| id)
}

/// Whether a failure is held against the closure.
pub fn follows(failure: &Failure) -> bool {
    failure.fault().is_some() || matches!(failure, Failure::Silent | Failure::WentOffline)
}
