//! Checks that undone releases are not shipped again, and that good ones are not undone.

use nixfleet_proto::{
    Attempt, HostName, HostState, RolloutState,
    log::{Dispatch, Failure},
    plan::ChannelPlan,
    report::Fault,
    time::Timestamp,
};

use super::model::{Model, Rollout};
use crate::{fleet::host_index, host::Host};

pub fn check_activation(model: &Model, dispatch: &Dispatch, now: Timestamp) {
    let Dispatch { host, closure, rollout, .. } = dispatch;
    let is_rolled_back = model.hosts[host].rolled_back.contains(closure);
    assert!(!is_rolled_back, "{host} is given {closure} again, which an operator rolled back");

    let rollout = model.rollout(rollout);
    let newest = model.in_force().channels.get(&rollout.attempt.id.channel);
    let newest = newest.filter(|part| {
        now < part.fresh_until && part.plan.violations.iter().all(|found| !found.blocking)
    });
    let is_withdrawn = newest.zip(model.last_good(rollout)).is_some_and(|(newest, good)| {
        has_closures_of(&newest.plan, &good.plan)
            && !has_closures_of(&rollout.plan, &good.plan)
            && model.queued.contains(&newest.plan.id)
    });
    let id = &rollout.attempt;
    assert!(!(is_withdrawn && rollout.state.is_live()), "{host} is given {id}, which is withdrawn");
}

pub fn has_closures_of(plan: &ChannelPlan, other: &ChannelPlan) -> bool {
    plan.hosts.iter().all(|host| {
        other.hosts.iter().any(|it| (&it.name, &it.closure) == (&host.name, &host.closure))
    })
}

/// Whether the host has been sick since well before the rollout, which leaves its closure alone.
fn is_bystander(model: &Model, hosts: &[Host], rollout: &Rollout, name: &HostName) -> bool {
    let (host, planned) = (&hosts[host_index(name)], model.planned(&rollout.attempt, name));
    let before =
        model.last_good(rollout).and_then(|it| it.plan.hosts.iter().find(|it| it.name == *name));
    let is_probe = |it: &Failure| matches!(it, Failure::Fault(fault) if matches!(**fault, Fault::Probe { .. }));
    host.running == planned.closure
        && host.boot_default == planned.closure
        && host.running_since < rollout.opened_at
        && host.service.sick_since.is_some_and(|since| since < rollout.opened_at)
        && rollout.members[name].was_sick
        && rollout.members[name].failure.as_ref().is_some_and(is_probe)
        && !rollout.inherits
        && before.is_some_and(|before| before.closure == planned.closure)
}

/// Checks that enough failures are the release's fault before the policy rolls it back.
pub fn check_policy_rollback(model: &Model, hosts: &[Host], attempt: &Attempt) {
    let rollout = model.rollout(attempt);
    let is_to_blame = |name: &HostName| {
        let (member, planned) = (&rollout.members[name], model.planned(attempt, name));
        member.failure.as_ref().is_some_and(|it| !matches!(it, Failure::Refused(_)))
            && !planned.optional
            && !is_bystander(model, hosts, rollout, name)
    };
    let blamed = rollout.members.keys().filter(|name| is_to_blame(name)).count();
    assert!(
        blamed > rollout.plan.policy.max_failures as usize,
        "{attempt} is undone, though it has broken too few hosts: {blamed}"
    );
}

pub fn check_quarantine(model: &Model, hosts: &[Host], attempt: &Attempt, name: &HostName) {
    let is_innocent = is_bystander(model, hosts, model.rollout(attempt), name);
    assert!(!is_innocent, "{attempt} is quarantined on {name}, which was sick before it");
}

/// A wave whose other hosts are done does not wait for an optional one.
pub fn check_optional_hosts_hold_nothing(model: &Model) {
    let is_advancing = |it: &&Rollout| {
        matches!(it.state, RolloutState::Active | RolloutState::Converging) && !it.rolled_back
    };
    for rollout in model.rollouts.iter().filter(is_advancing) {
        let wave = rollout.plan.waves.get(rollout.passed as usize);
        let hosts =
            rollout.plan.hosts.iter().filter(|it| wave.is_none() || it.wave == rollout.passed);
        let is_done = hosts.filter(|host| !host.optional).all(|planned| {
            let (member, host) = (&rollout.members[&planned.name], &model.hosts[&planned.name]);
            member.state == HostState::Converged
                && !member.left
                && host.vouches_for(&planned.closure)
        });
        let asks = wave.is_some_and(|wave| wave.approval);
        assert!(!is_done || asks, "{} waits for nothing but optional hosts", rollout.attempt);
    }
}
