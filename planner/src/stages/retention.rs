//! Prunes rollouts that ended long ago down to their summaries.

use std::collections::BTreeSet;

use nixfleet_proto::{RolloutState, log::Decision, time::after};

use crate::tick::Tick;

const KEPT_SECONDS: i64 = 90 * 86400;

pub fn prune(tick: &mut Tick) {
    let ended = tick.rollouts().filter(|rollout| rollout.state != RolloutState::Pruned);
    let expiries =
        ended.filter_map(|ended| Some((ended.key, after(ended.ended_at?, KEPT_SECONDS))));
    let (expired, kept): (Vec<_>, Vec<_>) = expiries.partition(|(_, at)| *at <= tick.now());
    tick.wake_at(kept.into_iter().map(|(_, at)| at));
    if expired.is_empty() {
        return;
    }

    let mut in_use = BTreeSet::new();
    for channel in &tick.channels {
        in_use.extend([channel.latest, channel.acting, channel.ended].into_iter().flatten());
        // The one before the last is where a rollback of the last goes.
        in_use.extend(channel.succeeded.iter().rev().take(2));
    }
    for host in tick.hosts.listed() {
        let unfinished =
            host.order.iter().filter(|order| order.open || host.has_slot() || host.staged);
        in_use.extend(unfinished.map(|order| order.rollout));
    }
    for (key, _) in expired.into_iter().filter(|(key, _)| !in_use.contains(key)) {
        tick.decide(Decision::Prune { rollout: tick[key].attempt.clone(), from: tick[key].state });
    }
}
