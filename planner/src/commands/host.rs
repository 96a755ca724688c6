//! `host hold`, `host unhold` and `host skip`.

use nixfleet_proto::{
    HostName,
    log::{Aside, Cause, Decision, Hold, Step},
    report::Health,
};

use super::{Outcome, Request};
use crate::{
    State,
    state::{HostId, MemberRef},
    tick::Tick,
};

pub fn hold(tick: &mut Tick, request: &Request, name: &HostName) -> Outcome {
    let host = &tick.hosts[find(tick, name)?];
    if let Some(hold) = &host.hold {
        return Err(format!("{name} is already held by {}", hold.by));
    }
    let remark = if host.in_flight { "; the change that it is in will finish" } else { "" };
    let hold = Hold { by: request.by.clone(), reason: request.command.reason.clone() };
    tick.decide(Decision::Hold { host: name.clone(), hold: Some(hold) });
    Ok(format!("{name} is held{remark}"))
}

/// It also takes back a `host skip` that left the host out of a rollout.
pub fn unhold(tick: &mut Tick, name: &HostName) -> Outcome {
    let id = find(tick, name)?;
    let skipped = current(tick, id).filter(|member| member.status.aside == Some(Aside::Skipped));
    let skipped = skipped.map(|member| member.rollout.attempt.clone());
    let (is_held, by_owner) = (tick.hosts[id].hold.is_some(), tick.hosts[id].is_held_by_owner());
    let owner = "its owner holds it: remove the file `hold` from its agent's state folder";
    if !is_held && skipped.is_none() {
        return Err(match by_owner {
            true => format!("no operator holds {name}; {owner}"),
            false => format!("{name} is not held"),
        });
    }
    if is_held {
        tick.decide(Decision::Hold { host: name.clone(), hold: None });
    }
    if let Some(rollout) = skipped {
        tick.decide(Decision::SetAside { rollout, hosts: vec![name.clone()], aside: None });
    }
    Ok(match by_owner {
        true => format!("no operator holds {name} now, but {owner}"),
        false => format!("{name} takes part in rollouts again"),
    })
}

pub fn skip(tick: &mut Tick, name: &HostName) -> Outcome {
    let removed = tick.hosts.id(name).and_then(|id| tick.ordered_member(id));
    if let Some(member) =
        removed.filter(|member| member.host.channel.is_none() && member.host.in_flight)
    {
        tick.move_host(member.into(), Step::Pending, None, Cause::Removed);
        return Ok(format!("{name} no longer takes a slot"));
    }
    let id = find(tick, name)?;
    let host = &tick.hosts[id];
    if host.in_flight {
        return Err(format!(
            "{name} is in flight; it can be skipped once it has finished or missed its deadline"
        ));
    }
    if !host.is_online() {
        if host.absent && !host.silent && !host.is_tasked() && !host.revert_failed {
            return Err(format!("{name} is already skipped until it is back"));
        }
        tick.decide(Decision::GiveUp { host: name.clone(), absent: true });
        return Ok(format!("nothing waits for {name} until it is back; then it catches up"));
    }

    if host.is_down_after_revert() {
        tick.decide(Decision::GiveUp { host: name.clone(), absent: false });
        return Ok(format!("the failed revert of {name} no longer holds other hosts back"));
    }
    let is_awaited = |member: &MemberRef| {
        let is_believed = !tick.shares_key(host) && !host.is_unobservable();
        let is_done = member.status.step == Step::Converged
            && *host.health() == Health::Passing
            && is_believed;
        member.status.aside != Some(Aside::Skipped) && (!is_done || member.rollout.is_reverting())
    };
    let rollout = current(tick, id).filter(is_awaited).map(|member| member.rollout.attempt.clone());
    let was_silent =
        host.silent || tick.runs.assigned(name).iter().any(|assigned_task| assigned_task.lost);
    if was_silent {
        tick.decide(Decision::GiveUp { host: name.clone(), absent: false });
    }
    match rollout {
        Some(rollout) => {
            let done =
                format!("{name} is left out of {}; `host unhold` takes it back in", rollout.id);
            let (hosts, aside) = (vec![name.clone()], Some(Aside::Skipped));
            tick.decide(Decision::SetAside { rollout, hosts, aside });
            Ok(done)
        }
        None if was_silent => Ok(format!("{name} no longer takes a slot")),
        None => {
            Err(format!("nothing waits for {name}; `host hold` keeps it out of later rollouts"))
        }
    }
}

pub(super) fn find(state: &State, name: &HostName) -> Result<HostId, String> {
    let listed = state.hosts.id(name).filter(|id| state.hosts[*id].channel.is_some());
    listed.ok_or_else(|| format!("the fleet has no host {name}; see `nixfleet host list`"))
}

/// The host as a member of the rollout that its channel follows.
fn current(state: &State, id: HostId) -> Option<MemberRef<'_>> {
    state
        .member_of(state.acting(state.hosts[id].channel?)?, id)
        .filter(|member| !member.status.left)
}
