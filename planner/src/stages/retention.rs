//! Keeps the state bounded: prunes ended rollouts down to their summaries, and forgets the oldest
//! summaries and the hosts that nothing names any more.

use std::collections::BTreeSet;

use nixfleet_proto::{RolloutState, log::Decision, time::after};

use crate::{State, state::RolloutKey, tick::Tick};

const KEPT_SECONDS: i64 = 90 * 86400;
/// The newest rollouts keep their members, up to this many in all: 4 rollouts of 10,000 hosts.
const KEPT_MEMBERS: usize = 40_000;
const KEPT_ROLLOUTS: usize = 1000;

pub fn prune(tick: &mut Tick) {
    let (mut members, mut wakes) = (0, Vec::new());
    let (mut to_prune, mut to_forget) = (Vec::new(), Vec::new());
    for (newer, rollout) in tick.rollouts().rev().enumerate() {
        members += rollout.members.len();
        let Some(ended_at) = rollout.ended_at else { continue };
        let expiry = after(ended_at, KEPT_SECONDS);
        let is_surplus = newer >= KEPT_ROLLOUTS;
        let is_crowded_out = members > KEPT_MEMBERS && rollout.members.len() > 0;
        to_forget.extend(is_surplus.then_some(rollout.key));
        match rollout.state {
            RolloutState::Pruned => {}
            _ if is_surplus || is_crowded_out || expiry <= tick.now() => to_prune.push(rollout.key),
            _ => wakes.push(expiry),
        }
    }
    tick.wake_at(wakes);

    if !to_prune.is_empty() {
        let in_use = in_use(tick);
        to_prune.retain(|key| !in_use.contains(key));
    }
    for &key in to_prune.iter().rev() {
        tick.decide(Decision::Prune { rollout: tick[key].attempt.clone(), from: tick[key].state });
    }
    forget_rollouts(tick, to_forget);
    if !to_prune.is_empty() {
        forget_hosts(tick);
    }
}

fn in_use(state: &State) -> BTreeSet<RolloutKey> {
    let mut in_use = BTreeSet::new();
    for channel in state.channels.iter().filter(|channel| channel.listed) {
        in_use.extend([channel.latest, channel.acting, channel.ended].into_iter().flatten());
        // Keep the last two, as a rollback of the last one returns to the one before.
        in_use.extend(channel.succeeded.iter().rev().take(2));
        // Keep what earlier channels passed, as a slow channel may still need it.
        let passed = channel.predecessors.iter().flat_map(|earlier| &*state[*earlier].succeeded);
        in_use.extend(passed.filter(|key| {
            let releases = &state[**key].signing.releases;
            channel.queue.iter().any(|offer| offer.signing.releases.meets(releases))
        }));
    }
    for host in state.hosts.iter().filter(|host| host.channel.is_some() || host.in_flight) {
        let unfinished = host
            .order
            .iter()
            .filter(|order| order.open || host.has_slot() || host.silent || host.staged);
        in_use.extend(unfinished.map(|order| order.rollout));
    }
    in_use
}

fn forget_rollouts(tick: &mut Tick, mut surplus: Vec<RolloutKey>) {
    surplus.retain(|key| tick[*key].state == RolloutState::Pruned);
    if surplus.is_empty() {
        return;
    }
    // An agent pins the plan of its last attempt, so that number must not be given out again.
    let orders = tick.hosts.listed().filter_map(|host| host.order.as_ref());
    let named: BTreeSet<_> = orders.map(|order| order.rollout).collect();
    for key in surplus.into_iter().rev().filter(|key| !named.contains(key)) {
        tick.decide(Decision::ForgetRollout { rollout: tick[key].attempt.clone() });
    }
}

/// Forgets removed hosts that no rollout names. Held hosts stay, as they may come back.
fn forget_hosts(tick: &mut Tick) {
    let mut named = vec![false; tick.hosts.len()];
    for layout in tick.rollouts().map(|rollout| &rollout.layout) {
        for host in layout.budgets.iter().flat_map(|(_, hosts)| hosts).chain(&layout.hosts) {
            named[host.index()] = true;
        }
    }
    let unnamed = tick.hosts.ids().filter(|id| !named[id.index()] && !tick.hosts[*id].forgotten);
    let gone = unnamed.map(|id| &tick.hosts[id]);
    let gone = gone.filter(|host| host.channel.is_none() && host.hold.is_none());
    let hosts = gone.map(|host| host.name.clone()).collect();
    tick.decide_for(hosts, |hosts| Decision::ForgetHosts { hosts });
}
