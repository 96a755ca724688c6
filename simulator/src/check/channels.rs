//! A channel has one live rollout, and gets nothing that the channels before it have not passed.

use std::collections::BTreeSet;

use nixfleet_proto::{Attempt, ChannelName, RolloutState, plan::Release};

use super::{model::Model, releases::has_closures_of};

pub fn check_one_live(model: &Model) {
    let mut channels = BTreeSet::new();
    for live in model.rollouts.iter().filter(|rollout| rollout.state.is_live()) {
        assert!(
            channels.insert(&live.attempt.id.channel),
            "{} is a second live rollout",
            live.attempt
        );
    }
}

pub fn check_open(model: &Model, attempt: &Attempt, from: &Release) {
    let channel = &attempt.id.channel;
    let plan = &from.channels[channel].plan;
    let earlier = predecessors(model.in_force(), channel);
    let has_passed = |release: &Release, earlier: &ChannelName| {
        let part = release.channels.get(earlier);
        let mut succeeded =
            model.rollouts.iter().filter(|other| other.state == RolloutState::Terminal);
        succeeded.any(|other| part.is_some_and(|part| part.plan == other.plan))
    };
    let is_tried = model.releases.iter().any(|release| {
        release.channels.get(channel).is_some_and(|part| part.plan == *plan)
            && earlier.iter().all(|earlier| has_passed(release, earlier))
    });
    let is_halted = |earlier: &ChannelName| {
        let mut rollouts = model.rollouts.iter();
        rollouts.any(|other| {
            other.attempt.id.channel == *earlier && other.state == RolloutState::Halted
        })
    };
    let may_open = is_tried && !earlier.iter().any(|earlier| is_halted(earlier));
    let good = model
        .rollouts
        .iter()
        .rfind(|it| it.attempt.id.channel == *channel && it.state == RolloutState::Terminal);
    let restores = good.is_some_and(|good| has_closures_of(plan, &good.plan));
    assert!(
        may_open || restores || model.waived.contains(&attempt.id),
        "{attempt} opens past a channel edge"
    );
}

fn predecessors<'a>(release: &'a Release, channel: &ChannelName) -> Vec<&'a ChannelName> {
    let direct = release.channel_edges.iter().filter(|edge| edge.after == *channel);
    let all = direct
        .flat_map(|edge| predecessors(release, &edge.before).into_iter().chain([&edge.before]));
    all.filter(|earlier| release.channels.contains_key(*earlier)).collect()
}
