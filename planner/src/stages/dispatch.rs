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

/// A host whose agent lost its state in flight may be down, so it goes on before any other.
pub fn reclaim_slots(tick: &mut Tick) {
    let now = tick.now();
    for id in std::mem::take(&mut tick.interrupted) {
        tick.check_ledger();
        let (state, ledger) = tick.with_ledger();
        let Some(acting) = state.hosts[id].channel.and_then(|it| state.acting(it)) else {
            continue;
        };
        let gates = Gates::new(state, acting, now);
        let seat = state.seat_of(acting, id).filter(|seat| gates.is_due(state, *seat));
        if let Some((seat, Ok(order))) = seat.map(|seat| (seat, gates.check(state, ledger, seat))) {
            let (at, closure) = (Place::from(seat), seat.planned.closure.clone());
            tick.dispatch(at, order, closure);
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
                    waits.note(seat, wait, gates.skips(state, seat));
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
