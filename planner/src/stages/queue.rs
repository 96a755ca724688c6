//! Queues the new plans of a release, and drops those that will never open.

use nixfleet_proto::{
    RolloutState,
    log::{Decision, Fact, QueueWait, Reason},
    plan::{ChannelPlan, Release},
    time::Timestamp,
};

use crate::{
    Releases, State,
    gates::channel_edge,
    state::{Aliases, ChannelId, Offer},
    tick::Tick,
};

pub fn take_releases(tick: &mut Tick, facts: &[Fact], releases: &Releases) {
    for fact in facts {
        if let Fact::Release(digest) = fact {
            take_release(tick, &releases[digest]);
        }
    }
}

fn take_release(tick: &mut Tick, release: &Release) {
    for channel in tick.channel_order() {
        let Some(part) = release.channels.get(&tick[channel].name) else { continue };
        // An identical plan counts as new if machines have swapped names since.
        let is_same = |plan: &ChannelPlan, aliases: &Aliases| {
            plan.id == part.plan.id
                && plan.hash == part.plan.hash
                && plan.hosts.iter().all(|host| *aliases.current(&host.name) == host.name)
        };
        let latest = tick[channel].latest.map(|key| &tick[key]);
        let was_rolled = latest.is_some_and(|latest| {
            is_same(latest.plan(), &latest.aliases) && latest.state != RolloutState::Superseded
        });
        let is_queued =
            tick[channel].queue.last().is_some_and(|offer| is_same(&offer.plan, &offer.aliases));

        let (id, release) = (part.plan.id.clone(), release.digest);
        if was_rolled && !is_queued {
            drop_offers(tick, channel, Reason::Superseded { by: id.clone() }, |_, _| true);
        }
        tick.decide(match was_rolled || is_queued {
            true => Decision::Renew { id, release },
            false => Decision::Queue { id, release },
        });
    }
}

/// Keeps the newest queued ref, and the older ones that a channel edge may yet let through.
pub fn trim(tick: &mut Tick, channel: ChannelId) {
    let Some(newest) = tick[channel].queue.last() else { return };
    if !tick[channel].listed {
        return drop_offers(tick, channel, Reason::ChannelRemoved, |_, _| true);
    }
    let reason = Reason::Superseded { by: newest.plan.id.clone() };
    let (newest, now) = (newest.signing.signed_at, tick.now());
    let newest_ready = ready(tick, channel, now).next_back().map(|offer| offer.signing.signed_at);
    drop_offers(tick, channel, reason, |state, offer| {
        let is_overtaken = Some(offer.signing.signed_at) < newest_ready
            && !channel_edge::is_tried_by_a_peer(state, channel, offer);
        let has_a_chance = offer.signing.is_fresh(now)
            && (offer.waived || channel_edge::may_clear(state, channel, offer));
        offer.signing.signed_at < newest && (is_overtaken || !has_a_chance)
    });
    tick.wake_at(
        tick[channel].queue.iter().map(|offer| offer.signing.fresh_until).collect::<Vec<_>>(),
    );
}

/// The queued refs that wait for nothing but the channel's live rollout, oldest first.
pub fn ready(
    state: &State,
    channel: ChannelId,
    now: Timestamp,
) -> impl DoubleEndedIterator<Item = &Offer> {
    state[channel].queue.iter().filter(move |offer| check(state, channel, offer, now).is_ok())
}

fn check(
    state: &State,
    channel: ChannelId,
    offer: &Offer,
    now: Timestamp,
) -> Result<(), QueueWait> {
    channel_edge::check(state, channel, offer)?;
    if offer.signing.is_fresh(now) { Ok(()) } else { Err(QueueWait::Stale) }
}

pub fn drop_offers(
    tick: &mut Tick,
    channel: ChannelId,
    reason: Reason,
    is_dropped: impl Fn(&State, &Offer) -> bool,
) {
    for offer in tick[channel].queue.clone() {
        if is_dropped(tick, &offer) {
            let (rollout, release) = (tick.next_attempt(&offer.plan.id), offer.signing.release);
            tick.decide(Decision::Drop { rollout, release, reason: reason.clone() });
        }
    }
}

/// Logs why each queued ref waits, when that changes.
pub fn explain_waits(tick: &mut Tick) {
    for channel in tick.channel_order() {
        for offer in tick[channel].queue.clone() {
            let behind = tick.live(channel).map(|live| QueueWait::Behind(live.attempt.id.clone()));
            let wait = check(tick, channel, &offer, tick.now()).err().or(behind);
            if let Some(wait) = wait.filter(|wait| offer.wait.as_ref() != Some(wait)) {
                let (id, release) = (offer.plan.id.clone(), offer.signing.release);
                tick.decide(Decision::Delay { id, release, wait });
            }
        }
    }
}
