//! When a queued ref replaces the live rollout, and does not wait for its end.

use nixfleet_proto::{
    RolloutState,
    log::{Step, Wait},
    plan::ChannelPlan,
    report::Decline,
    time::Timestamp,
};

use super::{
    Gates,
    budget::BudgetUsage,
    capability, census,
    wave::{self, WaveStatus},
};
use crate::{
    State,
    stages::stall,
    state::{Aliases, ChannelId, MemberRef, Offer, Rollout},
};

/// Whether an offer undoes what the channel has begun since its last good release.
pub fn restores_last_good(state: &State, channel: ChannelId, offer: &Offer) -> bool {
    let good = state[channel].last_terminal().map(|key| &state[key]);
    let Some((good, since)) = good.zip(state.acting(channel)) else { return false };
    // Compare by machine, not by name, as a release may have renamed some hosts.
    let has_good_closures = |plan: &ChannelPlan, aliases: &Aliases| {
        plan.hosts.iter().all(|host| {
            let there = state
                .hosts
                .id(aliases.current(&host.name))
                .and_then(|id| state.member_of(good, id));
            there.is_some_and(|there| there.planned.closure == host.closure)
        })
    };
    // Also compare git trees: closures that embed the commit differ after an exact revert.
    let tree = &good.signing.ci_tree;
    let has_good_tree =
        tree.is_some() && offer.signing.ci_tree == *tree && since.signing.ci_tree != *tree;
    since.key != good.key
        && (has_good_tree || has_good_closures(&offer.plan, &offer.aliases))
        && !has_good_closures(since.plan(), &since.aliases)
}

/// Whether the live rollout gives way to any newer ref.
pub fn gives_way(state: &State, live: &Rollout, now: Timestamp) -> bool {
    if live.is_advancing() && cannot_be_downloaded(state, live) {
        return true;
    }
    if live.is_paused() || live.has_flights() {
        return false;
    }
    let waits_for_a_person = || match wave::verdict(state, live) {
        WaveStatus::Reboots(_) => true,
        WaveStatus::Host(index) => {
            // Check the gates again, as the wait in the log may be out of date.
            let member = state.member(live, index);
            let wait =
                || Gates::new(state, live, now).check(state, &BudgetUsage::binding(state), member);
            let may_be_stuck = capability::check(member).is_err() || member.host.is_sick();
            member.status.is_pending()
                && may_be_stuck
                && matches!(wait(), Err(Wait::OldAgent | Wait::Unhealthy))
        }
        _ => false,
    };
    let is_blocked = |member: MemberRef| live.is_reverting() && member.host.blocks_its_budgets();
    live.state == RolloutState::Halted
        || state
            .members(live)
            .any(|member| census::has_moved_on(state, member) || is_blocked(member))
        || stall::is_stalled(state, live, now)
        || (live.is_advancing() && (!live.signing.is_fresh(now) || waits_for_a_person()))
}

/// Whether a download has failed, and no host has come further than that.
fn cannot_be_downloaded(state: &State, live: &Rollout) -> bool {
    let declines =
        live.members.iter().filter_map(|status| status.backoff.as_ref()?.decline.as_ref());
    let is_untouched = |member: MemberRef| match member.status.step {
        Step::Pending | Step::Dispatched { .. } | Step::Downloading { .. } => true,
        Step::Converged => member.host.order_of(live.key).is_none() || !member.is_changed(),
        _ => false,
    };
    { declines }.any(|it| matches!(it, Decline::Download(_)))
        && state.members(live).all(is_untouched)
}
