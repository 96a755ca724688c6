//! A host is not dispatched if its agent would ignore something in its leaf that protects it.

use nixfleet_proto::{capability::Capability, log::Wait};

use crate::state::MemberRef;

pub fn check(member: MemberRef) -> Result<(), Wait> {
    let is_fit = missing(member).next().is_none() || member.rollout.allows_old_agents;
    if is_fit { Ok(()) } else { Err(Wait::OldAgent) }
}

/// What the host's leaf requires, and its agent lacks.
pub fn missing(member: MemberRef<'_>) -> impl Iterator<Item = &Capability> {
    member.planned.requires.iter().filter(move |needed| !member.host.has_capability(needed))
}
