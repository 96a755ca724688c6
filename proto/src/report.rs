//! What a host says of itself: signed reports, and heartbeats.
//!
//! A report is the host's whole condition, not a change to it, so the newest one is enough.
//!
//! Every released reconciler must be able to read one. So these types may gain fields, but their
//! enums may not gain variants.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Closure, Digest, FleetName, HostName, Signable, Text, Version, capability::AgentInfo,
    intent::Position, runs::WorkerStatus, time::Timestamp,
};

/// A host's condition. It is sent when any of it changes, and on each new connection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub version: Version<1>,
    pub fleet: FleetName,
    pub host: HostName,
    /// Grows with each report. One that is not above the last is a duplicate.
    pub sequence: u64,
    /// By the host's clock.
    pub at: Timestamp,
    /// Differs from boot to boot.
    pub boot: Text,
    pub running: Option<Closure>,
    /// Set while `running` is a closure that passed its soak here and was committed: the
    /// `probesHash` that it passed with.
    pub passed: Option<Digest>,
    /// The closures that a revert can go to, newest first.
    pub kept: Vec<Closure>,
    /// Whether the host's owner keeps it out of rollouts.
    pub held: bool,
    /// The health of the running closure, on this boot.
    pub health: Health,
    /// The last result of each probe that has one.
    pub probes: Vec<ProbeResult>,
    /// The latest order that the agent took up.
    pub work: Option<Work>,
    /// The latest download ahead that has ended.
    pub download: Option<Downloaded>,
    /// The last few closures that failed here, or were rolled back, and have not passed since.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failed: Vec<FailedClosure>,
    /// The newest `signedAt` that the agent has acted on. It refuses an older proof.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor: Option<Timestamp>,
    /// `None` from an agent that takes no part in runs and jobs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "station")]
    pub worker: Option<WorkerStatus>,
    /// `None` from the agent of 0.1.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<AgentInfo>,
    /// Why the agent cannot tell what the host runs. `running` is then only what it saw last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observation_error: Option<Text>,
    /// A soak or revert that continues while `work` shows a later order that was not carried out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier_work: Option<Work>,
    /// The parts of the running closure that need a reboot, such as `kernel, initrd`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboot_pending: Option<Text>,
}

impl Report {
    /// The bus refuses a larger signed report.
    pub const MAX_BYTES: usize = 64 * 1024;
    /// The largest sequence, chosen so that a JSON number holds it exactly.
    pub const MAX_SEQUENCE: u64 = 1 << 53;
}

impl Signable for Report {
    const NAMESPACE: &'static str = "nixfleet-report";
}

/// The verdict of the enforced probes and the failed-units gate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Health {
    /// Some checks have no result yet, or the agent knows none for the running closure.
    Unknown,
    /// All checks pass, or there are none.
    Passing,
    /// A check is failing, for less than `failAfterSeconds` so far.
    Failing(Fault),
    /// A check has been failing for at least `failAfterSeconds`.
    Failed(Fault),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ProbeResult {
    pub name: Text,
    pub enforced: bool,
    /// `None` if it passed.
    pub failure: Option<Text>,
}

/// How far an order has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Work {
    pub order: Position,
    pub stage: Stage,
    /// Something odd that did not stop it, such as a unit that was failed before.
    pub warning: Option<Text>,
    /// Once it has converged: how many checks failed in the soak.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_checks: Option<u32>,
    /// Set if an ordered revert was undone, as the host could not reach the bus after it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
}

impl Work {
    pub fn new(order: Position, stage: Stage) -> Self {
        Self { order, stage, warning: None, failed_checks: None, unconfirmed: false }
    }
}

