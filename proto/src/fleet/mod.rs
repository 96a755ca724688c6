//! The fleet file, as users write it in TOML, JSON or Nix.
//!
//! The doc comments here are also the descriptions in the JSON Schema. Written back, these types
//! give the form of `fleet.resolved.json`, in which older tools expect some fields always to be set.

mod actions;
mod checks;
mod operators;
mod policy;
mod selector;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

pub use self::{
    actions::ActionTable,
    checks::{Compliance, ComplianceMode, Control, ControlType, HealthCheck, ProbeKind},
    operators::{Operator, Role},
    policy::{
        DisruptionBudget, FailedUnits, HealthGate, OnDrift, OnHealthFailure, Reboot, RolloutPolicy,
        WaveRule, WhenRebootNeeded,
    },
    selector::SelectorTable,
    values::{GitRef, Moment, parse_closure},
};
use crate::{ChannelName, Closure, FleetName, HostName, OperatorName, SshKey, Version};
#[doc(inline)]
pub use crate::{
    access::{Anomaly, AnomalyPolicy},
    probe::ProbeMode,
    runs::{ActionName, ArgName, Group, GroupName, Pattern, Target},
    window::{ClockTime, Day, Window, Zone},
};

/// A fleet: its hosts, and how releases reach them.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct FleetFile {
    /// Where an editor finds this schema. nixfleet ignores it.
    #[serde(rename = "$schema", skip_serializing)]
    pub schema: Option<String>,
    /// The version of this format.
    #[schemars(with = "u32", range(min = 1, max = 1))]
    #[doc(hidden)]
    pub schema_version: Version<1>,
    /// Tells apart fleets that share a bus.
    pub name: FleetName,
    /// The people and programs that may query or command the fleet.
    pub operators: BTreeMap<OperatorName, Operator>,
    /// The machines.
    pub hosts: BTreeMap<HostName, Host>,
    /// Sets of hosts that move from release to release together.
    pub channels: BTreeMap<ChannelName, Channel>,
    /// Waves and failure handling, for channels to name.
    pub rollout_policies: BTreeMap<String, RolloutPolicy>,
    /// Settings for all hosts with a tag.
    pub tags: BTreeMap<String, Tag>,
    /// Probes for every host. A tag's or host's probe of the same name replaces one.
    pub health_checks: BTreeMap<String, HealthCheck>,
    /// Compliance controls, which channels take up by framework.
    pub controls: BTreeMap<String, Control>,
    /// Order between hosts of one channel.
    pub edges: Vec<HostEdge>,
    /// Order between channels.
    pub channel_edges: Vec<ChannelOrder>,
    /// Limits on how many hosts change at once, across all channels.
    pub disruption_budgets: Vec<DisruptionBudget>,
    /// Hosts that are no longer trusted.
    pub revocations: Vec<Revocation>,
    /// What to do about hosts that behave oddly.
    #[serde(skip_serializing_if = "AnomalyPolicy::is_default")]
    pub anomalies: AnomalyPolicy,
    /// All that operators can have hosts run.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub actions: BTreeMap<ActionName, ActionTable>,
    /// Named targets for runs and jobs.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<GroupName, Group>,
}

/// A machine.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Host {
    /// The channel that it follows.
    pub channel: ChannelName,
    /// Any text, for selectors to match.
    #[serde(default)]
    pub tags: Vec<String>,
    /// Such as `x86_64-linux`. For information only.
    #[serde(default)]
    pub system: String,
    /// Its SSH ed25519 host key: the line in `/etc/ssh/ssh_host_ed25519_key.pub`.
    pub pubkey: Option<SshKey>,
    /// What it should run: a store path or its base name. Left out, `release --flake` builds it.
    #[serde(default, deserialize_with = "values::closure")]
    pub closure_hash: Option<Closure>,
    /// Values for static controls. `release --flake` reads them from the host's configuration.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub facts: BTreeMap<String, serde_json::Value>,
    /// Its own probes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub health_checks: BTreeMap<String, HealthCheck>,
    /// When it may be changed. Its channel's and tags' windows must be open too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<Window>,
    /// Holds it at a commit, whatever its tags and channel say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<Pin>,
    /// For laptops: no wave waits for it, and if it fails, it alone goes back. By default, it is
    /// optional if one of its tags is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub optional: Option<bool>,
    /// Who reboots it when a release needs that, whatever its tags and its policy say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reboot: Option<Reboot>,
    /// What it does with a closure that needs a reboot, whatever its tags and its policy say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when_reboot_needed: Option<WhenRebootNeeded>,
}

