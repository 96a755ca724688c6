//! A closure that failed on a host is not tried on it again with the same probes.

use nixfleet_proto::log::{Failure, Wait};

use crate::state::Seat;

pub fn check(seat: Seat) -> Result<(), Wait> {
    if holds(seat) { Err(Wait::Quarantined) } else { Ok(()) }
}

pub fn holds(seat: Seat) -> bool {
    let mut failed = seat.host.quarantine.iter();
    failed.any(|(closure, probes)| {
        *closure == seat.planned.closure && *probes == seat.planned.probes_hash
    })
}

/// Whether a failure is held against the closure.
pub fn follows(failure: &Failure) -> bool {
    failure.fault().is_some() || matches!(failure, Failure::Silent | Failure::WentOffline)
}
