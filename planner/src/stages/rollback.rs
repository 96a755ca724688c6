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
    state::RolloutKey,
    tick::Tick,
};

pub fn start(tick: &mut Tick, key: RolloutKey, reason: Reason, command: Option<Signed<Command>>) {
    tick.decide(Decision::RollBack { rollout: tick[key].attempt.clone(), command });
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
        members.partition(|index| revert::is_urgent(tick.seat(&tick[key], **index)));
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
