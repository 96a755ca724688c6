//! No wave passes unproven, and no rollout goes on past its failures.

use nixfleet_proto::{
    Attempt, HostName, HostState, RolloutState,
    log::{Aside, Presence, Reason},
};

use super::model::{Model, Rollout};

pub fn check_pass(model: &Model, attempt: &Attempt, wave: u32) {
    let rollout = model.rollout(attempt);
    let holds = |promise: &str, is_kept: bool| {
        assert!(is_kept, "wave {wave} of {attempt} passes, but {promise}");
    };
    holds("it is not the current one", wave == rollout.passed);
    holds("the rollout has stopped", is_advancing(rollout) && !has_excess(rollout));

    let planned: Vec<_> = rollout.plan.hosts.iter().filter(|host| host.wave == wave).collect();
    let (mut healthy, mut unproven) = (0, 0);
    for planned in planned.iter().filter(|it| !rollout.members[&it.name].left && !it.optional) {
        let (host, member) = (&model.hosts[&planned.name], &rollout.members[&planned.name]);
        let is_skipped = host.absent || member.aside == Some(Aside::Skipped);
        let runs_target = host.runs(&planned.closure);
        match member.state {
            HostState::Activating | HostState::Soaking => holds("a host is in flight", false),
            HostState::Pending => {
                holds("a host is yet to go", is_excused(model, rollout, &planned.name))
            }
            HostState::Converged if host.vouches_for(&planned.closure) => healthy += 1,
            HostState::Converged if host.shares_key || host.is_unobservable() => {
                unproven += u32::from(!is_skipped);
            }
            HostState::Converged => {
                holds("a host's probes do not pass", is_skipped || !runs_target)
            }
            HostState::Deferred => unproven += u32::from(!is_skipped && member.failure.is_none()),
            HostState::Failed | HostState::Reverted => {}
        }
    }
    let terms = rollout.plan.waves[wave as usize];
    holds("too few are healthy", healthy >= terms.min_healthy.min(planned.len() as u32));
    holds("its only hosts prove nothing", unproven == 0 || healthy > 0);

    let ahead = rollout.plan.hosts.iter().filter(|host| host.wave >= wave);
    let mut ahead = ahead.map(|host| &rollout.members[&host.name]);
    let guards = ahead.any(|member| member.state == HostState::Pending && !member.left);
    let asks = terms.approval && !rollout.restores && guards && !planned.is_empty();
    holds("it is not approved", !asks || rollout.approved.contains(&wave));
}

fn is_excused(model: &Model, rollout: &Rollout, name: &HostName) -> bool {
    let host = &model.hosts[name];
    let is_away = host.absent
        || host.presence == Some(Presence::Offline)
        || host.is_held()
        || host.is_unobservable()
        || (host.is_sick() && host.runs(&model.planned(&rollout.attempt, name).closure))
        || model.in_force().hosts[name].key.is_none();
    rollout.members[name].aside.is_some()
        || ((!model.has_slot(name) || model.soaks_for_ended_rollout(name))
            && (is_away || is_stranded(rollout, name)))
}

fn is_stranded(rollout: &Rollout, name: &HostName) -> bool {
    rollout.plan.edges.iter().filter(|edge| edge.gated == *name).any(|edge| {
        let gate = &rollout.members[&edge.gates];
        gate.failure.is_some()
            || gate.aside == Some(Aside::Failed)
            || is_stranded(rollout, &edge.gates)
    })
}

pub fn check_state(model: &Model, attempt: &Attempt, to: RolloutState, reason: &Reason) {
    let rollout = model.rollout(attempt);
    let has_flights = rollout.members.keys().any(|name| rollout.flies(name));
    let is_soaking = rollout.members.values().any(|member| member.state == HostState::Soaking);
    let is_listed = model.in_force().channels.contains_key(&attempt.id.channel);
    let is_sound = match to {
        RolloutState::Terminal => {
            rollout.passed as usize == rollout.plan.waves.len()
                && !has_flights
                && !has_excess(rollout)
        }
        RolloutState::Reverted => rollout.rolled_back && !has_flights,
        // A rollout whose hosts are only trying to download has changed nothing.
        RolloutState::Superseded => {
            !is_listed || !has_flights || !is_soaking || matches!(reason, Reason::Withdrawn { .. })
        }
        RolloutState::Active => rollout.plan.violations.iter().all(|found| !found.blocking),
        _ => true,
    };
    assert!(is_sound, "{attempt} must not be {to}");
}

pub fn check_failures(model: &Model) {
    for rollout in model.rollouts.iter().filter(|rollout| is_advancing(rollout)) {
        assert!(!has_excess(rollout), "{} goes on with too many failures", rollout.attempt);
    }
}

fn is_advancing(rollout: &Rollout) -> bool {
    matches!(rollout.state, RolloutState::Active | RolloutState::Converging) && !rollout.rolled_back
}

pub fn has_excess(rollout: &Rollout) -> bool {
    (0..rollout.plan.waves.len() as u32).any(|wave| {
        let hosts = rollout.plan.hosts.iter().filter(|host| host.wave == wave && !host.optional);
        let members = hosts.map(|host| &rollout.members[&host.name]);
        let failed = members
            .filter(|member| member.failure.is_some() && member.aside.is_none() && !member.left);
        failed.count() as u32 > rollout.plan.policy.max_failures
    })
}
