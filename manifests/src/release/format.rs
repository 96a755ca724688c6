//! The signed files. Stored releases are read for as long as a log names them, so a field here
//! never changes its meaning, and a new one must be optional.

use std::collections::BTreeMap;

use nixfleet_proto::{
    ChannelName, ChannelRef, Closure, Digest, FleetName, HostName, OperatorName, RolloutId, SshKey,
    Text, Version,
    access::AnomalyPolicy,
    fleet::{ActionTable, ChannelOrder, HealthGate, Revocation, SelectorTable},
    merkle,
    plan::{Budget, Edge, OnDrift, Operator, Policy, Violation, Wave},
    runs::{ActionName, Group, GroupName},
    seal::key_leaf,
    time::Timestamp,
    window::Schedule,
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::canonicalize;

pub(super) const SNAPSHOT: &str = "fleet.resolved.json";
pub(super) const REVOCATIONS: &str = "revocations.json";

pub(super) fn manifest_path(id: &RolloutId) -> String {
    format!("rollouts/{id}.json")
}

pub(super) fn seal_path(id: &RolloutId) -> String {
    format!("rollouts/{id}.seal.json")
}

/// The same in every file of one release.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Meta {
    pub schema_version: Version<1>,
    pub signed_at: Timestamp,
    pub ci_commit: Option<Text>,
    /// Informational only: the pinned key decides the algorithm.
    pub signature_algorithm: Option<String>,
}

/// What is read back from `fleet.resolved.json`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Roster {
    #[serde(rename = "schemaVersion")]
    _version: Version<1>,
    pub meta: Meta,
    #[serde(default)]
    pub name: FleetName,
    #[serde(default)]
    pub operators: BTreeMap<OperatorName, Operator>,
    pub hosts: BTreeMap<HostName, RosterEntry>,
    pub channels: BTreeMap<ChannelName, ChannelEntry>,
    #[serde(default)]
    pub channel_edges: Vec<ChannelOrder>,
    #[serde(default)]
    pub anomalies: AnomalyPolicy,
    #[serde(default)]
    pub actions: BTreeMap<ActionName, ActionTable>,
    #[serde(default)]
    pub groups: BTreeMap<GroupName, Group>,
    /// The ref of each channel that has hosts. A release without seals lacks it.
    pub rollouts: Option<BTreeMap<ChannelName, ChannelRef>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RosterEntry {
    pub channel: ChannelName,
    #[serde(default)]
    pub tags: Vec<String>,
    pub pubkey: Option<String>,
    pub closure_hash: Option<Closure>,
}

impl RosterEntry {
    pub fn key(&self) -> Result<Option<SshKey>, nixfleet_proto::KeyError> {
        self.pubkey.as_deref().map(str::parse).transpose()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ChannelEntry {
    pub freshness_window: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Revocations {
    pub schema_version: Version<1>,
    pub meta: Meta,
    pub revocations: Vec<Revocation>,
}

/// The frozen plan of one channel.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Manifest {
    pub schema_version: Version<1>,
    pub meta: Meta,
    pub channel: ChannelName,
    pub channel_ref: ChannelRef,
    pub display_name: String,
    pub fleet_resolved_hash: Digest,
    pub compliance_frameworks: Vec<String>,
    pub health_gate: HealthGate,
    /// Sorted by name.
    pub host_set: Vec<HostEntry>,
    /// All budgets of the fleet.
    pub disruption_budgets: Vec<BudgetEntry>,
    /// A release without seals lacks this and `planHash`.
    pub plan: Option<Plan>,
    pub plan_hash: Option<Digest>,
    /// The git tree that the channel's closures were built from, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ci_tree: Option<Text>,
}

impl Manifest {
    pub fn id(&self) -> RolloutId {
        RolloutId { channel: self.channel.clone(), channel_ref: self.channel_ref.clone() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct HostEntry {
    pub hostname: HostName,
    /// An index into [`Plan::profiles`].
    #[serde(default)]
    pub profile: u32,
    /// An index into [`Plan::schedules`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schedule: Option<u32>,
    pub target_closure: Closure,
    pub wave_index: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct BudgetEntry {
    #[serde(default)]
    pub count_unhealthy: bool,
    pub hosts: Vec<HostName>,
    pub max_in_flight: Option<u32>,
    pub max_in_flight_pct: Option<u32>,
    pub selector: SelectorTable,
}

impl BudgetEntry {
    pub fn touches(&self, sorted: &[HostEntry]) -> bool {
        self.hosts.iter().any(|name| sorted.binary_search_by(|h| h.hostname.cmp(name)).is_ok())
    }
}

impl From<&Budget> for BudgetEntry {
    fn from(budget: &Budget) -> Self {
        let Budget { max_in_flight, max_in_flight_pct, count_unhealthy, .. } = *budget;
        let (selector, hosts) = ((&budget.selector).into(), budget.hosts.clone());
        Self { selector, hosts, max_in_flight, max_in_flight_pct, count_unhealthy }
    }
}

impl From<BudgetEntry> for Budget {
    fn from(entry: BudgetEntry) -> Self {
        let BudgetEntry { selector, hosts, max_in_flight, max_in_flight_pct, count_unhealthy } =
            entry;
        let selector = (&selector).into();
        Self { selector, hosts, max_in_flight, max_in_flight_pct, count_unhealthy }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Plan {
    pub policy: Policy,
    pub on_drift: OnDrift,
    pub reconcile_interval_minutes: Option<u32>,
    pub waves: Vec<Wave>,
    pub edges: Vec<Edge>,
    pub schedules: Vec<Schedule>,
    pub violations: Vec<Violation>,
    /// JSON objects whose members go into leaves as they stand. So a reconciler can build the
    /// proofs of a newer signer, whose leaves hold fields that it does not know.
    pub profiles: Vec<Box<RawValue>>,
}

impl Plan {
    pub fn is_blocked(&self) -> bool {
        self.violations.iter().any(|violation| violation.blocking)
    }
}

/// The canonical leaf of a host whose wave and profile exist.
pub(super) fn leaf(
    host: &HostEntry,
    waves: &[Wave],
    profiles: &[Box<RawValue>],
) -> Result<Vec<u8>, serde_json::Error> {
    let HostEntry { hostname, target_closure, wave_index, .. } = host;
    let soak = waves[*wave_index as usize].soak_seconds;
    let profile = profiles[host.profile as usize].get();
    let shared = profile.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    let shared = shared.unwrap_or_default();
    // Names and closures hold no character that JSON escapes.
    let leaf = format!(
        r#"{{"hostname":"{hostname}",{shared},"soakSeconds":{soak},"targetClosure":"{target_closure}","waveIndex":{wave_index}}}"#
    );
    canonicalize(leaf.as_bytes())
}

pub(super) fn tree(
    hosts: &[HostEntry],
    waves: &[Wave],
    profiles: &[Box<RawValue>],
) -> Result<merkle::Tree, serde_json::Error> {
    let hashes = hosts.iter().map(|host| Ok(merkle::leaf_hash(&leaf(host, waves, profiles)?)));
    hashes.collect::<Result<_, _>>().map(merkle::Tree::new)
}

/// Ties the name of each host to its key.
pub(super) fn key_tree(
    hosts: &[HostEntry],
    key_of: impl Fn(&HostName) -> Option<SshKey>,
) -> merkle::Tree {
    let leaf = |host: &HostEntry| key_leaf(&host.hostname, key_of(&host.hostname).as_ref());
    merkle::Tree::new(hosts.iter().map(leaf).collect())
}
