//! The log: one [`Entry`] for each tick that learned or decided something.
//!
//! The JSON is a stored format, and every later version reads it: no field or variant is renamed
//! or removed, and a new field needs a default.

mod access;
mod alert;
mod decision;
mod progress;
mod reason;
mod runs;
mod wait;

use serde::{Deserialize, Serialize};

pub use self::{
    access::AccessChange,
    alert::Alert,
    decision::{Aside, BudgetUse, Decision, Dispatch, Hold, Move, OrderKind},
    progress::{Cause, Failure, Step},
    reason::{Names, Reason},
    runs::{Halt, RunChange, TaskBlocker, Verdict},
    wait::{QueueWait, Wait},
};
use crate::{
    Digest, HostName, Signed, Text, Version,
    access::{Anomaly, Enrolment},
    command::Command,
    intent::Epoch,
    report::Report,
    time::Timestamp,
};

/// One tick. Its facts are folded first, and then its decisions, each in order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub version: Version<1>,
    /// Counts entries from 1.
    pub sequence: u64,
    pub epoch: Epoch,
    /// The hash of the previous entry's stored bytes.
    pub previous: Option<Digest>,
    pub at: Timestamp,
    pub read: ReadPositions,
    pub facts: Vec<Fact>,
    pub decisions: Vec<Decision>,
}

/// The last message of each stream that the log has dealt with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadPositions {
    pub reports: u64,
    pub commands: u64,
}

/// Something that the reconciler learned, and verified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Fact {
    /// A release is in force. Its files are stored under this digest.
    Release(Digest),
    /// The release that follows in this entry lists the key of the host `from` as `to`.
    Renamed {
        from: HostName,
        to: HostName,
    },
    /// The current problem with the release source. A [`Fact::Release`] also clears it.
    Source(Option<SourceProblem>),
    Report(Signed<Report>),
    Command(Signed<Command>),
    Presence {
        host: HostName,
        presence: Presence,
    },
    /// The reconciler could not hear the hosts from `since` until now. No deadline is judged for
    /// `grace_seconds`, so that they have time to come back and report.
    Outage {
        since: Timestamp,
        grace_seconds: u32,
    },
    /// The log goes on in a new epoch after `bus restore`. Only 0.1.0 names a `witness`.
    Restored {
        epoch: Epoch,
        witness: Option<HostName>,
    },
    /// The log has lost its end, and goes on in a new epoch. No order is given until an operator
    /// accepts that. A `witness` is a host whose word is the evidence.
    Lost {
        epoch: Epoch,
        evidence: Text,
        witness: Option<HostName>,
    },
    /// Why the bus takes no new connections, or `None` once it takes them again.
    BusLimit(Option<Text>),
    /// A standby has become the leader. Any pending write of the old leader now fails.
    Takeover {
        reconciler: Text,
    },
    /// A token was used, and the key that it vouches for waits for approval.
    Enrolment(Signed<Enrolment>),
    Anomaly {
        host: HostName,
        anomaly: Anomaly,
        detail: Text,
    },
    /// A message that did not verify. It changes nothing.
    Rejected(Rejection),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SourceProblem {
    /// The source cannot be read.
    Unreadable(Text),
    /// It gave a release that must not be used.
    Rejected(Text),
}

/// What heartbeats say of a host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Presence {
    Online,
    /// Online, with a clock that is too far ahead of the reconciler's (or behind, if negative).
    Skewed {
        ahead_seconds: i64,
    },
    Offline,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Rejection {
    /// `host` is the one whose subject it came on.
    Report {
        host: HostName,
        reason: Text,
    },
    Enrolment {
        host: HostName,
        reason: Text,
    },
    /// With a `nonce`, the reason is the command's answer, unless that nonce has one already.
    Command {
        nonce: Option<Digest>,
        reason: Text,
    },
}
