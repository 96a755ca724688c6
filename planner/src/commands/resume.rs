//! `rollout resume`.

use nixfleet_proto::{
    HostName, RolloutId, RolloutState,
    log::{Aside, Cause, Decision, Failure, Names, Reason, Step},
};

use super::{Outcome, Request, find};
use crate::{
    fold::Place,
    gates::quarantine,
    stages::opening,
    state::{RolloutKey, Seat},
    tick::Tick,
};

pub fn resume(tick: &mut Tick, request: &Request, id: &RolloutId, skip_failed: bool) -> Outcome {
    let rollout = find(tick, id)?;
    let (key, channel, state) = (rollout.key, rollout.channel, rollout.state);
    let is_acting = tick[channel].acting == Some(key) && tick[channel].listed;
    let is_latest = is_acting && tick[channel].latest == Some(key);
    // To end a pause, or to retry a failure, is not to ask for what an operator has rolled back.
    let is_held_back = |seat: Seat| matches!(seat.member.failure, Some(Failure::RolledBack(_)));
    let lifts_rollback = state != RolloutState::Halted || tick.seats(rollout).any(is_held_back);
    let has_failed = |seat: &Seat| {
        let is_rolled_back = lifts_rollback && quarantine::rolled_back_in(*seat).is_some();
        !seat.member.left
            && (seat.member.failure.is_some() || quarantine::holds(*seat) || is_rolled_back)
    };
    let failed: Vec<_> = tick.seats(rollout).filter(has_failed).map(|seat| seat.index).collect();

    let (key, done) = match state {
        RolloutState::Reverted | RolloutState::Cancelled if is_latest => {
            let key = opening::open(tick, channel, id, None, false);
            (key, format!("{id} starts again as attempt {}", tick[key].attempt.number))
        }
        RolloutState::Halted => {
            tick.set_state(key, RolloutState::Active, Reason::Resumed { by: request.by.clone() });
            (key, format!("{id} is resumed"))
        }
        _ if is_acting && rollout.is_delivering() && !failed.is_empty() => {
            (key, format!("{id} goes on"))
        }
        _ if state.is_live() && rollout.rollback.is_some() => {
            return Err(format!("{id} is being rolled back; resume it once that has ended"));
        }
        _ if is_acting && rollout.is_delivering() => {
            return Err(format!(
                "{id} is {state} and has no failed host, so there is nothing to resume"
            ));
        }
        _ => return Err(format!("{id} has ended as {state}; push a new ref in its place")),
    };

    let hosts: Vec<_> =
        failed.iter().map(|index| tick.seat(&tick[key], *index).host.name.clone()).collect();
    let names: Names = hosts.iter().collect();
    Ok(match skip_failed {
        _ if failed.is_empty() => done,
        true => {
            set_aside(tick, key, hosts, Some(Aside::Failed));
            format!("{done}; left out: {names}")
        }
        false => {
            retry(tick, key, &failed);
            format!("{done}; tried again: {names}")
        }
    })
}

fn set_aside(tick: &mut Tick, key: RolloutKey, hosts: Vec<HostName>, aside: Option<Aside>) {
    let rollout = tick[key].attempt.clone();
    tick.decide_for(hosts, |hosts| Decision::SetAside { rollout, hosts, aside });
}

fn retry(tick: &mut Tick, key: RolloutKey, failed: &[usize]) {
    let names = |tick: &Tick, is_one: fn(Seat) -> bool| -> Vec<_> {
        let seats = failed.iter().map(|index| tick.seat(&tick[key], *index));
        seats.filter(|seat| is_one(*seat)).map(|seat| seat.host.name.clone()).collect()
    };
    let rollout = tick[key].attempt.clone();
    let lift = |rolled_back| {
        let rollout = rollout.clone();
        move |hosts| Decision::Lift { rollout, hosts, rolled_back }
    };
    tick.decide_for(names(tick, quarantine::holds), lift(false));
    tick.decide_for(names(tick, |seat| quarantine::rolled_back_in(seat).is_some()), lift(true));
    let left_out = names(tick, |seat| seat.member.aside == Some(Aside::Failed));
    set_aside(tick, key, left_out, None);

    for &index in failed {
        let seat = tick.seat(&tick[key], index);
        let (at, wave, step) = (Place::from(seat), seat.planned.wave, seat.member.step);
        if seat.member.failure.is_some() {
            // One that is still going back keeps its slot until it is there.
            let step = if step.is_in_flight() { step } else { Step::Pending };
            tick.move_host(at, step, None, Cause::Retry);
        }
        if tick[key].state.is_live() && wave < tick[key].passed {
            tick.decide(Decision::Rewind { rollout: tick[key].attempt.clone(), wave });
        }
    }
}
