//! How far a host has come in a rollout, what took it there, and why it failed.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    Closure, HostState, RolloutId, Text,
    report::{Decline, Fault},
    time::Timestamp,
};

/// A [`HostState`] in detail. Deadlines are part of it, so that they outlive a restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Step {
    Pending,
    /// Ordered to activate, and yet to accept.
    Dispatched {
        start_by: Timestamp,
    },
    Downloading {
        deadline: Timestamp,
    },
    Switching {
        deadline: Timestamp,
    },
    Rebooting {
        deadline: Timestamp,
    },
    Soaking {
        until: Timestamp,
    },
    Deferred,
    Converged,
    Failed,
    Reverting {
        deadline: Timestamp,
    },
    /// The earlier closure is staged for the next boot.
    RevertDeferred,
    Reverted,
}

impl Step {
    pub fn state(self) -> HostState {
        match self {
            Self::Pending => HostState::Pending,
            Self::Dispatched { .. }
            | Self::Downloading { .. }
            | Self::Switching { .. }
            | Self::Rebooting { .. }
            | Self::Reverting { .. } => HostState::Activating,
            Self::Soaking { .. } => HostState::Soaking,
            Self::Deferred | Self::RevertDeferred => HostState::Deferred,
            Self::Converged => HostState::Converged,
            Self::Failed => HostState::Failed,
            Self::Reverted => HostState::Reverted,
        }
    }

    pub fn is_in_flight(self) -> bool {
        self.state().is_in_flight()
    }
}

/// What a host is doing, as in "web-01 is …".
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pending => "pending",
            Self::Dispatched { .. } => "dispatched",
            Self::Downloading { .. } => "downloading",
            Self::Switching { .. } => "switching",
            Self::Rebooting { .. } => "rebooting",
            Self::Soaking { .. } => "soaking",
            Self::Deferred => "staged for its next boot",
            Self::Converged => "converged",
            Self::Failed => "failed",
            Self::Reverting { .. } => "going back",
            Self::RevertDeferred => "staged to go back at its next boot",
            Self::Reverted => "back on its earlier closure",
        })
    }
}

/// What took a host to a step.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Cause {
    /// The host reported the step, possibly with a remark.
    Reported(Option<Text>),
    /// The failure that the move names.
    Failure,
    /// It stopped reporting. It keeps its slot until it reports again.
    Silence,
    /// It had converged on its target before.
    AlreadyThere,
    /// It did not take its order. Without a `decline` it did not answer at all.
    PutOff { decline: Option<Decline>, until: Timestamp },
    /// It went back unconfirmed while the bus was down.
    Outage,
    /// An operator asked for a retry. Later results of the last order do not count as failures.
    Retry,
    /// Its agent no longer knows what it had done.
    Forgot,
    /// The host was found running this closure instead of its target.
    Drifted(Option<Closure>),
    /// It is no longer in the fleet.
    Removed,
    /// This newer rollout took the host over during its soak.
    Replaced(RolloutId),
    /// Its probes fail as they did before the rollout, which has not changed its closure.
    StillSick,
}

/// Why a host counts as failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Failure {
    /// Its agent found a fault.
    Fault(Arc<Fault>),
    /// Its agent refused the proof.
    Refused(Text),
    /// It accepted, and then said nothing until its deadline.
    Silent,
    WentOffline,
    /// The same closure, with the same probes, failed on it before.
    Quarantined,
    /// An operator has rolled this closure back, as part of that rollout.
    RolledBack(RolloutId),
    /// Its revert was refused or did not restore it; after this fault, if there was one.
    RevertFailed {
        fault: Option<Arc<Fault>>,
        detail: Text,
        /// The agent changed nothing.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        refused: bool,
    },
    /// It did not answer an order to go back.
    RevertUnanswered,
}

impl Failure {
    /// Whether the failure is evidence that the release is bad.
    pub fn blames_release(&self) -> bool {
        !matches!(self, Self::Refused(_) | Self::RolledBack(_))
    }

    pub fn fault(&self) -> Option<&Arc<Fault>> {
        match self {
            Self::Fault(fault) => Some(fault),
            Self::RevertFailed { fault, .. } => fault.as_ref(),
            _ => None,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fault(fault) => fault.fmt(f),
            Self::Refused(detail) => write!(f, "its agent refused the order: {detail}"),
            Self::Silent => f.write_str("it accepted, and then stayed silent past its deadline"),
            Self::WentOffline => f.write_str("it went offline in its soak"),
            Self::Quarantined => {
                f.write_str("this closure, with these probes, failed on it before")
            }
            Self::RolledBack(id) => {
                write!(f, "its closure is quarantined, as an operator rolled it back in {id}")
            }
            Self::RevertFailed { fault: None, detail, .. } => {
                write!(f, "its revert failed: {detail}")
            }
            Self::RevertFailed { fault: Some(fault), detail, .. } => {
                write!(f, "{fault}; then its revert failed: {detail}")
            }
            Self::RevertUnanswered => f.write_str("it did not answer the order to go back"),
        }
    }
}
