//! `rollout pause` and `rollout cancel`. Both let the hosts in flight finish.

use nixfleet_proto::{RolloutId, RolloutState, log::Reason};

use super::{Outcome, Request, find};
use crate::{state::Rollout, tick::Tick};

pub fn pause(tick: &mut Tick, request: &Request, id: &RolloutId) -> Outcome {
    let rollout = find(tick, id)?;
    if !rollout.state.is_live() {
        return Err(format!("{id} has ended as {}, so there is nothing to pause", rollout.state));
    }
    if rollout.is_paused() {
        return Err(format!("{id} is already {}", rollout.reason));
    }
    if rollout.rollback.is_some() {
        return Err(format!(
            "{id} is being rolled back; `nixfleet rollout cancel {id}` stops that"
        ));
    }
    let (key, flights) = (rollout.key, flights(rollout));
    let reason = Reason::Paused { by: request.by.clone(), reason: request.command.reason.clone() };
    tick.set_state(key, RolloutState::Halted, reason);
    Ok(format!("{id} is paused{flights}"))
}

pub fn cancel(tick: &mut Tick, request: &Request, id: &RolloutId) -> Outcome {
    let rollout = find(tick, id)?;
    if !rollout.state.is_live() {
        return Err(format!("{id} has ended as {}, so there is nothing to cancel", rollout.state));
    }
    let (key, flights) = (rollout.key, flights(rollout));
    let reason =
        Reason::Cancelled { by: request.by.clone(), reason: request.command.reason.clone() };
    tick.set_state(key, RolloutState::Cancelled, reason);
    Ok(format!("{id} is cancelled{flights}"))
}

fn flights(rollout: &Rollout) -> String {
    match rollout.members.iter().filter(|status| status.step.is_in_flight()).count() {
        0 => String::new(),
        1 => "; 1 host in flight will finish".into(),
        count => format!("; {count} hosts in flight will finish"),
    }
}
