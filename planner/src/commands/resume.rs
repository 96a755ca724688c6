//! `rollout resume`.

use nixfleet_proto::{
    HostName, RolloutId, RolloutState,
    log::{Aside, Cause, Decision, Failure, Names, Reason, Step},
};

use super::{Outcome, Request, find};
use crate::{
    fold::MemberKey,
    gates::quarantine,
    stages::opening,
    state::{MemberRef, RolloutKey},
    tick::Tick,
};

pub fn resume(tick: &mut Tick, request: &Request, id: &RolloutId, skip_failed: bool) -> Outcome {
    let rollout = find(tick, id)?;
    let (key, channel, state) = (rollout.key, rollout.channel, rollout.state);
    let is_acting = tick[channel].acting == Some(key) && tick[channel].listed;
    let is_latest = is_acting && tick[channel].latest == Some(key);
    // Resuming after a pause or a failure must not lift an operator's rollback quarantine.
    let is_held_back =
        |member: MemberRef| matches!(member.status.failure, Some(Failure::RolledBack(_)));
    let lifts_rollback = state != RolloutState::Halted || tick.members(rollout).any(is_held_back);
    let has_failed = |member: &MemberRef| {
        let is_rolled_back = lifts_rollback && quarantine::rolled_back_in(*member).is_some();
        !member.status.left
            && (member.status.failure.is_some() || quarantine::holds(*member) || is_rolled_back)
    };
    let failed: Vec<_> =
        tick.members(rollout).filter(has_failed).map(|member| member.index).collect();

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
        failed.iter().map(|index| tick.member(&tick[key], *index).host.name.clone()).collect();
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
    let names = |tick: &Tick, is_one: fn(MemberRef) -> bool| -> Vec<_> {
        let members = failed.iter().map(|index| tick.member(&tick[key], *index));
        members.filter(|member| is_one(*member)).map(|member| member.host.name.clone()).collect()
    };
    let rollout = tick[key].attempt.clone();
    let lift = |rolled_back| {
        let rollout = rollout.clone();
        move |hosts| Decision::Lift { rollout, hosts, rolled_back }
    };
    tick.decide_for(names(tick, quarantine::holds), lift(false));
    tick.decide_for(names(tick, |member| quarantine::rolled_back_in(member).is_some()), lift(true));
    let left_out = names(tick, |member| member.status.aside == Some(Aside::Failed));
    set_aside(tick, key, left_out, None);

    for &index in failed {
        let member = tick.member(&tick[key], index);
        let (at, wave, step) = (MemberKey::from(member), member.planned.wave, member.status.step);
        if member.status.failure.is_some() {
            // A host that is still reverting keeps its slot until it has finished.
            let step = if step.is_in_flight() { step } else { Step::Pending };
            tick.move_host(at, step, None, Cause::Retry);
        }
        if tick[key].state.is_live() && wave < tick[key].passed {
            tick.decide(Decision::Rewind { rollout: tick[key].attempt.clone(), wave });
        }
    }
}
