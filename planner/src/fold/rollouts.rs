//! Folds the decisions about queued refs, rollouts and their waves.

use std::sync::Arc;

use nixfleet_proto::{
    Attempt, Digest, RolloutId, RolloutState, Signed,
    command::Command,
    log::{Reason, Step},
    plan::{ChannelRelease, Release},
};

use super::{Fold, FoldError};
use crate::state::{
    Aliases, ChannelId, Layout, MemberStatus, Offer, Order, Origin, Rollback, Rollout, RolloutKey,
    Signing, Table,
};

impl<'a> Fold<'a> {
    pub(super) fn queue(&mut self, id: &RolloutId, release: Digest) -> Result<(), FoldError> {
        let (channel, release, part) = self.part(id, release)?;
        let signing = Signing::new(release, part);
        let channel = &mut self.state[channel];
        channel.queue.push(Offer {
            plan: part.plan.clone(),
            signing,
            wait: None,
            waived: false,
            aliases: Aliases::default(),
        });
        channel.signed_at = release.signed_at;
        Ok(())
    }

    pub(super) fn renew(&mut self, id: &RolloutId, release: Digest) -> Result<(), FoldError> {
        let (channel, release, part) = self.part(id, release)?;
        let previous = std::mem::replace(&mut self.state[channel].signed_at, release.signed_at);
        let latest = self.state[channel].latest;
        let signing = match self.state[channel].queue.last_mut() {
            Some(offer) => &mut offer.signing,
            None => &mut self.state[latest.ok_or_else(|| not_queued(id))?].signing,
        };
        signing.renew(release, part, previous);
        Ok(())
    }

    fn part(
        &self,
        id: &RolloutId,
        release: Digest,
    ) -> Result<(ChannelId, &'a Release, &'a ChannelRelease), FoldError> {
        let release = self.release(release)?;
        let part = release.channels.get(&id.channel).ok_or_else(|| not_queued(id))?;
        Ok((self.channel(id)?, release, part))
    }

    fn channel(&self, id: &RolloutId) -> Result<ChannelId, FoldError> {
        self.state.channel_id(&id.channel).ok_or_else(|| not_queued(id))
    }

    pub(super) fn offer(
        &mut self,
        id: &RolloutId,
        release: Digest,
    ) -> Result<&mut Offer, FoldError> {
        let channel = self.channel(id)?;
        let mut queue = self.state[channel].queue.iter_mut();
        queue.find(|offer| offer.signing.release == release).ok_or_else(|| not_queued(id))
    }

    fn take_offer(&mut self, id: &RolloutId, release: Digest) -> Result<Offer, FoldError> {
        let offer = self.offer(id, release)?.clone();
        let channel = self.channel(id)?;
        self.state[channel].queue.retain(|offer| offer.signing.release != release);
        Ok(offer)
    }

    pub(super) fn drop_offer(
        &mut self,
        attempt: &Attempt,
        release: Digest,
        reason: &Reason,
    ) -> Result<(), FoldError> {
        let offer = self.take_offer(&attempt.id, release)?;
        let layout = Arc::new(Layout::bare(&offer.plan));
        let key = self.record(attempt, offer.signing, layout, Table::default())?;
        self.set_state(key, RolloutState::Superseded, reason);
        Ok(())
    }

    pub(super) fn open(
        &mut self,
        attempt: &Attempt,
        release: Option<Digest>,
        inherits: Option<&Attempt>,
        restores: bool,
    ) -> Result<(), FoldError> {
        let channel = self.channel(&attempt.id)?;
        let (signing, layout, aliases) = match (release, self.state.acting(channel)) {
            (Some(release), _) => {
                let offer = self.take_offer(&attempt.id, release)?;
                let layout = Layout::new(offer.plan, &offer.aliases, &mut self.state.hosts);
                (offer.signing, Arc::new(layout), offer.aliases)
            }
            (None, Some(last)) => (last.signing.clone(), last.layout.clone(), last.aliases.clone()),
            (None, None) => return Err(not_queued(&attempt.id)),
        };
        let earlier = inherits.map(|attempt| self.key(attempt)).transpose()?;
        let members = layout.hosts.iter().map(|host| {
            let member = earlier.and_then(|key| self.state.member_of(&self.state[key], *host));
            let origin = member.filter(|member| !member.status.left).and_then(|member| {
                // A host that has already reverted inherits no origin.
                let Origin(before) = member.status.origin.as_ref()?;
                let sent_back =
                    member.host.order_of(member.rollout.key).is_some_and(Order::is_revert);
                let is_back = member.status.step == Step::Reverted
                    && (sent_back || member.host.running() == before.as_ref())
                    && !member.host.silent;
                (!is_back).then(|| Origin(before.clone()))
            });
            MemberStatus {
                origin,
                was_sick: self.state.hosts[*host].is_sick(),
                ..MemberStatus::default()
            }
        });
        let members = members.collect();
        let key = self.record(attempt, signing, layout, members)?;
        self.state[channel].latest = Some(key);
        let rollout = &mut self.state[key];
        rollout.aliases = aliases;
        if restores {
            rollout.approved = (0..).take(rollout.plan().waves.len()).collect();
        }
        Ok(())
    }

