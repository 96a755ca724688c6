//! Updates the step of each host that is not in flight from what is now known of it.

use std::sync::Arc;

use nixfleet_proto::{
    log::{Cause, Decision, Failure, Step},
    plan::OnDrift,
    report::Health,
};

use super::failures;
use crate::{
    State,
    fold::MemberKey,
    gates::{bystander, edge, quarantine, wave},
    state::MemberRef,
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
        let findings = tick
            .members(&tick[key])
            .filter_map(|member| Some((member.into(), find(tick, member)?)));
        let findings: Vec<(MemberKey, _)> = findings.collect();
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

fn find(state: &State, member: MemberRef) -> Option<Finding> {
    match (member.host.channel == Some(member.rollout.channel), member.status.left) {
        (true, true) => return Some(Finding::Back),
        // A host removed in flight cannot report. It keeps its slot, but leaves its wave.
        (false, false) if !member.status.step.is_in_flight() || member.host.channel.is_none() => {
            return Some(Finding::Left);
        }
        _ => {}
    }
    match member.status.step {
        _ if !state.covers(member) || member.host.is_unobservable() => None,
        Step::Pending if member.rollout.is_delivering() => pending(state, member),
        Step::Converged if !member.host.has_slot() => converged(member),
        _ => None,
    }
}

fn pending(state: &State, member: MemberRef) -> Option<Finding> {
    let (host, rolled_back) = (member.host, quarantine::rolled_back_in(member));
    let is_at_rest = host.is_online() && !host.has_slot() && !host.silent;
    if member.has_passed() && is_at_rest && rolled_back.is_none() {
        match host.health() {
            Health::Passing => {
                return Some(Finding::Move(Step::Converged, None, Cause::AlreadyThere));
            }
            Health::Unknown => return None,
            Health::Failing(_) | Health::Failed(_) => {}
        }
    }
    let is_blocked = quarantine::check(member).is_err()
        && !bystander::is_bystander(state, member)
        && wave::check(member).is_ok()
        && member.status.aside.is_none()
        && !edge::is_given_up(member)
        && !host.in_flight
        && !host.stray
// A move under its own order would free the slot of a host that has yet to report.
&& !(host.silent && host.order_of(member.rollout.key).is_some());
    let failure = rolled_back.cloned().map_or(Failure::Quarantined, Failure::RolledBack);
    is_blocked.then_some(Finding::Move(Step::Failed, Some(failure), Cause::Failure))
}

fn converged(member: MemberRef) -> Option<Finding> {
    let (host, rollout) = (member.host, member.rollout);
    if !member.runs_target() {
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
        // Dispatch the host again, since its agent no longer runs the target's probes.
        Health::Unknown if rollout.is_delivering() && !member.has_passed() => {
            Some(Finding::Move(Step::Pending, None, Cause::Forgot))
        }
        _ => None,
    }
}
