//! What the log folds into. Only `fold/` changes it.

mod access;
mod aliases;
mod channel;
mod host;
mod layout;
mod reported;
mod rollout;
mod runs;
mod signing;
mod snapshot;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Index, IndexMut},
    sync::Arc,
};

use nixfleet_proto::{
    Attempt, ChannelName, Digest, FleetName, RolloutId, RolloutState, Text,
    capability::Capability,
    intent::Epoch,
    log::{Alert, Failure, ReadPositions, SourceProblem, Step},
    plan::{PlannedHost, Reboot, Release},
    report::Stage,
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};
use serde::{Deserialize, Serialize};

pub use self::snapshot::{Snapshot, SnapshotError};
pub(crate) use self::{
    access::{Access, Applicant, Sighting},
    aliases::Aliases,
    channel::{Channel, ChannelId, Offer},
    host::{Download, Host, HostId, Hosts, Order},
    layout::Layout,
    reported::{ClosureHash, Reported},
    rollout::{Backoff, MemberStatus, Origin, Rollback, Rollout, RolloutKey},
    runs::{AssignedTask, Row, Run, Runs},
    signing::{ReleaseSet, Signing},
    table::Table,
};

/// All that the log says of a fleet. A clone is cheap. Its serde form is that of a [`Snapshot`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct State {
    pub(crate) fleet: FleetName,
    pub(crate) epoch: Epoch,
    pub(crate) sequence: u64,
    pub(crate) at: Timestamp,
    pub(crate) read: ReadPositions,
    pub(crate) events: u64,
    /// The sequence of the newest intent or order.
    pub(crate) intents: u64,
    #[serde(skip)]
    pub(crate) release: Option<Arc<Release>>,
    pub(crate) source_problem: Option<SourceProblem>,
    /// No host's deadline is enforced before this time.
    pub(crate) grace_until: Timestamp,
    /// When the log last began a new epoch.
    pub(crate) restored_at: Option<Timestamp>,
    /// Since when orders wait for the hosts to report, after the loss of a log.
    pub(crate) census: Option<Timestamp>,
    /// What shows that the log has lost its end, until an operator accepts that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) loss: Option<Text>,
    /// Why the bus takes no new connections.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bus_limit: Option<Text>,
    pub(crate) hosts: Hosts,
    #[serde(default)]
    pub(crate) access: Arc<Access>,
    pub(crate) channels: Vec<Channel>,
    pub(crate) rollouts: Arc<BTreeMap<RolloutKey, Arc<Rollout>>>,
    /// How many rollouts there have been, with those that are forgotten.
    pub(crate) recorded: usize,
    /// The active alerts, each with the time when it was raised.
    #[serde(with = "snapshot::pairs")]
    pub(crate) alerts: Arc<BTreeMap<Alert, Timestamp>>,
    /// The nonces of unexpired commands, each with its expiry.
    pub(crate) nonces: BTreeMap<Digest, Timestamp>,
    #[serde(default)]
    pub(crate) runs: Runs,
}

/// One member of a rollout, with all that is known of it.
#[derive(Clone, Copy)]
pub(crate) struct MemberRef<'a> {
    pub rollout: &'a Rollout,
    pub index: usize,
    pub id: HostId,
    pub host: &'a Host,
    pub status: &'a MemberStatus,
    pub planned: &'a PlannedHost,
}

impl<'a> MemberRef<'a> {
    /// Whether this rollout, or one that it inherits from, has sent the host to another closure.
    pub fn is_changed(&self) -> bool {
        let origin = self.status.origin.as_ref();
        origin.is_some_and(|Origin(before)| before.as_ref() != Some(&self.planned.closure))
    }

    /// Whether its wave waits for it, and counts it.
    pub fn is_required(&self) -> bool {
        !self.status.left && !self.planned.optional
    }

