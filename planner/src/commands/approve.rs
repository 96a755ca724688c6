//! `rollout approve`, for a wave that asks for it or a ref that a channel edge holds, and
//! `rollout allow-old-agents`.

use nixfleet_proto::{
    RolloutId,
    log::{Decision, Names},
};

use super::{Outcome, find};
use crate::{
    gates::{approval, capability, channel_edge},
    tick::Tick,
};

pub fn approve(tick: &mut Tick, id: &RolloutId) -> Outcome {
    if let Some(rollout) = tick.rollout(id).filter(|rollout| approval::is_awaited(rollout)) {
        let (rollout, wave) = (rollout.attempt.clone(), rollout.passed);
        tick.decide(Decision::Approve { rollout, wave });
        return Ok(format!("wave {wave} of {id} is approved"));
    }
    if let Some(channel) = tick.channel_id(&id.channel)
        && let Some(offer) = tick[channel].queue.iter().rfind(|offer| offer.plan.id == *id)
    {
        if channel_edge::check(tick, channel, offer).is_ok() {
            return Err(format!("{id} is queued, but no channel edge holds it"));
        }
        tick.decide(Decision::Waive { id: id.clone(), release: offer.signing.release });
        return Ok(format!("{id} may open without waiting for the channels before it"));
    }
    Err(format!("{id} is {}, and no wave of it waits for approval", find(tick, id)?.state))
}

pub fn allow_old_agents(tick: &mut Tick, id: &RolloutId) -> Outcome {
    let rollout = find(tick, id)?;
    if !rollout.state.is_live() && !tick.serving().contains(&rollout.key) {
        return Err(format!("{id} has ended as {}, and no host follows it", rollout.state));
    }
    let members = tick.members(rollout).filter(|member| member.status.is_pending());
    let held = members.filter(|member| capability::check(*member).is_err());
    let names: Names = held.map(|member| &member.host.name).collect();
    if names.count == 0 {
        return Err(format!("no host of {id} is held back by the age of its agent"));
    }
    tick.decide(Decision::AllowOldAgents { rollout: rollout.attempt.clone() });
    Ok(format!("{id} may go to {names}, though an old agent ignores the settings it does not know"))
}
