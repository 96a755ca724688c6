//! A channel takes only releases that every channel before it has passed.

use nixfleet_proto::{RolloutId, RolloutState, log::QueueWait};

use crate::{
    State,
    state::{ChannelId, Offer, ReleaseSet, Rollout},
};

pub fn check(state: &State, channel: ChannelId, offer: &Offer) -> Result<(), QueueWait> {
    if offer.waived {
        return Ok(());
    }
    let mut order = state.channel_order();
    order.retain(|earlier| state[channel].predecessors.contains(earlier));
    if let Some(stopped) = order.iter().find_map(|earlier| stopped(state, *earlier)) {
        return Err(QueueWait::EdgeStopped(stopped.attempt.id.clone()));
    }
    let mut tried = offer.signing.releases.clone();
    for earlier in order {
        let passed = tried.within(passed(state, earlier));
        if passed.is_empty() {
            return Err(QueueWait::Edge(awaited(state, earlier, &tried, offer)));
        }
        tried = passed;
    }
    Ok(())
}

/// Whether the channels before this one have passed one of the offer's releases, or may yet.
pub fn may_clear(state: &State, channel: ChannelId, offer: &Offer) -> bool {
    let mut possible = offer.signing.releases.clone();
    for &earlier in &state[channel].predecessors {
        let live = state.live(earlier).map(|live| &live.signing.releases);
        let queued = state[earlier].queue.iter().map(|offer| &offer.signing.releases);
        possible = possible.within(passed(state, earlier).chain(live).chain(queued));
    }
    !possible.is_empty()
}

/// Whether a channel that shares a successor with this one is trying one of the offer's releases.
///
/// The successor needs a release that both have passed. Under steady pushes, two channels that
/// each took the newest might never agree on one, so a channel in good health joins its peer.
pub fn is_tried_by_a_peer(state: &State, channel: ChannelId, offer: &Offer) -> bool {
    let successors = state.channels.iter().filter(|later| later.predecessors.contains(&channel));
    let peers = successors.flat_map(|later| &later.predecessors).filter(|peer| {
        **peer != channel
            && !state[channel].predecessors.contains(peer)
            && !state[**peer].predecessors.contains(&channel)
    });
    let mut trying = peers.filter_map(|peer| state.live(*peer)).filter(|live| live.is_advancing());
    trying.any(|live| live.signing.releases.meets(&offer.signing.releases))
        && stopped(state, channel).is_none()
}

fn passed(state: &State, channel: ChannelId) -> impl Iterator<Item = &ReleaseSet> {
    state[channel].succeeded.iter().map(|key| &state[*key].signing.releases)
}

/// The stopped or failed rollout that blocks later channels until another one succeeds.
fn stopped(state: &State, channel: ChannelId) -> Option<&Rollout> {
    if let Some(live) = state.live(channel).filter(|live| !live.is_advancing()) {
        return Some(live);
    }
    let last = state[channel].ended.map(|key| &state[key]);
    last.filter(|last| last.state != RolloutState::Terminal)
}

/// The rollout of the `earlier` channel that would pass one of `releases`.
fn awaited(state: &State, earlier: ChannelId, releases: &ReleaseSet, offer: &Offer) -> RolloutId {
    let acting = state.acting(earlier).map(|acting| (&acting.attempt.id, &acting.signing));
    let queued = state[earlier].queue.iter().map(|queued| (&queued.plan.id, &queued.signing));
    let candidates: Vec<_> = acting.into_iter().chain(queued).collect();
    let found = candidates.iter().find(|(_, signing)| signing.releases.meets(releases));
    found.or(candidates.last()).map_or_else(
        || RolloutId { channel: state[earlier].name.clone(), ..offer.plan.id.clone() },
        |(id, _)| (*id).clone(),
    )
}