    /// Its failure, if that counts against its wave.
    pub fn counted_failure(&self) -> Option<&'a Failure> {
        self.status.failure.as_ref().filter(|_| self.status.aside.is_none() && self.is_required())
    }

    /// Whether its agent reboots it when the release needs that.
    pub fn reboots_itself(&self) -> bool {
        let own = self.planned.reboot.filter(|_| self.host.has_capability(&Capability::reboot()));
        own.unwrap_or(self.rollout.policy().reboot) == Reboot::Auto
    }

    /// What its agent has warned of under this rollout's order.
    pub fn warning(&self) -> Option<&'a Text> {
        let (order, work) =
            (self.host.order_of(self.rollout.key)?, self.host.report.as_ref()?.work.as_ref()?);
        work.warning.as_ref().filter(|_| work.order == order.id)
    }

    pub fn runs_target(&self) -> bool {
        let may = |report: &Reported| report.may_run(self.rollout.layout.targets[self.index]);
        self.host.report.as_ref().is_some_and(may) && self.host.runs(&self.planned.closure)
    }

    pub fn has_passed(&self) -> bool {
        self.runs_target() && self.host.has_passed(self.planned)
    }
}

impl State {
    /// The state of an empty log.
    pub fn new(fleet: FleetName, epoch: Epoch) -> Self {
        Self {
            fleet,
            epoch,
            sequence: 0,
            at: Timestamp::UNIX_EPOCH,
            read: ReadPositions::default(),
            events: 0,
            intents: 0,
            release: None,
            source_problem: None,
            grace_until: Timestamp::MIN,
            restored_at: None,
            census: None,
            loss: None,
            bus_limit: None,
            hosts: Hosts::default(),
            access: Arc::default(),
            channels: Vec::new(),
            rollouts: Arc::default(),
            recorded: 0,
            alerts: Arc::default(),
            nonces: BTreeMap::new(),
            runs: Runs::default(),
        }
    }

