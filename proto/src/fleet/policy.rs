//! How fast a release spreads, and what stops it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SelectorTable;
use crate::plan::{self, Policy};

/// Waves and failure handling.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct RolloutPolicy {
    /// A label for people. The waves alone decide the order.
    pub strategy: String,
    /// A host joins the first wave that matches it. No waves means one wave.
    pub waves: Vec<WaveRule>,
    /// What counts as a failure.
    pub health_gate: HealthGate,
    /// What happens when a wave has too many failures.
    pub on_health_failure: OnHealthFailure,
    /// The time limit for the download, and again for the switch.
    pub activate_seconds: u32,
    /// A host that cannot reach the bus this long after its switch goes back.
    pub confirm_seconds: u32,
    /// A rollout that makes no progress for this long raises an alert.
    pub stall_minutes: u32,
    /// How many hosts download at once. By default, any number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_downloads: Option<u32>,
    /// Who reboots a host that needs it.
    pub reboot: Reboot,
    /// What a host does with a closure that takes full effect only at a boot.
    #[serde(skip_serializing_if = "WhenRebootNeeded::is_default")]
    pub when_reboot_needed: WhenRebootNeeded,
}

impl Default for RolloutPolicy {
    fn default() -> Self {
        let policy = Policy::default();
        Self {
            strategy: "staged".to_owned(),
            waves: Vec::new(),
            health_gate: HealthGate::default(),
            on_health_failure: OnHealthFailure::default(),
            activate_seconds: policy.activate_seconds,
            confirm_seconds: policy.confirm_seconds,
            stall_minutes: policy.stall_minutes,
            max_downloads: policy.max_downloads,
            reboot: policy.reboot,
            when_reboot_needed: WhenRebootNeeded::default(),
        }
    }
}

impl From<&RolloutPolicy> for Policy {
    fn from(written: &RolloutPolicy) -> Self {
        let (gate, usual) = (&written.health_gate, Self::default());
        Self {
            on_health_failure: match written.on_health_failure {
                OnHealthFailure::Halt => plan::OnHealthFailure::Halt,
                OnHealthFailure::RollbackAndHalt => plan::OnHealthFailure::RollbackAndHalt,
            },
            max_failures: gate.max_failures.unwrap_or(usual.max_failures),
            fail_after_seconds: gate.fail_after_seconds.unwrap_or(usual.fail_after_seconds),
            max_failed_units: gate.systemd_failed_units.as_ref().map(|units| units.max),
            activate_seconds: written.activate_seconds,
            confirm_seconds: written.confirm_seconds,
            stall_minutes: written.stall_minutes,
            max_downloads: written.max_downloads,
            reboot: written.reboot,
        }
    }
}

/// One step of a rollout.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct WaveRule {
    /// Takes the channel's hosts that match and are in no earlier wave.
    pub selector: SelectorTable,
    /// Takes only this share of them, rounded up.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub percent: Option<u32>,
    /// How long each host must stay healthy.
    #[serde(default)]
    pub soak_minutes: u32,
    /// Added to `soakMinutes`.
    #[serde(default)]
    pub soak_seconds: u32,
    /// How many hosts must converge. With 0, a wave whose hosts are all offline passes.
    #[serde(default)]
    pub min_healthy: u32,
    /// Whether the wave waits for `nixfleet rollout approve`.
    #[serde(default)]
    pub approval: bool,
}

/// What counts as a failure.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct HealthGate {
    /// The failed hosts that one wave tolerates. By default, 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_failures: Option<u32>,
    /// How long a probe must fail before its host does. By default, 60.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fail_after_seconds: Option<u32>,
    /// Watches for systemd units that fail after the switch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub systemd_failed_units: Option<FailedUnits>,
}

/// A limit on systemd units that fail after the switch.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FailedUnits {
    /// How many may fail.
    pub max: u32,
}

/// A limit on how many of some hosts change at once. Of two limits, the smaller holds.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DisruptionBudget {
    /// The hosts, in any channel.
    pub selector: SelectorTable,
    /// A number of hosts.
    #[schemars(range(min = 1))]
    pub max_in_flight: Option<u32>,
    /// A share of the hosts, rounded down, and at least 1.
    #[schemars(range(min = 1, max = 100))]
    pub max_in_flight_pct: Option<u32>,
    /// Whether failed and offline members use up the budget too.
    #[serde(default)]
    pub count_unhealthy: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OnHealthFailure {
    /// Stop dispatching, and leave hosts as they are.
    #[default]
    Halt,
    /// Stop dispatching, and send every changed host back.
    RollbackAndHalt,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reboot {
    /// A host that needs a reboot waits for its owner.
    #[default]
    Manual,
    /// It reboots within its budgets and windows.
    Auto,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WhenRebootNeeded {
    /// Change nothing that runs, and start the closure at the next boot.
    #[default]
    Stage,
    /// Switch to it now, as `nixos-rebuild switch` does, and leave a reboot pending.
    Switch,
}

impl WhenRebootNeeded {
    #[doc(hidden)]
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum OnDrift {
    /// Raise an alert.
    #[default]
    Report,
    /// Dispatch the host again.
    Correct,
}
