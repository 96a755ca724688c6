//! Sends the hosts of a rollout back.

use nixfleet_proto::{
    RolloutState, Signed,
    command::Command,
    log::{Decision, OrderKind, Reason},
};

use super::{flights, waits::Waits};
use crate::{
    fold::MemberKey,
    gates::revert::{self, Reverts},
    state::{MemberRef, RolloutKey},
    tick::Tick,
};

pub fn start(tick: &mut Tick, key: RolloutKey, reason: Reason, command: Option<Signed<Command>>) {
    // No probe saw the operator's reason, so quarantine the closure or it would ship again.
    let is_new = |member: &MemberRef| {
        let changes = if member.status.origin.is_some() {
            member.is_changed()
        } else {
            !member.runs_target()
        };
        changes && !tick.has_closure_of_last_good(*member)
    };
    let members = tick.members(&tick[key]).filter(|member| command.is_some() && is_new(member));
    let quarantined = members.map(|member| member.host.name.clone()).collect();
    tick.decide(Decision::RollBack { rollout: tick[key].attempt.clone(), command, quarantined });
    tick.set_state(key, RolloutState::Converging, reason);
}

/// A rollback ends when no host is going back and none is able to. The others go on their return.
pub fn finish(tick: &mut Tick) {
    for key in tick.live_rollouts() {
        let rollout = &tick[key];
        if rollout.is_reverting() && Reverts::new(tick, rollout).are_over() {
            let missing = tick.members(rollout).filter(|member| revert::is_missing(tick, *member));
            let missing = missing.map(|member| &member.host.name).collect();
            let reason = Reason::RolledBack { after: Box::new(rollout.reason.clone()), missing };
            tick.set_state(key, RolloutState::Reverted, reason);
        }
    }
}

pub fn dispatch_reverts(tick: &mut Tick) {
    for key in tick.serving() {
        if tick[key].is_reverting() {
            tick.check_ledger();
            revert_rollout(tick, key);
        } else {
            revert_alone(tick, key);
        }
    }
}

fn revert_alone(tick: &mut Tick, key: RolloutKey) {
    let rollout = &tick[key];
    let members = match rollout.state {
        RolloutState::Cancelled => (0..rollout.members.len()).collect(),
        _ => rollout.layout.optional.clone(),
    };
    let deadline = flights::revert_deadline(rollout.policy(), tick.now());
    for index in members {
        let member = tick.member(&tick[key], index);
        if let Some(to) = revert::alone(tick, member).cloned() {
            tick.dispatch(member.into(), OrderKind::Revert { deadline }, to);
        }
    }
}

fn revert_rollout(tick: &mut Tick, key: RolloutKey) {
    let deadline = flights::revert_deadline(tick[key].policy(), tick.now());
    let layout = tick[key].layout.clone();
    let reverts = Reverts::new(tick, &tick[key]);
    let mut waits = Waits::default();
    // Urgent reverts come first, as the others must count them in their budgets.
    let members = layout.waves.iter().rev().flatten();
    let (urgent, healthy): (Vec<usize>, Vec<usize>) =
        members.partition(|index| revert::goes_first(tick.member(&tick[key], **index)));
    for index in urgent.into_iter().chain(healthy) {
        let (state, usage) = tick.with_ledger();
        let member = state.member(&state[key], index);
        if !Reverts::is_due(state, member) {
            continue;
        }
        match reverts.check(state, usage, member) {
            Ok(to) => {
                let at = MemberKey::from(member);
                tick.dispatch(at, OrderKind::Revert { deadline }, to);
            }
            Err(wait) => waits.note(member, wait, false),
        }
    }
    waits.log(tick, key);
}
