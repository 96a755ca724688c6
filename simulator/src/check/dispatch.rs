//! No dispatch passes a stop, a wave, an edge, a window or a budget.

use std::collections::BTreeSet;

use jiff::Timestamp;
use nixfleet_proto::{
    HostName, HostState, RolloutState,
    log::{Aside, Dispatch, OrderKind, Presence},
    report::Health,
    window::Opening,
};

use super::model::{Model, Rollout};

pub fn check(model: &Model, dispatch: &Dispatch, now: Timestamp) {
    let rollout = model.rollout(&dispatch.rollout);
    let holds = |promise: &str, is_kept: bool| {
        assert!(is_kept, "{} is dispatched by {}, but {promise}", dispatch.host, dispatch.rollout);
    };
    match dispatch.order {
        OrderKind::Activate { start_by, .. } => {
            activation(model, rollout, &dispatch.host, [now, start_by], holds);
        }
        OrderKind::Revert { .. } => revert(model, rollout, &dispatch.host, holds),
    }
}

fn activation(
    model: &Model,
    rollout: &Rollout,
    name: &HostName,
    [now, start_by]: [Timestamp; 2],
    holds: impl Fn(&str, bool),
) {
    let (plan, host) = (&rollout.plan, &model.hosts[name]);
    let planned = model.planned(&rollout.attempt, name);
    let goes = [RolloutState::Active, RolloutState::Converging, RolloutState::Terminal];
    holds("that has stopped", goes.contains(&rollout.state) && !rollout.rolled_back);
    holds("it is already in flight, or silent", !model.has_slot(name) && !host.silent);
    holds("it is offline, or its clock is off", host.presence == Some(Presence::Online));
    holds("its agent cannot tell what it runs", !host.is_unobservable());
    let is_new = host.report.as_ref().is_some_and(|report| report.agent.is_some());
    holds("its agent is too old", is_new || !planned.optional || rollout.allows_old_agents);
    holds("it is held", !host.is_held() && rollout.members[name].aside.is_none());
    let listed = model.in_force().hosts.get(name).filter(|listed| listed.key.is_some());
    holds(
        "it is not in that channel",
        listed.is_some_and(|listed| listed.channel == plan.id.channel),
    );
    let target = (planned.closure.clone(), planned.probes_hash);
    holds("that closure has failed on it", !host.failed_on.contains(&target));

    let parts = model.releases.iter().filter_map(|release| release.channels.get(&plan.id.channel));
    let mut proofs = parts.filter(|part| part.plan == *plan);
    holds("the proof is stale", proofs.any(|part| now < start_by && start_by <= part.fresh_until));
    if let Some(schedule) = planned.schedule.map(|index| &plan.schedules[index as usize]) {
        let is_open = |until: Option<Timestamp>| until.is_none_or(|until| start_by <= until);
        holds(
            "its window is shut",
            matches!(schedule.at(now), Opening::Open { until } if is_open(until)),
        );
    }

    holds("its wave is not reached", planned.wave <= rollout.passed);
    let asks = planned.wave == rollout.passed
        && plan.waves[planned.wave as usize].approval
        && !rollout.restores;
    holds("its wave is not approved", !asks || rollout.approved.contains(&planned.wave));
    for edge in plan.edges.iter().filter(|edge| edge.gated == *name) {
        let gate = &rollout.members[&edge.gates];
        let is_skipped = gate.aside == Some(Aside::Skipped) || model.hosts[&edge.gates].absent;
        let is_done = gate.state == HostState::Converged && !model.hosts[&edge.gates].shares_key;
        holds("a host gates it", is_done || gate.left || is_skipped);
    }
    holds("a budget is full", has_room(model, rollout, name));
    holds(
        "too many of a wave have failed",
        rollout.state == RolloutState::Terminal || !super::waves::has_excess(rollout),
    );

    let newer = model.rollouts.iter().rev().take_while(|other| other.attempt != rollout.attempt);
    for newer in newer.filter(|newer| newer.plan.id.channel == plan.id.channel) {
        let is_going = goes.contains(&newer.state) && !newer.rolled_back;
        holds("a newer rollout is going", !is_going);
        holds("a newer rollout has reached it", host.ordered_by.as_ref() != Some(&newer.attempt));
    }
}

fn revert(model: &Model, rollout: &Rollout, name: &HostName, holds: impl Fn(&str, bool)) {
    let goes = [RolloutState::Converging, RolloutState::Reverted];
    let (state, host) = (rollout.members[name].state, &model.hosts[name]);
    holds("another rollout has it in flight", state.is_in_flight() || !model.has_slot(name));
    let unstages = rollout.state == RolloutState::Cancelled && state == HostState::Deferred;
    let fails_alone = model.planned(&rollout.attempt, name).optional && state == HostState::Failed;
    if unstages || (fails_alone && !rollout.rolled_back) {
        return;
    }
    holds("that is not being rolled back", rollout.rolled_back && goes.contains(&rollout.state));
    let is_down = matches!(host.health(), Health::Failed(_))
        || (state == HostState::Failed && host.is_sick());
    if state.is_in_flight() || is_down {
        return;
    }
    holds("a budget is full", has_room(model, rollout, name));
    if state == HostState::Failed {
        return;
    }
    let wave = model.planned(&rollout.attempt, name).wave;
    let later =
        rollout.plan.hosts.iter().filter(|other| other.wave > wave).map(|other| &other.name);
    let gated =
        rollout.plan.edges.iter().filter(|edge| edge.gates == *name).map(|edge| &edge.gated);
    let mut first = later.chain(gated);
    holds("a later host is not back", !first.any(|other| rollout.flies(other)));
}

/// Whether every budget of this rollout and of the live ones has room for the host.
fn has_room(model: &Model, rollout: &Rollout, name: &HostName) -> bool {
    let binding = model.rollouts.iter().filter(|other| other.state.is_live()).chain([rollout]);
    let budgets: Vec<_> = binding.flat_map(|binding| &binding.plan.budgets).collect();
    budgets.iter().all(|budget| {
        let equal = budgets.iter().filter(|other| other.selector == budget.selector);
        let members: BTreeSet<_> = equal.flat_map(|equal| &equal.hosts).collect();
        let is_down = |other: &HostName| {
            let host = &model.hosts[other];
            model.in_force().hosts.contains_key(other)
                && !model.is_optional(other)
                && (host.presence == Some(Presence::Offline)
                    || matches!(host.health(), Health::Failed(_)))
        };
        let is_well = *model.hosts[name].health() == Health::Passing && !model.has_failed(name);
        let has_failed_revert = |other: &HostName| {
            let host = &model.hosts[other];
            host.revert_failed
                && matches!(host.health(), Health::Failed(_))
                && is_down(other)
                && !model.has_slot(other)
                && !model.is_tasked(other)
        };
        if is_well && members.contains(name) && members.iter().any(|it| has_failed_revert(it)) {
            return false;
        }
        let counts = |other: &HostName| {
            (model.has_slot(other) && !model.soaks_in_vain(other))
                || model.is_tasked(other)
                || (budget.count_unhealthy && is_well && is_down(other))
        };
        let used = members.iter().filter(|other| counts(other)).count() as u32;
        !members.contains(name) || used < budget.cap()
    })
}
