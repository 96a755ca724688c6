//! `rollout approve`: for a wave that asks for it, or for a ref that a channel edge holds.

use nixfleet_proto::{RolloutId, log::Decision};

use super::{Outcome, find};
use crate::{
    gates::{approval, channel_edge},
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
