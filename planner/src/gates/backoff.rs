//! A host that did not take an order is left alone for a while.

use nixfleet_proto::{log::Wait, time::Timestamp};

use crate::state::Seat;

pub fn check(seat: Seat, now: Timestamp) -> Result<(), Wait> {
    match &seat.member.backoff {
        Some(backoff) if now < backoff.until => Err(Wait::Backoff),
        _ => Ok(()),
    }
}
