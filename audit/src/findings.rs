//! What an auditor asks about an export, and what a valid export answers.

use nixfleet_proto::{
    Closure, Digest, FleetName, HostName, OperatorName, Text, command::Action, time::Timestamp,
};
use serde::Serialize;

#[derive(Debug, Default)]
pub struct AuditQuery {
    /// Hashes that were kept elsewhere. The chain must pass through each.
    pub heads: Vec<Digest>,
    /// The host whose closures to list.
    pub host: Option<HostName>,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Findings {
    pub fleet: FleetName,
    /// Where retention has dropped the start of the log: the last entry that is gone.
    pub starts_after: Option<Pin>,
    pub entries: u64,
    pub from: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The last entry.
    pub head: Option<Pin>,
    /// The newest entry that matches one of the auditor's hashes. That proves all earlier ones too.
    pub pinned: Option<Pin>,
    /// The entries at which the log went on from an older copy of itself.
    pub restored_at: Vec<u64>,
    pub releases: u64,
    pub reports: u64,
    pub enrolments: u64,
    #[serde(skip)]
    pub commands: Vec<CommandRecord>,
    /// Each change in what the question's host ran. `None` if no release lists that host.
    #[serde(skip)]
    pub ran: Option<Vec<Ran>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Pin {
    pub entry: u64,
    pub hash: Digest,
}

/// A signed command, and what came of it.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CommandRecord {
    pub entry: u64,
    pub at: Timestamp,
    pub by: OperatorName,
    pub fingerprint: String,
    pub command: String,
    pub reason: Option<Text>,
    pub done: bool,
    pub result: Text,
    #[serde(skip)]
    pub(crate) action: Action,
}

impl CommandRecord {
    /// Whether it approved a wave, a held rollout or a host's key.
    pub fn is_approval(&self) -> bool {
        self.done
            && matches!(
                self.action,
                Action::Approve(_) | Action::AllowOldAgents(_) | Action::Admit { .. }
            )
    }
}

/// What a host said that it ran, from one time on.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Ran {
    pub entry: u64,
    /// When the log took the report.
    pub since: Timestamp,
    /// When the host made the report, by its own clock.
    pub reported_at: Timestamp,
    pub closure: Option<Closure>,
    /// The first release of the export that gave the host this closure, if one had by then.
    pub signed_in: Option<Digest>,
}
