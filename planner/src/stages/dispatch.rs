//! Dispatches every host that the gates let through: older rollouts first, then by wave and name.

use nixfleet_proto::{RolloutState, log::Reason};

use super::waits::Waits;
use crate::{
    fold::Place,
    gates::{self, Gates},
    state::RolloutKey,
    tick::Tick,
};

pub fn dispatch_hosts(tick: &mut Tick) {
    tick.check_ledger();
    for key in tick.serving() {
        if tick[key].is_delivering() {
            dispatch_rollout(tick, key);
            note_convergence(tick, key);
        }
    }
}

fn dispatch_rollout(tick: &mut Tick, key: RolloutKey) {
    let now = tick.now();
    let layout = tick[key].layout.clone();
    let mut gates = Gates::new(tick, &tick[key], now);
    let mut waits = Waits::default();
    for &index in layout.waves.iter().flatten() {
        let (state, ledger) = tick.with_ledger();
        let seat = state.seat(&state[key], index);
        let wake = if !gates.is_due(state, seat) {
            gates::reboot_due_at(seat)
        } else {
            match gates.check(state, ledger, seat) {
                Ok(order) => {
                    gates.downloads.take(seat, now);
                    let (at, closure) = (Place::from(seat), seat.planned.closure.clone());
                    tick.dispatch(at, order, closure);
                    None
                }
                Err(wait) => {
                    let ends_at = Gates::ends_at(seat, &wait);
                    waits.note(seat, wait, gates.skips(seat));
                    ends_at
                }
            }
        };
        if wake.is_some() {
            tick.wake_at(wake);
        }
    }
    waits.log(tick, key);
    tick.wake_at(gates.windows.next_closing());
    tick.wake_at([tick[key].signing.fresh_until]);
}

fn note_convergence(tick: &mut Tick, key: RolloutKey) {
    let has_more = tick[key].members.iter().any(|member| member.is_pending() && !member.skipped);
    match (tick[key].state, has_more) {
        (RolloutState::Active, false) => {
            tick.set_state(key, RolloutState::Converging, Reason::AllDispatched);
        }
        (RolloutState::Converging, true) => {
            tick.set_state(key, RolloutState::Active, Reason::HostsLeft);
        }
        _ => {}
    }
}
