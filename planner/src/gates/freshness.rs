//! Nothing is dispatched on a proof that the host would refuse for its age.

use nixfleet_proto::{log::Wait, time::Timestamp};

use crate::state::MemberRef;

pub fn check(member: MemberRef, now: Timestamp) -> Result<(), Wait> {
    let signing = &member.rollout.signing;
    match signing.is_fresh(now) && member.host.floor <= signing.signed_at {
        true => Ok(()),
        false => Err(Wait::Stale),
    }
}
