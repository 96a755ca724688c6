//! What the reconciler wants of one host. It is unsigned, as each part carries its own proof.

use serde::{Deserialize, Serialize};

use crate::{
    Attempt, Closure, FleetName, HostName, Signed, Version,
    command::Command,
    runs::Tasks,
    seal::{Proof, SignedSeal},
    time::Timestamp,
};

/// Tells one log from another: the Unix time in milliseconds at which it began. It is new after
/// a rebuild or a restore. Epochs are only ever compared for equality.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch(pub i64);

/// Identifies an intent or an order, and places it among the others of its epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub epoch: Epoch,
    pub sequence: u64,
}

impl Position {
    /// Whether `self` is known to come before `other`. Across epochs it never is.
    pub fn is_before(self, other: Self) -> bool {
        self.epoch == other.epoch && self.sequence < other.sequence
    }
}

/// The complete desired state of a host, so only the newest intent matters.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Intent {
    pub version: Version<1>,
    pub fleet: FleetName,
    pub host: HostName,
    /// An intent before the newest that the agent has seen is ignored.
    pub position: Position,
    /// The sequence of the host's newest report in the log. An agent that has lost its state
    /// goes on above it. The same intent may come again with a higher value.
    pub last_report: u64,
    /// `None` withdraws an order that is not yet accepted, and never stops one that is.
    pub order: Option<Order>,
    /// A closure to fetch ahead of the host's turn.
    pub download: Option<Download>,
    /// Its part in runs and jobs.
    #[serde(default, skip_serializing_if = "Tasks::is_empty")]
    pub tasks: Tasks,
}

/// A change to make. An agent acts on each `id` at most once.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Order {
    Activate(Activation),
    Revert(Revert),
}

impl Order {
    pub fn id(&self) -> Position {
        match self {
            Self::Activate(activation) => activation.id,
            Self::Revert(revert) => revert.id,
        }
    }
}

/// Run the leaf's closure, prove it healthy, and make it the boot default.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Activation {
    pub id: Position,
    pub rollout: Attempt,
    pub wave: u32,
    /// The bus must store the acceptance by this time, which is never after the proof expires.
    pub start_by: Timestamp,
    /// When the host's window closes: from then on it defers, and does not reboot by itself.
    pub reboot_by: Option<Timestamp>,
    pub proof: Proof,
    /// Where to go if the closure fails. It counts only if the host has kept it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub way_back: Option<Closure>,
    /// The host's closure in the channel's last good release, which the agent must keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_good: Option<Closure>,
}

/// Go back to a closure that the agent kept. It does not expire.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Revert {
    pub id: Position,
    /// The host's latest activation order. If it has accepted a later one, it refuses.
    pub undoes: Position,
    pub to: Closure,
    /// The seal of the rollout being rolled back, which may be newer than the one the host acted
    /// on. The policy and operators of either seal can authorise the revert.
    pub seal: Option<SignedSeal>,
    /// The operator's `rollback`. Without one, a signed policy must be `rollback-and-halt`.
    pub command: Option<Signed<Command>>,
}

/// Fetch the leaf's closure and keep it, but change nothing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Download {
    pub id: Position,
    pub proof: Proof,
}
