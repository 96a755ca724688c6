//! A host must be there, and free, to be given an order.

use nixfleet_proto::{
    log::{Presence, Wait},
    report::Health,
};

use crate::{
    State,
    state::{HostId, MemberRef},
};

pub fn check(state: &State, member: MemberRef) -> Result<(), Wait> {
    if member.status.aside.is_some() { Err(Wait::SetAside) } else { check_host(state, member.id) }
}

/// Checks for a host in flight or silent first, so that one which died during an order is not
/// mistaken for one that is merely offline.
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

pub fn check_readiness(member: MemberRef) -> Result<(), Wait> {
    if matches!(member.host.presence, Some(Presence::Skewed { .. })) {
        return Err(Wait::ClockSkew);
    }
    // Wait for the first probe results, which show whether it needs a dispatch at all.
    if *member.host.health() == Health::Unknown && member.has_passed() {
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
