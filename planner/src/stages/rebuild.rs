//! Learns from the hosts what a lost or restored log has missed.
//!
//! Until each host has reported or gone offline, any of them may be in flight, or may know that
//! the release is bad. So that count, the census, holds every order back.

use nixfleet_proto::{
    log::{Cause, Decision, Fact, Step},
    report::{FailedClosure, Report},
    time::after,
};

use crate::{State, gates::census, state::HostId, tick::Tick};

/// A host that sends heartbeats and no valid report holds the fleet up no longer than this.
const CENSUS_SECONDS: i64 = 300;

pub fn take_census(tick: &mut Tick, before: &State, facts: &[Fact]) {
    let mut shows_a_past = false;
    for fact in facts {
        let Fact::Report(report) = fact else { continue };
        let Some(id) = tick.hosts.id(&report.host) else { continue };
        let Some(work) = report.work.as_ref() else { continue };
        let logged = before.hosts.get(&report.host).and_then(|host| host.report.as_deref());
        shows_a_past |= logged.is_none() && work.order.epoch != tick.epoch;
        recall_failures(tick, id, logged, report);
        end_outdated_order(tick, id, report);
    }

    if tick.census.is_none() && shows_a_past && tick.hosts.iter().any(census::awaits) {
        tick.decide(Decision::Census { open: true });
    }
    close_census(tick);
}

/// Ends the census if no host is awaited any more, or its time is up.
pub fn close_census(tick: &mut Tick) {
    let Some(end) = tick.census.map(|since| after(since, CENSUS_SECONDS)) else { return };
    if end <= tick.now() || !tick.hosts.iter().any(census::awaits) {
        tick.decide(Decision::Census { open: false });
    } else {
        tick.wake_at(Some(end));
    }
}

/// Quarantines the failures that a host remembers. Each counts once, so `resume` can lift it.
fn recall_failures(tick: &mut Tick, id: HostId, logged: Option<&Report>, report: &Report) {
    for failed in &report.failed {
        let host = &tick.hosts[id];
        let is_same =
            |(closure, probes): &_| (closure, probes) == (&failed.closure, &failed.probes);
        let was_followed = |failed: &FailedClosure| {
            failed.order.epoch == tick.epoch
                || host.order.as_ref().is_some_and(|order| order.id == failed.order)
        };
        let is_known =
            logged.is_some_and(|last| last.failed.contains(failed) || was_followed(failed));
        if !is_known && !host.quarantine.iter().any(is_same) {
            tick.decide(Decision::Recall { host: host.name.clone(), failed: failed.clone() });
        }
    }
}

/// A restored log may wait for the end of an order that the host has long left behind.
fn end_outdated_order(tick: &mut Tick, id: HostId, report: &Report) {
    let Some(member) = tick.ordered_member(id) else { return };
    let (Some(order), Some(work)) = (&member.host.order, &report.work) else { return };
    let is_outdated = order.id.epoch != tick.epoch && order.id.is_before(work.order);
    if is_outdated && (order.open || member.host.in_flight) {
        let at = member.into();
        tick.move_host(at, Step::Pending, None, Cause::Forgot);
    }
}
