//! What a rollout, or a queued ref, waits for.

use nixfleet_proto::{
    RolloutId, RolloutState, command::Action, log::QueueWait, view::WhyCode as Code,
};

use super::{Explainer, Link, Subject, link};
use crate::{
    gates::{revert, wave},
    state::{ChannelId, Offer, Rollout},
};

impl<'a> Explainer<'a> {
    pub(super) fn rollout(&self, rollout: &'a Rollout) -> Link<'a> {
        let reason = &rollout.reason;
        let resume = Action::Resume { rollout: rollout.attempt.id.clone(), skip_failed: false };
        match rollout.state {
            RolloutState::Halted if rollout.is_paused() => {
                link(Code::Halted, format!("is {reason}")).ended_by(resume)
            }
            RolloutState::Halted => {
                link(Code::Halted, format!("is halted: {reason}; push a fix, or resume it"))
                    .ended_by(resume)
            }
            RolloutState::Converging if rollout.rollback.is_some() => self.rolling_back(rollout),
            RolloutState::Opening | RolloutState::Active | RolloutState::Converging => {
                let waits = self.wave(rollout, wave::verdict(self.state, rollout));
                match (rollout.passed as usize) < rollout.plan().waves.len() {
                    true => Link {
                        clause: format!("is at wave {} and {}", rollout.passed, waits.clause),
                        ..waits
                    },
                    false => waits,
                }
            }
            RolloutState::Terminal | RolloutState::Pruned => link(Code::UpToDate, "has ended"),
            RolloutState::Cancelled => {
                link(Code::Cancelled, format!("was {reason}; push a release, or resume it"))
                    .ended_by(resume)
            }
            RolloutState::Reverted => {
                link(Code::Reverted, format!("was rolled back: {reason}; push a fix, or resume it"))
                    .ended_by(resume)
            }
            RolloutState::Failed => link(
                Code::Compliance,
                format!("is blocked by the static gate: {reason}; push a fix"),
            ),
            RolloutState::Superseded => link(Code::Queued, format!("has ended: {reason}")),
        }
    }

    fn rolling_back(&self, rollout: &'a Rollout) -> Link<'a> {
        let lead = format!("is being rolled back ({})", rollout.reason);
        let members = || self.state.members(rollout);
        let flying = rollout.first_flight().map(|index| self.state.member(rollout, index));
        let owed = || {
            let owed = members().filter(|member| revert::is_owed(self.state, *member));
            owed.max_by_key(|member| (member.host.is_online(), member.planned.wave))
        };
        match flying.or_else(owed) {
            Some(member) => {
                link(Code::Reverted, format!("{lead} and waits for {}", member.host.name))
                    .then(Subject::MemberRef(member))
            }
            None => link(Code::Reverted, lead),
        }
    }

    pub(super) fn offer(&self, channel: ChannelId, offer: &'a Offer) -> Link<'a> {
        let approve = Action::Approve(offer.plan.id.clone());
        let (waits, other) = match &offer.wait {
            None => return link(Code::Queued, "opens at the next tick"),
            Some(QueueWait::Stale) => {
                return link(Code::Stale, "has a stale signature; sign a release");
            }
            Some(QueueWait::Behind(id)) => {
                let behind = link(Code::Queued, format!("is queued behind {id}"));
                (
                    Link { brief: Some(format!("behind {id}")), ..behind },
                    self.state.live(channel).map(Subject::Rollout),
                )
            }
            Some(QueueWait::Edge(id)) => (
                link(Code::ChannelEdge, format!("waits for {id} (channel edge)")),
                self.subject(id, true),
            ),
            Some(QueueWait::EdgeStopped(id)) => {
                let held = link(Code::ChannelEdge, format!("is held by {id} (channel edge)"));
                (held.ended_by(approve), self.subject(id, false))
            }
        };
        Link { next: other, ..waits }
    }

    fn subject(&self, id: &RolloutId, may_be_queued: bool) -> Option<Subject<'a>> {
        let channel = self.state.channel_id(&id.channel)?;
        let rollout = self.state.rollout(id);
        let mut queue = self.state[channel].queue.iter();
        let queued = queue.rfind(|offer| may_be_queued && offer.plan.id == *id);
        match (rollout, queued) {
            (Some(rollout), _) if rollout.state.is_live() => Some(Subject::Rollout(rollout)),
            (_, Some(offer)) => Some(Subject::Offer(channel, offer)),
            (rollout, None) => rollout.map(Subject::Rollout),
        }
    }
}
