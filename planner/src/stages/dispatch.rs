//! Dispatches every host that the gates let through: older rollouts first, then by wave and name.

use nixfleet_proto::{RolloutState, log::Reason};

use super::waits::Waits;
use crate::{
    fold::MemberKey,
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

/// Dispatches first the hosts whose agents lost their state in flight, as they may be down.
pub fn reclaim_slots(tick: &mut Tick) {
    let now = tick.now();
    for id in std::mem::take(&mut tick.interrupted) {
        tick.check_ledger();
        let (state, usage) = tick.with_ledger();
        let Some(acting) = state.hosts[id].channel.and_then(|it| state.acting(it)) else {
            continue;
        };
        let gates = Gates::new(state, acting, now);
        let member = state.member_of(acting, id).filter(|member| gates.is_due(state, *member));
        if let Some((member, Ok(order))) =
            member.map(|member| (member, gates.check(state, usage, member)))
        {
            let (at, closure) = (MemberKey::from(member), member.planned.closure.clone());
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
        let (state, usage) = tick.with_ledger();
        let member = state.member(&state[key], index);
        let wake = if !gates.is_due(state, member) {
            gates::reboot_due_at(member)
        } else {
            match gates.check(state, usage, member) {
                Ok(order) => {
                    gates.downloads.take(member, now);
                    let (at, closure) = (MemberKey::from(member), member.planned.closure.clone());
                    tick.dispatch(at, order, closure);
                    None
                }
                Err(wait) => {
                    let ends_at = Gates::ends_at(member, &wait);
                    waits.note(member, wait, gates.skips(state, member));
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
    let has_more = tick[key].members.iter().any(|status| status.is_pending() && !status.skipped);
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
