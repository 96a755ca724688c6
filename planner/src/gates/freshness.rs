//! Nothing is dispatched on a proof that the host would refuse for its age.

use nixfleet_proto::{log::Wait, time::Timestamp};

use crate::state::Seat;

pub fn check(seat: Seat, now: Timestamp) -> Result<(), Wait> {
    let signing = &seat.rollout.signing;
    match signing.is_fresh(now) && seat.host.floor <= signing.signed_at {
        true => Ok(()),
        false => Err(Wait::Stale),
    }
}