/// The stages of an order. An activation can reach each; a revert starts at `Reverting`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Stage {
    /// The proof or the authority does not hold. Nothing was changed.
    Refused(Text),
    /// The host put the order off, through no fault of the release. Nothing was changed.
    Declined(Decline),
    /// Verified; the download follows once the bus has stored this.
    Accepted,
    /// Downloaded, and being activated.
    Switching,
    /// Staged for the next boot, which the agent is bringing about.
    Rebooting,
    /// Staged for the next boot, which someone else must bring about; with the reason.
    Deferred(Text),
    /// Activated. The bus storing this report over a new connection confirms the switch.
    Soaking { remaining_seconds: u32 },
    /// Soaked and committed.
    Converged,
    /// Failed, and stays as it is: the policy is `halt`, or there is nothing to go back to.
    Failed(Fault),
    /// Going back. Here and below the fault is `None` if the revert was ordered.
    Reverting(Option<Fault>),
    /// The earlier closure is staged, and needs a reboot that someone else must bring about.
    RevertDeferred(Option<Fault>),
    /// Back on the earlier closure, and committed. The report's health tells whether it works.
    Reverted(Option<Fault>),
    /// The revert did not restore the host.
    RevertFailed { fault: Option<Fault>, detail: Text },
}

impl Stage {
    /// Whether the host's service may be down, or may go down with no further order.
    pub fn is_in_flight(&self) -> bool {
        use Stage::{Accepted, Rebooting, Reverting, Soaking, Switching};
        matches!(self, Accepted | Switching | Rebooting | Soaking { .. } | Reverting(_))
    }
}

/// Why an order was put off.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Decline {
    /// Its start-by time had passed.
    Expired,
    /// The host's owner holds it.
    Held,
    /// The host's clock is too far behind the seal's to judge it.
    Clock,
    /// Something else is changing the host.
    Busy(Text),
    /// The closure could not be fetched.
    Download(Text),
}

/// Why a closure failed on a host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fault {
    /// The switch failed or timed out. `output` is the end of what it printed.
    Activation {
        detail: Text,
        output: Text,
    },
    /// The host could not reach the bus over a new connection in time.
    Unconfirmed,
    Probe {
        name: Text,
        detail: Text,
    },
    /// Too many systemd units failed after the switch.
    FailedUnits(Text),
    /// It could not be made the boot default.
    Commit(Text),
    /// The host left the closure before the commit, as after a power cut.
    Interrupted(Text),
}

/// A closure that a host does not want again with the same probes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailedClosure {
    pub closure: Closure,
    #[serde(rename = "probesHash")]
    pub probes: Digest,
    /// The order under which the host left it.
    pub order: Position,
}

impl FailedClosure {
    /// Whether both name the same closure with the same probes.
    pub fn is_like(&self, other: &Self) -> bool {
        self.closure == other.closure && self.probes == other.probes
    }
}

/// The end of a download ahead.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Downloaded {
    pub id: Position,
    /// `None` if the closure is there.
    pub failure: Option<Text>,
}

/// A sign of life. It is not signed, and changes no host's state in a rollout.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    pub version: Version<1>,
    /// By the host's clock.
    pub at: Timestamp,
    /// The newest intent that the agent has seen, so that a lost one is sent again.
    pub intent: Option<Position>,
    /// The sequence of its newest report, so that an agent that lost count is told.
    pub last_report: u64,
    /// Random for each agent process, so that two agents with one key can be detected.
    pub instance: Option<u64>,
}

impl fmt::Display for Decline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Expired => f.write_str("the order reached the host too late"),
            Self::Held => f.write_str("the host's owner holds it"),
            Self::Clock => f.write_str("the host's clock is behind"),
            Self::Busy(detail) => write!(f, "the host is busy: {detail}"),
            Self::Download(detail) => write!(f, "the download failed: {detail}"),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Activation { detail, .. } => write!(f, "activation failed: {detail}"),
            Self::Unconfirmed => f.write_str("it could not reach the bus after the switch"),
            Self::Probe { name, detail } => write!(f, "probe {name} failed: {detail}"),
            Self::FailedUnits(units) => write!(f, "units failed after the switch: {units}"),
            Self::Commit(detail) => write!(f, "it could not become the boot default: {detail}"),
            Self::Interrupted(detail) => write!(f, "it was interrupted: {detail}"),
        }
    }
}
