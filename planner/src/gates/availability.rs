//! A host must be there, and free, to be given an order.

use nixfleet_proto::{
    log::{Presence, Wait},
    report::Health,
};

use crate::{
    State,
    state::{HostId, Seat},
};

pub fn check(state: &State, seat: Seat) -> Result<(), Wait> {
    if seat.member.aside.is_some() { Err(Wait::SetAside) } else { check_host(state, seat.id) }
}

/// A flight and a silence come first: a host that died under an order must not pass for one that
/// is merely offline.
pub fn check_host(state: &State, id: HostId) -> Result<(), Wait> {
    let host = &state.hosts[id];
    Err(match () {
        () if host.is_lost() && !host.in_flight => Wait::Silent,
        () if (host.in_flight || host.stray) && !state.has_abandoned_soak(id) => Wait::OtherFlight,
        () if host.revoked => Wait::Revoked,
        () if host.suspended => Wait::Suspended,
        () if !host.enrolled => Wait::NotEnrolled,
        () if host.is_offline() || host.absent => Wait::Offline,
        () if host.is_held() => Wait::Held,
        () if !host.is_online() || host.report.is_none() => Wait::Unheard,
        () if host.is_unobservable() => Wait::Unobservable,
        () => return Ok(()),
    })
}

pub fn check_readiness(seat: Seat) -> Result<(), Wait> {
    if matches!(seat.host.presence, Some(Presence::Skewed { .. })) {
        return Err(Wait::ClockSkew);
    }
    // Its first results will show whether it needs a dispatch at all.
    if *seat.host.health() == Health::Unknown && seat.has_passed() {
        return Err(Wait::Probing);
    }
    Ok(())
}

/// Whether a wave goes on without a host that waits for this.
pub fn is_absence(wait: &Wait) -> bool {
    matches!(
        wait,
        Wait::SetAside
            | Wait::Revoked
            | Wait::Suspended
            | Wait::NotEnrolled
            | Wait::Offline
            | Wait::Held
            | Wait::Unobservable
    )
}
