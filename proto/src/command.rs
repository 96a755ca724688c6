//! Signed commands from operators.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    Digest, FleetName, HostName, RolloutId, Signable, SshKey, Text, Version,
    plan::Role,
    runs::{Request, RunId},
    time::Timestamp,
};

/// One request to change something. It is obeyed at most once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Command {
    pub version: Version<1>,
    pub fleet: FleetName,
    /// The key that signs it.
    pub key: SshKey,
    /// Random, and never used again.
    pub nonce: Digest,
    pub expires_at: Timestamp,
    pub action: Action,
    pub reason: Option<Text>,
}

impl Command {
    /// The bus refuses a larger signed command.
    pub const MAX_BYTES: usize = 16 * 1024;
    /// A command that expires later than this from now is refused, which bounds the nonces that
    /// must be remembered.
    pub const MAX_LIFETIME_SECONDS: i64 = 900;
}

impl Signable for Command {
    const NAMESPACE: &'static str = "nixfleet-command";
}

/// What to do. A rollout ID means its latest attempt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Action {
    Pause(RolloutId),
    Resume {
        rollout: RolloutId,
        skip_failed: bool,
    },
    Cancel(RolloutId),
    Rollback(RolloutId),
    /// Approves the wave that waits for it, or lets a held rollout past its channel edges.
    Approve(RolloutId),
    /// Lets the rollout dispatch hosts whose agents would ignore part of their leaves.
    AllowOldAgents(RolloutId),
    Hold(HostName),
    Unhold(HostName),
    Skip(HostName),
    /// Lets the holder of a token ask to be a host. `token` is its public half.
    Invite {
        host: HostName,
        token: SshKey,
        expires_at: Timestamp,
    },
    /// Approves the key that asks to be a host.
    Admit {
        host: HostName,
        key: SshKey,
    },
    Revoke(HostName),
    /// Ends a host's suspension and its anomalies.
    Clear(HostName),
    /// Reads the release source, ends every host's backoff, and ticks.
    Nudge,
    /// Lets orders go on after the loss of the log's end that was found at this time. So a command
    /// that is read again after a later loss does not accept that too.
    AcceptLoss(Timestamp),
    /// Starts a run, or queues a job. The command's nonce gives it its ID.
    Run(Box<Request>),
    CancelRun(RunId),
    CancelJob(RunId),
    RetryJob(RunId),
}

impl Action {
    /// Whether it changes who may log in to the bus.
    pub fn changes_logins(&self) -> bool {
        matches!(self, Self::Invite { .. } | Self::Admit { .. } | Self::Revoke(_) | Self::Clear(_))
    }

    /// The role that may ask for this.
    pub fn role(&self) -> Role {
        match self {
            Self::Invite { .. } | Self::Admit { .. } | Self::Revoke(_) => Role::Admin,
            Self::Pause(_)
            | Self::Resume { .. }
            | Self::Cancel(_)
            | Self::Rollback(_)
            | Self::Approve(_)
            | Self::AllowOldAgents(_)
            | Self::Hold(_)
            | Self::Unhold(_)
            | Self::Skip(_)
            | Self::Clear(_)
            | Self::Nudge
            | Self::AcceptLoss(_)
            | Self::Run(_)
            | Self::CancelRun(_)
            | Self::CancelJob(_)
            | Self::RetryJob(_) => Role::Operator,
        }
    }
}

/// The words of the command line that asks for it.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pause(id) => write!(f, "rollout pause {id}"),
            Self::Resume { rollout, skip_failed: false } => write!(f, "rollout resume {rollout}"),
            Self::Resume { rollout, .. } => write!(f, "rollout resume --skip-failed {rollout}"),
            Self::Cancel(id) => write!(f, "rollout cancel {id}"),
            Self::Rollback(id) => write!(f, "rollout rollback {id}"),
            Self::Approve(id) => write!(f, "rollout approve {id}"),
            Self::AllowOldAgents(id) => write!(f, "rollout allow-old-agents {id}"),
            Self::Hold(host) => write!(f, "host hold {host}"),
            Self::Unhold(host) => write!(f, "host unhold {host}"),
            Self::Skip(host) => write!(f, "host skip {host}"),
            Self::Invite { host, .. } => write!(f, "host token {host}"),
            Self::Admit { host, key } => {
                write!(f, "host approve {host} --fingerprint {}", key.fingerprint())
            }
            Self::Revoke(host) => write!(f, "host revoke {host}"),
            Self::Clear(host) => write!(f, "host clear {host}"),
            Self::Nudge => f.write_str("nudge"),
            Self::AcceptLoss(_) => f.write_str("bus accept-loss"),
            Self::Run(request) => request.fmt(f),
            Self::CancelRun(id) => write!(f, "run cancel {id}"),
            Self::CancelJob(id) => write!(f, "job cancel {id}"),
            Self::RetryJob(id) => write!(f, "job retry {id}"),
        }
    }
}

/// What came of a command.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// Whether it was obeyed. A refused command changes nothing.
    pub done: bool,
    /// What was done, or why not.
    pub message: Text,
}
