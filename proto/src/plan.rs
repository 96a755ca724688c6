//! A release as the planner sees it: who is in the fleet, and each channel's frozen plan.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

pub use crate::fleet::{OnDrift, Operator, Reboot, Role, WhenRebootNeeded};
use crate::{
    ChannelName, Closure, Digest, FleetName, HostName, OperatorName, RolloutId, Selector, SshKey,
    Text, access::Security, capability::Capability, runs::Catalog, time::Timestamp,
    window::Schedule,
};

/// The content of one release.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Release {
    /// Names the release's files, and so the release in the log.
    pub digest: Digest,
    pub fleet: FleetName,
    pub signed_at: Timestamp,
    pub ci_commit: Option<Text>,
    pub hosts: BTreeMap<HostName, RosterHost>,
    pub operators: BTreeMap<OperatorName, Operator>,
    pub security: Security,
    pub catalog: Catalog,
    /// Free of cycles.
    pub channel_edges: Vec<ChannelEdge>,
    /// Every channel that has a host.
    pub channels: BTreeMap<ChannelName, ChannelRelease>,
}

/// A host as the newest release lists it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RosterHost {
    pub channel: ChannelName,
    pub tags: Vec<String>,
    /// `None` for a host that must enrol.
    pub key: Option<SshKey>,
    /// Whether `revocations.json` names it, or that key.
    pub revoked: bool,
}

/// `after` takes only releases that `before` has passed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChannelEdge {
    pub before: ChannelName,
    pub after: ChannelName,
    pub reason: Option<Text>,
}

/// One channel's part of a release.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChannelRelease {
    pub plan: Arc<ChannelPlan>,
    /// `signedAt` plus the channel's freshness window.
    pub fresh_until: Timestamp,
    /// The git tree that its closures were built from, if that is known.
    pub ci_tree: Option<Text>,
}

/// All that a rollout freezes when it opens. It holds no time, so it survives signing again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelPlan {
    pub id: RolloutId,
    /// The `planHash`: equal for equal plans.
    pub hash: Digest,
    pub policy: Policy,
    pub on_drift: OnDrift,
    pub reconcile_interval_minutes: Option<u32>,
    /// At least one.
    pub waves: Vec<Wave>,
    /// Sorted by name.
    pub hosts: Vec<PlannedHost>,
    /// Between hosts of this plan, free of cycles, and never from a later wave to an earlier one.
    pub edges: Vec<Edge>,
    /// The budgets that have a member in this channel.
    pub budgets: Vec<Budget>,
    /// The distinct schedules of the hosts.
    pub schedules: Vec<Schedule>,
    /// The static controls that do not hold. A plan with a blocking one has no seal.
    pub violations: Vec<Violation>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Wave {
    pub soak_seconds: u32,
    pub min_healthy: u32,
    pub approval: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PlannedHost {
    pub name: HostName,
    /// An index into [`ChannelPlan::waves`].
    pub wave: u32,
    pub closure: Closure,
    /// As in the host's [`Leaf`](crate::seal::Leaf).
    pub probes_hash: Digest,
    /// An index into [`ChannelPlan::schedules`]; `None` for a host without windows.
    pub schedule: Option<u32>,
    /// No wave waits for this host, and its failure does not count against the rollout.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub optional: bool,
    /// As in the host's leaf.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub requires: Box<[Capability]>,
    /// As in the host's leaf.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboot: Option<Reboot>,
    #[serde(default, skip_serializing_if = "WhenRebootNeeded::is_default")]
    pub when_reboot_needed: WhenRebootNeeded,
}

impl ChannelPlan {
    pub fn host(&self, name: &HostName) -> Option<&PlannedHost> {
        self.hosts.binary_search_by(|host| host.name.cmp(name)).ok().map(|index| &self.hosts[index])
    }
}

/// `gated` is dispatched only once `gates` has converged.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub gates: HostName,
    pub gated: HostName,
    pub reason: Option<Text>,
}

/// A limit on how many of some hosts are in flight at once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Budget {
    /// Budgets of different rollouts are one budget if their selectors are equal.
    pub selector: Selector,
    /// What the selector matched in the whole fleet, sorted.
    pub hosts: Vec<HostName>,
    pub max_in_flight: Option<u32>,
    pub max_in_flight_pct: Option<u32>,
    pub count_unhealthy: bool,
}

impl Budget {
    /// The smaller of its limits. A percentage is rounded down, but never to 0.
    pub fn cap(&self) -> u32 {
        let share = |percent| {
            let hosts = self.hosts.len() as u64 * u64::from(percent) / 100;
            u32::try_from(hosts).unwrap_or(u32::MAX).max(1)
        };
        self.max_in_flight.into_iter().chain(self.max_in_flight_pct.map(share)).min().unwrap_or(1)
    }
}

/// A static control that does not hold for a host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Violation {
    pub host: HostName,
    pub control: Text,
    /// Such as `ssh.passwordLogin is true, not false`.
    pub detail: Text,
    /// Whether the control is required and the channel enforces it.
    pub blocking: bool,
}

/// A rollout policy without its waves, with every default filled in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    pub on_health_failure: OnHealthFailure,
    /// The failures that one wave tolerates.
    pub max_failures: u32,
    /// How long a probe must fail before its host does.
    pub fail_after_seconds: u32,
    /// How many systemd units may fail after the switch; `None` leaves them unwatched.
    pub max_failed_units: Option<u32>,
    /// The limit for the download, and again for the switch.
    pub activate_seconds: u32,
    pub confirm_seconds: u32,
    pub stall_minutes: u32,
    pub max_downloads: Option<u32>,
    pub reboot: Reboot,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            on_health_failure: OnHealthFailure::default(),
            max_failures: 0,
            fail_after_seconds: 60,
            max_failed_units: None,
            activate_seconds: 900,
            confirm_seconds: 120,
            stall_minutes: 60,
            max_downloads: None,
            reboot: Reboot::default(),
        }
    }
}

/// Mirrors the fleet file's enum, but is exhaustive, so that every value must be handled.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnHealthFailure {
    #[default]
    Halt,
    RollbackAndHalt,
}
