//! Opens a channel's next rollout, once the live one has ended or may be superseded.

use nixfleet_proto::{
    Digest, RolloutId, RolloutState,
    log::{Decision, Reason},
};

use super::queue;
use crate::{
    gates::{channel_edge, compliance, replacement},
    state::{ChannelId, RolloutKey},
    tick::Tick,
};

pub fn open_queued(tick: &mut Tick) {
    // Later channels go first, so that they take what an earlier one has just passed whatever
    // becomes of its next rollout.
    for channel in tick.channel_order().into_iter().rev() {
        match tick.live(channel).map(|live| live.key) {
            Some(key) if !tick[channel].listed => {
                tick.set_state(key, RolloutState::Superseded, Reason::ChannelRemoved);
            }
            _ if tick[channel].listed => open_next(tick, channel),
            _ => {}
        }
    }
    for channel in tick.channel_order() {
        queue::trim(tick, channel);
    }
}

fn open_next(tick: &mut Tick, channel: ChannelId) {
    let now = tick.now();
    let ready = || queue::ready(tick, channel, now);
    let with_peer = ready().rfind(|offer| channel_edge::is_tried_by_a_peer(tick, channel, offer));
    let live = tick.live(channel);
    // A ref that restores the last good release skips the channel edges, which that release has
    // passed before. It does not replace a rollback, which gets there sooner.
    let withdrawal = tick[channel].queue.last().filter(|offer| {
        live.is_some_and(|live| live.rollback.is_none())
            && offer.signing.is_fresh(now)
            && replacement::restores_last_good(tick, channel, offer)
    });
    let offer = withdrawal.or(with_peer).or_else(|| ready().next_back());
    let Some(offer) = offer.cloned() else { return };
    if withdrawal.is_none() && live.is_some_and(|live| !replacement::gives_way(tick, live, now)) {
        return;
    }
    let restores = replacement::restores_last_good(tick, channel, &offer);
    let by = offer.plan.id.clone();
    let ending = if restores { Reason::Withdrawn { by } } else { Reason::Superseded { by } };
    let reason = Reason::Superseded { by: offer.plan.id.clone() };
    // A ref that the static gate blocks does not supersede the live rollout.
    if let Some(key) = live.map(|live| live.key).filter(|_| compliance::check(&offer.plan).is_ok())
    {
        tick.set_state(key, RolloutState::Superseded, ending);
    }
    let signed_at = offer.signing.signed_at;
    queue::drop_offers(tick, channel, reason, |_, older| older.signing.signed_at < signed_at);
    open(tick, channel, &offer.plan.id, Some(offer.signing.release), restores);
}

/// Opens the queued ref of `release` or, with none, the channel's stopped rollout once more.
pub fn open(
    tick: &mut Tick,
    channel: ChannelId,
    id: &RolloutId,
    release: Option<Digest>,
    restores: bool,
) -> RolloutKey {
    let unfinished = tick.acting(channel).filter(|last| {
        release.is_none()
            || last.state == RolloutState::Superseded
            || last.rollback.is_some()
            || last.discredited
    });
    let inherits = unfinished.map(|last| last.attempt.clone());
    let key = tick.next_key();
    tick.decide(Decision::Open { rollout: tick.next_attempt(id), release, inherits, restores });
    match compliance::check(tick[key].plan()) {
        Ok(reason) => tick.set_state(key, RolloutState::Active, reason),
        Err(reason) => tick.set_state(key, RolloutState::Failed, reason),
    }
    key
}