    fn record(
        &mut self,
        attempt: &Attempt,
        signing: Signing,
        layout: Arc<Layout>,
        members: Table<MemberStatus>,
    ) -> Result<RolloutKey, FoldError> {
        let key = self.state.next_key();
        let rollout = Rollout {
            key,
            attempt: attempt.clone(),
            channel: self.channel(&attempt.id)?,
            state: RolloutState::Opening,
            reason: Reason::Verified,
            opened_at: self.now,
            ended_at: None,
            progress_at: self.now,
            signing,
            layout,
            aliases: Aliases::default(),
            members,
            passed: 0,
            approved: Default::default(),
            unverified: Default::default(),
            rollback: None,
            discredited: false,
            allows_old_agents: false,
            summary: None,
        };
        Arc::make_mut(&mut self.state.rollouts).insert(key, Arc::new(rollout));
        self.state.recorded += 1;
        Ok(key)
    }

    pub(super) fn set_state(&mut self, key: RolloutKey, to: RolloutState, reason: &Reason) {
        match (to, reason) {
            (RolloutState::Terminal, _) => self.prove_rollout(key),
            (RolloutState::Halted, Reason::Failures { first, .. }) if first.blames_release() => {
                self.discredit(key);
            }
            (RolloutState::Superseded, Reason::Withdrawn { .. }) => self.discredit(key),
            _ => {}
        }
        let rollout = &mut self.state[key];
        // Hosts that come and go move a rollout between Active and Converging.
        if !matches!(reason, Reason::HostsLeft | Reason::AllDispatched) {
            rollout.progress_at = self.now;
        }
        rollout.state = to;
        rollout.reason = reason.clone();
        rollout.ended_at = (!to.is_live()).then(|| rollout.ended_at.unwrap_or(self.now));
        let channel = rollout.channel;
        let channel = &mut self.state[channel];
        if to.is_live() {
            channel.acting = Some(key);
        } else if to != RolloutState::Pruned
            && [channel.acting, channel.latest].contains(&Some(key))
        {
            channel.ended = Some(key);
        }
        let succeeded = Arc::make_mut(&mut channel.succeeded);
        succeeded.retain(|other| *other != key);
        succeeded.extend((to == RolloutState::Terminal).then_some(key));
    }

    pub(super) fn roll_back(&mut self, key: RolloutKey, command: Option<Signed<Command>>) {
        self.discredit(key);
        self.state[key].rollback = Some(Rollback { command });
        for (index, &id) in self.state[key].layout.clone().hosts.iter().enumerate() {
            self.state[key].members[index].wait = None;
            // A host that was sent back before, and did not arrive, is sent again.
            if self.state.hosts[id].order_of(key).is_some_and(Order::is_revert)
                && let Some(order) = &mut self.state.hosts[id].order
            {
                Arc::make_mut(order).spent = true;
            }
        }
    }

    pub(super) fn prune(&mut self, key: RolloutKey) {
        let reason = self.state[key].reason.clone();
        self.set_state(key, RolloutState::Pruned, &reason);
        let rollout = &mut self.state[key];
        rollout.summary = Some(rollout.summarise_waves());
        rollout.layout = Arc::new(Layout::bare(rollout.plan()));
        (rollout.members, rollout.aliases) = Default::default();
        // Only a channel that is gone loses these. If it comes back, it starts afresh.
        let channel = rollout.channel;
        let channel = &mut self.state[channel];
        for role in [&mut channel.latest, &mut channel.acting, &mut channel.ended] {
            role.take_if(|other| *other == key);
        }
    }

    pub(super) fn forget_rollout(&mut self, key: RolloutKey) {
        Arc::make_mut(&mut self.state.rollouts).remove(&key);
        let hosts = &mut self.state.hosts;
        for id in hosts.ids() {
            if hosts[id].order_of(key).is_some() {
                hosts[id].order = None;
            }
            if hosts[id].download.as_ref().is_some_and(|download| download.rollout == key) {
                hosts[id].download = None;
            }
        }
    }

    pub(super) fn pass(&mut self, key: RolloutKey, wave: u32, unverified: bool) {
        let rollout = &mut self.state[key];
        rollout.passed = wave + 1;
        rollout.progress_at = self.now;
        rollout.unverified.extend(unverified.then_some(wave));
    }

    pub(super) fn rewind(&mut self, key: RolloutKey, wave: u32) {
        let rollout = &mut self.state[key];
        rollout.passed = wave;
        rollout.unverified.retain(|other| *other < wave);
    }

    pub(super) fn approve(&mut self, key: RolloutKey, wave: u32) {
        let rollout = &mut self.state[key];
        rollout.approved.insert(wave);
        rollout.progress_at = self.now;
    }
}

fn not_queued(id: &RolloutId) -> FoldError {
    FoldError::NotQueued(id.clone())
}
