//! What the planner decided. Each decision says all that the fold needs, so folding never plans.

use serde::{Deserialize, Serialize};

use super::{AccessChange, Alert, Cause, Failure, QueueWait, Reason, RunChange, Step, Wait};
use crate::{
    Attempt, Closure, Digest, HostName, HostState, OperatorName, RolloutId, RolloutState, Signed,
    Text,
    command::{Action, Answer, Command},
    report::FailedClosure,
    time::Timestamp,
};

/// A queued ref is named by its ID and by the newest `release` that holds its plan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Decision {
    /// A release of this entry holds a new plan for a channel.
    Queue {
        id: RolloutId,
        release: Digest,
    },
    /// A release repeats the plan of the newest queued ref or, with none, of the latest rollout.
    Renew {
        id: RolloutId,
        release: Digest,
    },
    /// A queued ref cannot open yet.
    Delay {
        id: RolloutId,
        release: Digest,
        wait: QueueWait,
    },
    /// An operator lets a queued ref past its channel edges.
    Waive {
        id: RolloutId,
        release: Digest,
    },
    /// A queued ref will never open. It is recorded as a Superseded rollout.
    Drop {
        rollout: Attempt,
        release: Digest,
        reason: Reason,
    },
    /// A queued ref opens or, with no `release`, the rollout that stopped last opens again.
    /// A rollback of it also undoes what the rollout that it `inherits` from has changed.
    Open {
        rollout: Attempt,
        release: Option<Digest>,
        inherits: Option<Attempt>,
        /// It brings the channel's last good release back, and so needs no approval.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        restores: bool,
    },
    /// A rollout changes its state, or the reason for it.
    State {
        rollout: Attempt,
        from: RolloutState,
        to: RolloutState,
        reason: Reason,
        budgets: Vec<BudgetUse>,
    },
    /// A rollout starts to send its hosts back: by this command, or else by its policy.
    RollBack {
        rollout: Attempt,
        command: Option<Signed<Command>>,
        /// The hosts that are not given their closure of this rollout again, until a `resume`.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        quarantined: Vec<HostName>,
    },
    /// Only a summary of a rollout is kept.
    Prune {
        rollout: Attempt,
        from: RolloutState,
    },
    /// The summary of a pruned rollout goes too.
    ForgetRollout {
        rollout: Attempt,
    },
    /// Nothing is kept of hosts that are in no release and no rollout any more.
    ForgetHosts {
        hosts: Vec<HostName>,
    },

    /// `healthy` of the wave's `hosts` are Converged with their probes passing.
    Pass {
        rollout: Attempt,
        wave: u32,
        hosts: u32,
        healthy: u32,
    },
    /// A wave that had passed must pass again, and so must those after it.
    Rewind {
        rollout: Attempt,
        wave: u32,
    },
    Approve {
        rollout: Attempt,
        wave: u32,
    },

    /// An operator lets the rollout dispatch hosts whose agents lack what their leaves require.
    AllowOldAgents {
        rollout: Attempt,
    },
    Dispatch(Box<Dispatch>),
    Move(Box<Move>),
    /// Hosts wait for a new cause. If they are `skipped`, their wave does not wait for them.
    Wait {
        rollout: Attempt,
        wave: u32,
        hosts: Vec<HostName>,
        wait: Wait,
        skipped: bool,
    },
    /// Hosts are told to download ahead.
    Download {
        rollout: Attempt,
        hosts: Vec<HostName>,
        deadline: Timestamp,
    },
    /// Hosts are no longer in the rollout's channel.
    Leave {
        rollout: Attempt,
        hosts: Vec<HostName>,
    },
    /// Hosts that had left are back, and start afresh.
    Rejoin {
        rollout: Attempt,
        hosts: Vec<HostName>,
    },
    /// An operator leaves hosts out of a rollout, or takes them back in.
    SetAside {
        rollout: Attempt,
        hosts: Vec<HostName>,
        aside: Option<Aside>,
    },
    /// The host's target in this rollout, with its probes, is not tried on it again.
    Quarantine {
        rollout: Attempt,
        host: HostName,
    },
    /// Quarantines a closure whose failure the host remembers and the log does not.
    Recall {
        host: HostName,
        failed: FailedClosure,
    },
    /// An operator lets orders go on after the loss of the log's end.
    AcceptLoss,
    /// While a census is open, orders wait for hosts to report what they did under a lost log.
    Census {
        open: bool,
    },
    /// Undoes the quarantine of a failure or, with `rolled_back`, that of an operator's rollback.
    Lift {
        rollout: Attempt,
        hosts: Vec<HostName>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        rolled_back: bool,
    },

    /// An operator holds a host, or lets it go.
    Hold {
        host: HostName,
        hold: Option<Hold>,
    },
    /// An operator gives up waiting for a host. Its slot is free and, if it is `absent`, nothing
    /// waits for it until it is back.
    GiveUp {
        host: HostName,
        absent: bool,
    },
    Access {
        host: HostName,
        change: AccessChange,
    },
    Run(Box<RunChange>),
    /// Every host that was put off may be tried again now.
    EndBackoff,
    /// What came of a command.
    Answer {
        nonce: Digest,
        by: OperatorName,
        action: Action,
        reason: Option<Text>,
        answer: Answer,
    },

    Raise {
        alert: Alert,
        message: Text,
    },
    Clear {
        alert: Alert,
    },
}

/// A host is given an order, and is Activating.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dispatch {
    pub rollout: Attempt,
    pub host: HostName,
    pub wave: u32,
    pub from: HostState,
    pub order: OrderKind,
    /// The closure that it is sent to.
    pub closure: Closure,
    /// The use of the host's budgets, including this dispatch.
    pub budgets: Vec<BudgetUse>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum OrderKind {
    Activate { start_by: Timestamp, reboot_by: Option<Timestamp> },
    Revert { deadline: Timestamp },
}

/// A host comes to another step.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Move {
    pub rollout: Attempt,
    pub host: HostName,
    pub wave: u32,
    pub from: HostState,
    pub step: Step,
    /// Replaces the host's previous failure.
    pub failure: Option<Failure>,
    pub cause: Cause,
    /// The use of the host's budgets after this move.
    pub budgets: Vec<BudgetUse>,
    /// For a move to Converged: how many checks failed in the soak, if the agent reports it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_checks: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BudgetUse {
    /// Its selector, such as `tags=etcd`.
    pub name: Text,
    pub used: u32,
    pub cap: u32,
}

/// How an operator left a host out of a rollout.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Aside {
    /// By `host skip`: the hosts that it gates go on without it.
    Skipped,
    /// By `resume --skip-failed`: the hosts that it gates are skipped with it.
    Failed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub by: OperatorName,
    pub reason: Option<Text>,
}
