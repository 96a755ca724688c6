//! Finds and shows rollouts.

use std::collections::BTreeSet;

use nixfleet_proto::{
    Digest, RolloutId, Text,
    log::Step,
    time::Span,
    view::{QueryError, Resolved, RolloutDetail, RolloutHost, RolloutSummary},
};

use super::View;
use crate::{
    explain::Subject,
    stages::flights,
    state::{ChannelId, MemberRef, Rollout},
};

impl<'a> View<'a> {
    /// Oldest first.
    pub fn rollouts(&self) -> Vec<RolloutSummary> {
        self.state.rollouts().map(summary).collect()
    }

    /// `text` is an ID, a unique prefix of one, or a channel's name.
    pub fn resolve(&self, text: &str) -> Result<Resolved, QueryError> {
        let id = self.identify(text)?;
        let queued = self.state.channel_id(&id.channel).and_then(|channel| {
            let offer = self.state[channel].queue.iter().rfind(|offer| offer.plan.id == id)?;
            Some(self.explainer.explain(Subject::Offer(channel, offer)).sentence)
        });
        Ok(Resolved { rollout: self.state.rollout(&id).map(summary), queued, id })
    }

    pub fn rollout(&self, text: &str) -> Result<RolloutDetail, QueryError> {
        let Resolved { id, queued, .. } = self.resolve(text)?;
        let rollout = self.state.rollout(&id).ok_or_else(|| {
            QueryError::NotFound(format!("not open yet: {}", queued.unwrap_or_default()).into())
        })?;
        let waves = 0..rollout.plan().waves.len() as u32;
        let members = waves.flat_map(|wave| self.state.wave(rollout, wave));
        let hosts = members.filter(|member| !member.status.left).map(|member| RolloutHost {
            name: member.host.name.clone(),
            state: member.status.step.state(),
            wave: member.planned.wave,
            skipped: member.status.skipped || member.status.aside.is_some(),
            target: member.planned.closure.clone(),
            reason: self.remark(member),
        });
        Ok(RolloutDetail { summary: summary(rollout), hosts: hosts.collect() })
    }

    /// The newest release that holds the rollout's plan.
    pub fn signed_release(&self, text: &str) -> Result<(RolloutId, Digest), QueryError> {
        let id = self.identify(text)?;
        let mut queued = self.state.channels.iter().flat_map(|channel| &channel.queue);
        let waiting = || Some(&queued.rfind(|offer| offer.plan.id == id)?.signing);
        let signing = self.state.rollout(&id).map(|rollout| &rollout.signing).or_else(waiting);
        Ok((id, signing.expect("an ID is of a rollout or of a queued ref").release))
    }

    fn remark(&self, member: MemberRef) -> Option<Text> {
        let (status, rollout) = (member.status, member.rollout);
        let is_waiting = rollout.is_delivering() || rollout.is_reverting() || status.skipped;
        match (status.step, &status.failure, &status.wait) {
            (_, Some(failure), _) => Some(Text::new(failure)),
            (_, _, Some(wait)) => is_waiting.then(|| Text::new(wait)),
            (Step::Soaking { until }, ..) => Some(
                format!("{} left", Span::between(self.now, flights::soak_end(member, until)))
                    .into(),
            ),
            (Step::Pending | Step::Converged | Step::Reverted, ..) => None,
            (step, ..) => Some(Text::new(step)),
        }
    }

    /// The rollout that a channel's name stands for.
    pub(super) fn current(&self, channel: ChannelId) -> Option<&'a Rollout> {
        self.state.live(channel).or_else(|| Some(&self.state[self.state[channel].ended?]))
    }

    fn identify(&self, text: &str) -> Result<RolloutId, QueryError> {
        let state = self.state;
        if let Some(channel) = text.parse().ok().and_then(|name| state.channel_id(&name)) {
            let queued = state[channel].queue.last().map(|offer| &offer.plan.id);
            let found = self.current(channel).map(|rollout| &rollout.attempt.id).or(queued);
            let none = || QueryError::NotFound(format!("channel {text} has had no rollout").into());
            return found.cloned().ok_or_else(none);
        }

        let queued = state.channels.iter().flat_map(|channel| &channel.queue);
        let opened = state.rollouts().map(|rollout| &rollout.attempt.id);
        let ids = opened.chain(queued.map(|offer| &offer.plan.id));
        let matches: BTreeSet<_> = ids.filter(|id| id.to_string().starts_with(text)).collect();
        let exact = matches.iter().find(|id| id.to_string() == text);
        match (exact.or(matches.first()), matches.len()) {
            (Some(id), count) if exact.is_some() || count == 1 => Ok((*id).clone()),
            (None, _) => Err(QueryError::NotFound(
                format!("no rollout matches {text:?}; see `nixfleet rollout list`").into(),
            )),
            (_, count) => {
                let some: Vec<_> = matches.iter().take(4).map(ToString::to_string).collect();
                let some = some.join(", ");
                let message = format!(
                    "{text:?} matches {count} rollouts, such as {some}; give more of the ID"
                );
                Err(QueryError::Ambiguous(message.into()))
            }
        }
    }
}

pub fn summary(rollout: &Rollout) -> RolloutSummary {
    let last_wave = (rollout.plan().waves.len() as u32).saturating_sub(1);
    RolloutSummary {
        id: rollout.attempt.id.clone(),
        attempt: rollout.attempt.number,
        channel: rollout.attempt.id.channel.clone(),
        state: rollout.state,
        reason: Text::new(&rollout.reason),
        rolling_back: rollout.rollback.is_some(),
        wave: rollout.passed.min(last_wave),
        waves: rollout.summarise_waves(),
        opened_at: rollout.opened_at,
        ended_at: rollout.ended_at,
        ci_commit: rollout.signing.ci_commit.clone(),
    }
}
