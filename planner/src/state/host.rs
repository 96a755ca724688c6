//! What is known of each host, across rollouts.

use std::{
    collections::BTreeSet,
    ops::{Index, IndexMut},
    sync::Arc,
};

use nixfleet_proto::{
    Closure, Digest, HostName, RolloutId, SshKey,
    capability::{AgentInfo, Capability},
    intent::Position,
    log::{Hold, OrderKind, Presence},
    plan::PlannedHost,
    report::Health,
    runs::{TaskId, TaskReport, WorkerStatus},
    time::Timestamp,
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{ChannelId, Reported, RolloutKey, snapshot::is_default, table::Table};

/// A row of [`Hosts`]. It goes to another name only once its host is forgotten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId(u32);

impl HostId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Host {
    pub name: HostName,
    /// The channel in the newest release; `None` if that release does not list the host.
    pub channel: Option<ChannelId>,
    /// The last key that it was listed with. The row belongs to that key, and not to its name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Option<Arc<SshKey>>,
    /// Set from a rename until it reports under its new name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub former_name: Option<HostName>,
    /// Whether the newest release marks the host as optional.
    #[serde(default, skip_serializing_if = "is_default")]
    pub optional: bool,
    pub enrolled: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspended: bool,
    /// `None` until a heartbeat comes, or is overdue.
    pub presence: Option<Presence>,
    pub presence_since: Timestamp,
    pub report: Option<Reported>,
    pub reported_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hold: Option<Arc<Hold>>,
    /// An operator said not to wait for it while it is away.
    #[serde(default, skip_serializing_if = "is_default")]
    pub absent: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub in_flight: bool,
    /// It stopped reporting in flight, and keeps its slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub silent: bool,
    /// It is in flight on an order that this log did not give, or no longer follows, and so takes
    /// a slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stray: bool,
    /// It has a task that changes it, and so takes a slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mutating_task: bool,
    /// Like `mutating_task`, for a task that the host reports and the log does not know.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stray_task: bool,
    /// It has reported in this epoch.
    #[serde(default, skip_serializing_if = "is_default")]
    pub counted: bool,
    /// A closure waits for its next boot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub staged: bool,
    /// The rollout in which the host failed, if its last move was to Failed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failed_in: Option<RolloutKey>,
    /// Its last revert has failed, and no operator has given up on it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revert_failed: bool,
    /// The newest `signedAt` that it may have acted on. Its agent refuses an older proof.
    pub floor: Timestamp,
    pub order: Option<Arc<Order>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub download: Option<Download>,
    /// The closures that failed on it, each with its probes, oldest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub quarantine: Vec<(Closure, Digest)>,
    /// The closures that an operator has rolled back, each with its rollout, oldest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rolled_back: Vec<(Closure, RolloutId)>,
    /// The last few closures that it converged on and that are still trusted, newest first.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub proven: Arc<[Closure]>,
    /// The sequence of its newest intent.
    pub intent: u64,
    /// The row is free for another host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub forgotten: bool,
}

/// The latest order that a host was given. No earlier order can keep the host in flight.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Order {
    pub id: Position,
    pub rollout: RolloutKey,
    pub kind: OrderKind,
    pub closure: Closure,
    /// The latest activation: this order, or the one that it undoes.
    pub activation: Position,
    /// Whether the host has yet to act on the order.
    pub open: bool,
    /// The bus was down at some time while the host was in flight on this order.
    pub met_outage: bool,
    /// An operator has asked for a retry since.
    pub forgiven: bool,
    /// This revert no longer prevents another revert from being ordered.
    #[serde(default, skip_serializing_if = "is_default")]
    pub spent: bool,
}

impl Order {
    pub fn is_revert(&self) -> bool {
        matches!(self.kind, OrderKind::Revert { .. })
    }
}

/// The latest download ahead.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Download {
    pub id: Position,
    pub rollout: RolloutKey,
    pub deadline: Timestamp,
    /// Whether the download succeeded; `None` until it ends.
    pub fetched: Option<bool>,
}

impl Host {
    fn new(name: HostName) -> Self {
        Self {
            name,
            channel: None,
            key: None,
            former_name: None,
            optional: false,
            enrolled: false,
            revoked: false,
            suspended: false,
            presence: None,
            presence_since: Timestamp::UNIX_EPOCH,
            report: None,
            reported_at: Timestamp::UNIX_EPOCH,
            hold: None,
            absent: false,
            in_flight: false,
            silent: false,
            stray: false,
            mutating_task: false,
            stray_task: false,
            counted: false,
            staged: false,
            failed_in: None,
            revert_failed: false,
            floor: Timestamp::MIN,
            order: None,
            download: None,
            quarantine: Vec::new(),
            rolled_back: Vec::new(),
            proven: Arc::default(),
            intent: 0,
            forgotten: false,
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.presence, Some(Presence::Online | Presence::Skewed { .. }))
    }

    pub fn is_offline(&self) -> bool {
        self.presence == Some(Presence::Offline)
    }

    /// An optional host gives its slot up while it is away.
    pub fn has_slot(&self) -> bool {
        self.in_flight || ((self.silent || self.stray) && !(self.optional && self.is_lost()))
    }

    /// Whether its revert has failed, and its service is not known to be up.
    pub fn is_down_after_revert(&self) -> bool {
        self.revert_failed && *self.health() != Health::Passing
    }

    /// Whether no healthy member of its budgets may be changed.
    pub fn blocks_its_budgets(&self) -> bool {
        self.is_down_after_revert() && self.channel.is_some() && !self.optional
    }

    /// Whether an enforced probe failed its last check.
    pub fn is_sick(&self) -> bool {
        matches!(self.health(), Health::Failing(_) | Health::Failed(_))
    }

