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

/// The state of a host or of a rollout. The event that holds it says which.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AnyState {
    Pending,
    Activating,
    Soaking,
    Converged,
    Deferred,
    Failed,
    Reverted,
    Opening,
    Active,
    Converging,
    Terminal,
    Halted,
    Cancelled,
    Superseded,
    Pruned,
}

macro_rules! convert {
    ($type:ident, $method:ident: $($state:ident)+) => {
        impl From<$type> for AnyState {
            fn from(state: $type) -> Self {
                match state { $($type::$state => Self::$state),+ }
            }
        }

        impl AnyState {
            pub fn $method(self) -> Option<$type> {
                match self { $(Self::$state => Some($type::$state),)+ _ => None }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                AnyState::from(*self).fmt(f)
            }
        }
    };
}

convert!(HostState, of_host: Pending Activating Soaking Converged Deferred Failed Reverted);
convert!(RolloutState, of_rollout:
    Opening Active Converging Terminal Halted Cancelled Reverted Failed Superseded Pruned);

impl fmt::Display for AnyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}
