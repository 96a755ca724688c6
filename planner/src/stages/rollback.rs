//! Sends the hosts of a rollout back.

use nixfleet_proto::{
    RolloutState, Signed,
    command::Command,
    log::{Decision, OrderKind, Reason},
};

use super::{flights, waits::Waits};
use crate::{
    fold::Place,
    gates::revert::{self, Reverts},
    state::{RolloutKey, Seat},
    tick::Tick,
};

pub fn start(tick: &mut Tick, key: RolloutKey, reason: Reason, command: Option<Signed<Command>>) {
    // No probe has seen what an operator has, so only a quarantine keeps it from shipping again.
    let is_new = |seat: &Seat| {
        let changes =
            if seat.member.origin.is_some() { seat.is_changed() } else { !seat.runs_target() };
        changes && !tick.has_closure_of_last_good(*seat)
    };
    let seats = tick.seats(&tick[key]).filter(|seat| command.is_some() && is_new(seat));
    let quarantined = seats.map(|seat| seat.host.name.clone()).collect();
    tick.decide(Decision::RollBack { rollout: tick[key].attempt.clone(), command, quarantined });
    tick.set_state(key, RolloutState::Converging, reason);
}

/// A rollback ends when no host is going back and none is able to. The others go on their return.
pub fn finish(tick: &mut Tick) {
    for key in tick.live_rollouts() {
        let rollout = &tick[key];
        if rollout.is_reverting() && Reverts::new(tick, rollout).are_over() {
            let missing = tick.seats(rollout).filter(|seat| revert::is_missing(tick, *seat));
            let missing = missing.map(|seat| &seat.host.name).collect();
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
        let seat = tick.seat(&tick[key], index);
        if let Some(to) = revert::alone(tick, seat).cloned() {
            tick.dispatch(seat.into(), OrderKind::Revert { deadline }, to);
        }
    }
}

fn revert_rollout(tick: &mut Tick, key: RolloutKey) {
    let deadline = flights::revert_deadline(tick[key].policy(), tick.now());
    let layout = tick[key].layout.clone();
    let reverts = Reverts::new(tick, &tick[key]);
    let mut waits = Waits::default();
    // Those that go at once come first, as the others must count them in their budgets.
    let members = layout.waves.iter().rev().flatten();
    let (urgent, healthy): (Vec<usize>, Vec<usize>) =
        members.partition(|index| revert::goes_first(tick.seat(&tick[key], **index)));
    for index in urgent.into_iter().chain(healthy) {
        let (state, ledger) = tick.with_ledger();
        let seat = state.seat(&state[key], index);
        if !Reverts::is_due(state, seat) {
            continue;
        }
        match reverts.check(state, ledger, seat) {
            Ok(to) => {
                let at = Place::from(seat);
                tick.dispatch(at, OrderKind::Revert { deadline }, to);
            }
            Err(wait) => waits.note(seat, wait, false),
        }
    }
    waits.log(tick, key);
}