    pub fn fleet(&self) -> &FleetName {
        &self.fleet
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The sequence of the last entry; 0 for an empty log.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    pub fn at(&self) -> Timestamp {
        self.at
    }

    /// How many events the log has had.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// The time to plan with. It does not go backwards when this clock is slightly behind the last
    /// entry's, but it ignores an entry whose clock was far ahead.
    pub fn clock(&self, wall: Timestamp) -> Timestamp {
        if self.at <= after(wall, CLOCK_TOLERANCE_SECONDS) { self.at.max(wall) } else { wall }
    }

    pub fn read(&self) -> ReadPositions {
        self.read
    }

    /// The release in force.
    pub fn release(&self) -> Option<&Arc<Release>> {
        self.release.as_ref()
    }

    pub fn source_problem(&self) -> Option<&SourceProblem> {
        self.source_problem.as_ref()
    }

    /// The releases whose proofs an intent holds, or may come to hold.
    pub fn releases_in_use(&self) -> BTreeSet<Digest> {
        let orders = self.hosts.listed().filter_map(|host| host.order.as_ref());
        let mut rollouts: BTreeSet<_> =
            orders.filter(|order| order.open).map(|order| order.rollout).collect();
        for channel in &self.channels {
            rollouts.extend(channel.acting.into_iter().chain(channel.last_terminal()));
            // A rollback of the last one brings the one before it back into service.
            rollouts.extend(channel.succeeded.iter().rev().nth(1));
        }
        let offers = self.channels.iter().flat_map(|channel| &channel.queue);
        let signings = rollouts.iter().map(|key| &self[*key].signing);
        let signings = signings.chain(offers.map(|offer| &offer.signing));
        let in_force = self.release.as_ref().map(|release| release.digest);
        signings.map(|signing| signing.release).chain(in_force).collect()
    }

    pub(crate) fn channel_id(&self, name: &ChannelName) -> Option<ChannelId> {
        self.channels.iter().position(|channel| channel.name == *name).map(ChannelId)
    }

    pub(crate) fn channel_id_or_insert(&mut self, name: &ChannelName) -> ChannelId {
        self.channel_id(name).unwrap_or_else(|| {
            self.channels.push(Channel::new(name.clone()));
            ChannelId(self.channels.len() - 1)
        })
    }

    /// Each channel after its predecessors, and otherwise by name.
    pub(crate) fn channel_order(&self) -> Vec<ChannelId> {
        let mut order: Vec<_> = (0..self.channels.len()).map(ChannelId).collect();
        order.sort_by_key(|id| (self[*id].predecessors.len(), &self[*id].name));
        order
    }

    pub(crate) fn acting(&self, channel: ChannelId) -> Option<&Rollout> {
        self[channel].acting.map(|key| &self[key])
    }

    pub(crate) fn live(&self, channel: ChannelId) -> Option<&Rollout> {
        self.acting(channel).filter(|rollout| rollout.state.is_live())
    }

    pub(crate) fn live_rollouts(&self) -> Vec<RolloutKey> {
        let live = self.channel_order().into_iter().filter_map(|channel| self.live(channel));
        live.map(|rollout| rollout.key).collect()
    }

    /// The rollouts that hosts follow, oldest first: each channel's acting one and, if that has
    /// stopped, its last Terminal one.
    pub(crate) fn serving(&self) -> Vec<RolloutKey> {
        let mut keys = Vec::new();
        for channel in &self.channels {
            keys.extend(channel.acting);
            if channel.acting.is_some_and(|key| !self[key].is_delivering()) {
                keys.extend(channel.last_terminal());
            }
        }
        keys.sort();
        keys
    }

    /// Whether a serving rollout may give this member its target. One that is not acting never
    /// takes a host that a later rollout has reached.
    pub(crate) fn covers(&self, member: MemberRef) -> bool {
        let acting = self.acting(member.rollout.channel);
        let Some(later) = acting.filter(|acting| acting.key != member.rollout.key) else {
            return !member.status.left;
        };
        !member.status.left
            && member.host.floor <= member.rollout.signing.signed_at
            && self
                .member_of(later, member.id)
                .is_none_or(|there| there.status.step == Step::Pending)
    }

    /// Oldest first.
    pub(crate) fn rollouts(&self) -> impl DoubleEndedIterator<Item = &Rollout> {
        self.rollouts.values().map(Arc::as_ref)
    }

    pub(crate) fn next_key(&self) -> RolloutKey {
        RolloutKey(self.recorded)
    }

    pub(crate) fn attempt(&self, attempt: &Attempt) -> Option<&Rollout> {
        self.rollouts().rev().find(|rollout| rollout.attempt == *attempt)
    }

    /// What an ID means: its latest attempt, unless hosts still follow an earlier one.
    pub(crate) fn rollout(&self, id: &RolloutId) -> Option<&Rollout> {
        let live = self.live(self.channel_id(&id.channel)?).filter(|live| live.attempt.id == *id);
        live.or_else(|| self.last_attempt(id))
    }

    fn last_attempt(&self, id: &RolloutId) -> Option<&Rollout> {
        self.rollouts().rev().find(|rollout| rollout.attempt.id == *id)
    }

    pub(crate) fn next_attempt(&self, id: &RolloutId) -> Attempt {
        let last = self.last_attempt(id).map_or(0, |rollout| rollout.attempt.number);
        Attempt { id: id.clone(), number: last + 1 }
    }

    pub(crate) fn member<'a>(&'a self, rollout: &'a Rollout, index: usize) -> MemberRef<'a> {
        let id = rollout.layout.hosts[index];
        let (status, planned) = (&rollout.members[index], &rollout.plan().hosts[index]);
        MemberRef { rollout, index, id, host: &self.hosts[id], status, planned }
    }

    pub(crate) fn member_of<'a>(
        &'a self,
        rollout: &'a Rollout,
        host: HostId,
    ) -> Option<MemberRef<'a>> {
        rollout.layout.status(host).map(|index| self.member(rollout, index))
    }

    /// The host as a member of the rollout that gave it its latest order.
    pub(crate) fn ordered_member(&self, host: HostId) -> Option<MemberRef<'_>> {
        self.member_of(&self[self.hosts[host].order.as_ref()?.rollout], host)
    }

    /// The same host as a member of the channel's last other Terminal rollout.
    pub(crate) fn last_good(&self, member: MemberRef) -> Option<MemberRef<'_>> {
        let succeeded = &self[member.rollout.channel].succeeded;
        let key = succeeded.iter().rfind(|key| **key != member.rollout.key)?;
        self.member_of(&self[*key], member.id)
    }

    /// The stopped rollout whose closure is still staged for the host's next boot, if any.
    pub(crate) fn stopped_staging(&self, id: HostId) -> Option<&Rollout> {
        let member =
            self.ordered_member(id).filter(|member| member.host.staged && !member.runs_target())?;
        let is_wanted = match member.status.step {
            Step::RevertDeferred => true,
            Step::Deferred => {
                member.rollout.is_delivering() && self.serving().contains(&member.rollout.key)
            }
            step => step.is_in_flight(),
        };
        (!is_wanted).then_some(member.rollout)
    }

    /// Why the host needs a reboot, if it does.
    pub(crate) fn reboot_reason(&self, id: HostId) -> Option<Text> {
        let report = self.hosts[id].report.as_ref()?;
        let staged = || match &report.work.as_ref()?.stage {
            Stage::Deferred(why) if self.stopped_staging(id).is_none() => Some(why.clone()),
            Stage::RevertDeferred(_) => Some("it is to go back to its earlier closure".into()),
            _ => None,
        };
        report.reboot_pending.clone().or_else(staged)
    }

    pub(crate) fn has_closure_of_last_good(&self, member: MemberRef) -> bool {
        self.last_good(member).is_some_and(|there| there.planned.closure == member.planned.closure)
    }

    /// Whether the host soaks for a rollout that a newer one has left behind, and so may be taken
    /// over at once.
    pub(crate) fn has_abandoned_soak(&self, id: HostId) -> bool {
        let host = &self.hosts[id];
        if !host.has_slot() || host.silent {
            return false;
        }
        let acting = host.channel.and_then(|channel| self.acting(channel));
        let Some(acting) = acting.filter(|it| it.is_delivering() || it.is_reverting()) else {
            return false;
        };
        match self.ordered_member(id).filter(|_| host.in_flight) {
            Some(member) => {
                matches!(member.status.step, Step::Soaking { .. })
                    && member.rollout.key < acting.key
                    && !member.rollout.state.is_live()
                    && (member.rollout.state != RolloutState::Terminal || member.planned.optional)
            }
            None => {
                let earlier = host.report.as_ref().and_then(|it| it.earlier_work.as_ref());
                earlier.is_some_and(|work| matches!(work.stage, Stage::Soaking { .. }))
            }
        }
    }

    /// The members of a rollout, in name order.
    pub(crate) fn members<'a>(
        &'a self,
        rollout: &'a Rollout,
    ) -> impl Iterator<Item = MemberRef<'a>> {
        let rows = rollout.members.iter().zip(&rollout.layout.hosts).zip(&rollout.plan().hosts);
        rows.enumerate().map(move |(index, ((status, &id), planned))| MemberRef {
            rollout,
            index,
            id,
            host: &self.hosts[id],
            status,
            planned,
        })
    }

    /// The members of a wave, in name order. A wave beyond the last is empty.
    pub(crate) fn wave<'a>(
        &'a self,
        rollout: &'a Rollout,
        wave: u32,
    ) -> impl Iterator<Item = MemberRef<'a>> {
        let members = rollout.layout.waves.get(wave as usize).into_iter().flatten();
        members.map(move |index| self.member(rollout, *index))
    }
}

impl Index<RolloutKey> for State {
    type Output = Rollout;

    fn index(&self, key: RolloutKey) -> &Rollout {
        &self.rollouts[&key]
    }
}

impl IndexMut<RolloutKey> for State {
    fn index_mut(&mut self, key: RolloutKey) -> &mut Rollout {
        let rollout = Arc::make_mut(&mut self.rollouts).get_mut(&key);
        Arc::make_mut(rollout.expect("nothing names a rollout that is forgotten"))
    }
}

impl Index<ChannelId> for State {
    type Output = Channel;

    fn index(&self, id: ChannelId) -> &Channel {
        &self.channels[id.0]
    }
}

impl IndexMut<ChannelId> for State {
    fn index_mut(&mut self, id: ChannelId) -> &mut Channel {
        &mut self.channels[id.0]
    }
}
