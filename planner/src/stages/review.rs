//! Holds each host that is not in flight against what is known of it now.

use std::sync::Arc;

use nixfleet_proto::{
    log::{Cause, Decision, Failure, Step},
    plan::OnDrift,
    report::Health,
};

use super::failures;
use crate::{
    State,
    fold::Place,
    gates::{bystander, edge, quarantine, wave},
    state::Seat,
    tick::Tick,
};

enum Finding {
    /// The newest release has the host in no channel, or in another.
    Left,
    Back,
    Move(Step, Option<Failure>, Cause),
}

pub fn review_hosts(tick: &mut Tick) {
    for key in tick.serving() {
        let findings =
            tick.seats(&tick[key]).filter_map(|seat| Some((seat.into(), find(tick, seat)?)));
        let findings: Vec<(Place, _)> = findings.collect();
        let (mut left, mut back) = (Vec::new(), Vec::new());
        for (at, finding) in findings {
            match finding {
                Finding::Left => left.push(tick.hosts[at.host].name.clone()),
                Finding::Back => back.push(tick.hosts[at.host].name.clone()),
                Finding::Move(step, failure, cause) => {
                    failures::record(tick, at, step, failure, cause)
                }
            }
        }
        let rollout = tick[key].attempt.clone();
        tick.decide_for(left, |hosts| Decision::Leave { rollout: rollout.clone(), hosts });
        tick.decide_for(back, |hosts| Decision::Rejoin { rollout, hosts });
    }
}

fn find(state: &State, seat: Seat) -> Option<Finding> {
    match (seat.host.channel == Some(seat.rollout.channel), seat.member.left) {
        (true, true) => return Some(Finding::Back),
        // One that is removed in flight can report no more. It keeps its slot, but not its wave.
        (false, false) if !seat.member.step.is_in_flight() || seat.host.channel.is_none() => {
            return Some(Finding::Left);
        }
        _ => {}
    }
    match seat.member.step {
        _ if !state.covers(seat) || seat.host.is_unobservable() => None,
        Step::Pending if seat.rollout.is_delivering() => pending(state, seat),
        Step::Converged if !seat.host.has_slot() => converged(seat),
        _ => None,
    }
}

fn pending(state: &State, seat: Seat) -> Option<Finding> {
    let (host, rolled_back) = (seat.host, quarantine::rolled_back_in(seat));
    let is_at_rest = host.is_online() && !host.has_slot() && !host.silent;
    if seat.has_passed() && is_at_rest && rolled_back.is_none() {
        match host.health() {
            Health::Passing => {
                return Some(Finding::Move(Step::Converged, None, Cause::AlreadyThere));
            }
            Health::Unknown => return None,
            Health::Failing(_) | Health::Failed(_) => {}
        }
    }
    let is_blocked = quarantine::check(seat).is_err()
        && !bystander::is_one(state, seat)
        && wave::check(seat).is_ok()
        && seat.member.aside.is_none()
        && !edge::is_given_up(seat)
        && !host.in_flight
        && !host.stray;
    let failure = rolled_back.cloned().map_or(Failure::Quarantined, Failure::RolledBack);
    is_blocked.then_some(Finding::Move(Step::Failed, Some(failure), Cause::Failure))
}

fn converged(seat: Seat) -> Option<Finding> {
    let (host, rollout) = (seat.host, seat.rollout);
    if !seat.runs_target() {
        if host.report.is_none() {
            // It has a new key, so it may be a new machine, which must catch up.
            return rollout.is_delivering().then_some(Finding::Move(
                Step::Pending,
                None,
                Cause::Forgot,
            ));
        }
        let corrects = rollout.is_delivering() && rollout.plan().on_drift == OnDrift::Correct;
        let cause = Cause::Drifted(host.running().cloned());
        return corrects.then_some(Finding::Move(Step::Pending, None, cause));
    }
    match host.health() {
        Health::Failed(fault) if rollout.state.is_live() && rollout.rollback.is_none() => {
            let failure = Failure::Fault(Arc::new(fault.clone()));
            Some(Finding::Move(Step::Failed, Some(failure), Cause::Failure))
        }
        // Until it has been through the target's probes again, nothing watches it.
        Health::Unknown if rollout.is_delivering() && !seat.has_passed() => {
            Some(Finding::Move(Step::Pending, None, Cause::Forgot))
        }
        _ => None,
    }
}
