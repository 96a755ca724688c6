//! A host that did not take an order is left alone for a while.

use nixfleet_proto::{log::Wait, time::Timestamp};

use crate::state::MemberRef;

pub fn check(member: MemberRef, now: Timestamp) -> Result<(), Wait> {
    match &member.status.backoff {
        Some(backoff) if now < backoff.until => Err(Wait::Backoff),
        _ => Ok(()),
    }
}