/// A set of hosts that move from release to release together.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Channel {
    /// The name of an entry in `rolloutPolicies`.
    pub rollout_policy: String,
    /// For how many minutes a signed release may be acted on. At least twice the signing interval.
    pub freshness_window: u32,
    /// How often CI signs again.
    #[serde(default = "hourly")]
    pub signing_interval_minutes: u32,
    /// How often periodic work is done for this channel. By default, on every tick.
    #[serde(serialize_with = "or_half_an_hour")]
    pub reconcile_interval_minutes: Option<u32>,
    /// The controls that its hosts must meet.
    #[serde(default)]
    pub compliance: Compliance,
    /// A branch, tag or commit that this channel follows in place of the release's own.
    #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
    pub git_ref: Option<GitRef>,
    /// When its hosts may be changed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<Window>,
    /// What to do about a host that is found running something else.
    #[serde(default)]
    pub on_drift: OnDrift,
    /// Holds its hosts at a commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<Pin>,
    /// For people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

fn yes() -> bool {
    true
}

fn hourly() -> u32 {
    60
}

fn or_half_an_hour<S: Serializer>(minutes: &Option<u32>, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_u32(minutes.unwrap_or(30))
}

/// Settings for all hosts with a tag.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Tag {
    /// Probes for these hosts.
    pub health_checks: BTreeMap<String, HealthCheck>,
    /// When these hosts may be changed.
    pub windows: Vec<Window>,
    /// Holds these hosts at a commit, whatever their channel says.
    pub pin: Option<Pin>,
    /// For laptops: no wave waits for these hosts, and one that fails goes back alone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub optional: bool,
    /// Who reboots these hosts when a release needs that, whatever their policy says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reboot: Option<Reboot>,
    /// What these hosts do with a closure that needs a reboot, whatever their policy says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when_reboot_needed: Option<WhenRebootNeeded>,
    /// For people.
    pub description: Option<String>,
}

/// Has `release --flake` build hosts from an earlier commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Pin {
    /// A commit or tag of the flake's repository.
    pub commit: GitRef,
    /// For people.
    pub reason: Option<String>,
    /// Releases made from this time on ignore the pin.
    pub expires_at: Option<Moment>,
}

/// One host must converge before another starts.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct HostEdge {
    /// The host that goes first.
    pub gates: HostName,
    /// The host that waits.
    pub gated: HostName,
    /// Shown to whoever asks why the host waits.
    pub reason: Option<String>,
}

/// One channel takes only releases that another has passed.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ChannelOrder {
    /// The channel that goes first.
    #[serde(rename(serialize = "gates"), alias = "gates")]
    pub before: ChannelName,
    /// The channel that waits.
    #[serde(rename(serialize = "gated"), alias = "gated")]
    pub after: ChannelName,
    /// Shown to whoever asks why the channel waits.
    pub reason: Option<String>,
}

/// Cuts a host off. The key that it had is never trusted again.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Revocation {
    /// It need not be in `hosts` any more.
    pub hostname: HostName,
    /// Revokes only this key. Without it, the host is cut off for as long as the entry stands.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pubkey: Option<SshKey>,
    /// For the record: when it was revoked.
    pub not_before: Option<Moment>,
    /// For the record: why.
    pub reason: Option<String>,
    /// For the record: by whom.
    pub revoked_by: Option<String>,
}

impl FleetFile {
    /// Whether a host is optional, by its own setting or else by its tags'.
    #[doc(hidden)]
    pub fn is_optional(&self, host: &Host) -> bool {
        let mut tags = host.tags.iter().filter_map(|tag| self.tags.get(tag));
        host.optional.unwrap_or_else(|| tags.any(|tag| tag.optional))
    }
}

impl Host {
    /// Its tags, sorted, each once.
    pub fn distinct_tags(&self) -> BTreeSet<&str> {
        self.tags.iter().map(String::as_str).collect()
    }
}
