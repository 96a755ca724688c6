//! The states of a host within a rollout, and of a rollout.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where a host stands in one rollout.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum HostState {
    /// Not dispatched; still on its earlier closure.
    Pending,
    /// From its dispatch, revert or reboot until it confirms.
    Activating,
    /// Runs the target while its probes are watched.
    Soaking,
    /// Passed its soak, and runs the target.
    Converged,
    /// Staged for the next boot, as a live switch was not safe.
    Deferred,
    /// Its activation, probes or revert failed.
    Failed,
    /// Back on its earlier closure.
    Reverted,
}

impl HostState {
    /// Whether the host takes a slot in its disruption budgets.
    pub fn is_in_flight(self) -> bool {
        matches!(self, Self::Activating | Self::Soaking)
    }
}

/// Where a rollout stands.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum RolloutState {
    /// The manifest is verified, and the static gate runs.
    Opening,
    /// Waves are being dispatched.
    Active,
    /// Nothing is left to dispatch; hosts are soaking, Deferred or being reverted.
    Converging,
    /// Succeeded.
    Terminal,
    /// Stopped by failures or `pause`.
    Halted,
    /// Ended by an operator.
    Cancelled,
    /// Rolled back.
    Reverted,
    /// Blocked by the static gate.
    Failed,
    /// Replaced by a newer ref.
    Superseded,
    /// Ended long ago; only a summary stays.
    Pruned,
}

impl RolloutState {
    /// Whether the rollout has yet to end. A channel has at most one that is live.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Opening | Self::Active | Self::Converging | Self::Halted)
    }
}

impl fmt::Display for HostState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

impl fmt::Display for RolloutState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}