    /// Whether its agent cannot tell what it runs.
    pub fn is_unobservable(&self) -> bool {
        self.report.as_ref().is_some_and(Reported::is_unobservable)
    }

    /// `None` until it has reported.
    pub fn agent(&self) -> Option<AgentInfo> {
        Some(self.report.as_ref()?.agent.clone().unwrap_or_else(AgentInfo::first_release))
    }

    pub fn has_capability(&self, capability: &Capability) -> bool {
        let agent = self.report.as_ref().and_then(|report| report.agent.as_ref());
        agent.is_some_and(|agent| agent.capabilities.contains(capability))
    }

    /// The closures that failed on it or were rolled back. One may come twice.
    pub fn quarantined(&self) -> impl Iterator<Item = &Closure> {
        let failed = self.quarantine.iter().map(|(closure, _)| closure);
        failed.chain(self.rolled_back.iter().map(|(closure, _)| closure))
    }

    /// Notes that the host's login was removed or changed, which its agent sees as an outage.
    pub fn lose_login(&mut self) {
        self.presence = None;
        if let Some(order) = self.order.as_mut().filter(|_| self.in_flight) {
            Arc::make_mut(order).met_outage = true;
        }
    }

    /// Whether a run or a job may be changing it.
    pub fn is_tasked(&self) -> bool {
        self.mutating_task || self.stray_task
    }

    pub fn worker(&self) -> Option<&WorkerStatus> {
        self.report.as_ref()?.worker.as_ref()
    }

    /// What it last said of a task.
    pub fn task(&self, id: TaskId) -> Option<&TaskReport> {
        self.worker()?.tasks.iter().find(|task| task.id == id)
    }

    /// Whether the host went silent, possibly in the middle of a change.
    pub fn is_lost(&self) -> bool {
        self.silent || (self.stray && self.is_offline())
    }

    pub fn is_held_by_owner(&self) -> bool {
        self.report.as_ref().is_some_and(Reported::is_held)
    }

    pub fn is_held(&self) -> bool {
        self.hold.is_some() || self.is_held_by_owner()
    }

    pub fn running(&self) -> Option<&Closure> {
        self.report.as_ref()?.running.as_ref()
    }

    pub fn runs(&self, closure: &Closure) -> bool {
        self.running() == Some(closure)
    }

    pub fn health(&self) -> &Health {
        self.report.as_ref().map_or(&Health::Unknown, Reported::health)
    }

    /// Whether it runs its target, which has soaked here under the same probes.
    pub fn has_passed(&self, planned: &PlannedHost) -> bool {
        self.runs(&planned.closure)
            && self.report.as_ref().is_some_and(|report| report.passed == Some(planned.probes_hash))
    }

    pub fn last_report(&self) -> u64 {
        self.report.as_ref().map_or(0, |report| report.sequence)
    }

    /// Its latest order, if that came from this rollout.
    pub fn order_of(&self, rollout: RolloutKey) -> Option<&Order> {
        self.order.as_deref().filter(|order| order.rollout == rollout)
    }
}

/// The hosts that are listed, and the removed ones that are not forgotten yet.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Hosts {
    #[expect(clippy::disallowed_types, reason = "only looked up, never iterated")]
    ids: Arc<std::collections::HashMap<HostName, HostId>>,
    rows: Table<Host>,
    free: Arc<BTreeSet<HostId>>,
}

impl Hosts {
    pub fn id(&self, name: &HostName) -> Option<HostId> {
        self.ids.get(name).copied()
    }

    pub fn get(&self, name: &HostName) -> Option<&Host> {
        self.id(name).map(|id| &self[id])
    }

    pub fn id_or_insert(&mut self, name: &HostName) -> HostId {
        self.id(name).unwrap_or_else(|| {
            let free = Arc::make_mut(&mut self.free).pop_first();
            let id = free.unwrap_or(HostId(self.rows.len() as u32));
            Arc::make_mut(&mut self.ids).insert(name.clone(), id);
            match free {
                Some(id) => self[id] = Host::new(name.clone()),
                None => self.rows.push(Host::new(name.clone())),
            }
            id
        })
    }

    pub fn swap_names(&mut self, [one, other]: [HostId; 2]) {
        for (id, name) in [(one, self[other].name.clone()), (other, self[one].name.clone())] {
            Arc::make_mut(&mut self.ids).insert(name.clone(), id);
            self[id].name = name;
        }
    }

    pub fn forget(&mut self, id: HostId) {
        let name = self[id].name.clone();
        Arc::make_mut(&mut self.ids).remove(&name);
        Arc::make_mut(&mut self.free).insert(id);
        self[id] = Host { forgotten: true, ..Host::new(name) };
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = HostId> + use<> {
        (0..self.len() as u32).map(HostId)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Host> {
        self.rows.iter()
    }

    /// The hosts in the newest release.
    pub fn listed(&self) -> impl Iterator<Item = &Host> {
        self.iter().filter(|host| host.channel.is_some())
    }
}

impl Index<HostId> for Hosts {
    type Output = Host;

    fn index(&self, id: HostId) -> &Host {
        &self.rows[id.index()]
    }
}

impl IndexMut<HostId> for Hosts {
    fn index_mut(&mut self, id: HostId) -> &mut Host {
        &mut self.rows[id.index()]
    }
}

impl Serialize for Hosts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.rows.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Hosts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut hosts = Self { rows: Table::deserialize(deserializer)?, ..Self::default() };
        let (free, used): (Vec<_>, Vec<_>) = hosts.ids().partition(|id| hosts[*id].forgotten);
        hosts.ids = Arc::new(used.into_iter().map(|id| (hosts[id].name.clone(), id)).collect());
        hosts.free = Arc::new(free.into_iter().collect());
        Ok(hosts)
    }
}
