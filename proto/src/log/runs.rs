//! Decisions about runs and jobs.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{BudgetUse, Wait};
use crate::{
    HostName, OperatorName, RolloutId, Signed, Text,
    command::Command,
    runs::{
        Roster, RunId, TaskId,
        view::{RunState, TaskStatus},
    },
    time::Timestamp,
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum RunChange {
    /// A run or a job begins. Its `roster` is left out while the state holds an equal one.
    Open {
        id: RunId,
        by: OperatorName,
        command: Signed<Command>,
        roster: Option<Arc<Roster>>,
    },
    /// A job that has ended is queued again.
    Reopen {
        id: RunId,
        command: Signed<Command>,
    },
    /// Hosts of a run will not be given it.
    Skip {
        id: RunId,
        hosts: Vec<HostName>,
        why: TaskBlocker,
    },
    /// Hosts are given a task. If it is `mutating`, each takes a slot in its budgets.
    Assign {
        task: TaskId,
        hosts: Vec<HostName>,
        mutating: bool,
        start_by: Timestamp,
        /// The use of the budgets, including these hosts.
        budgets: Vec<BudgetUse>,
    },
    /// The hosts report that the task is running.
    Begin {
        task: TaskId,
        hosts: Vec<HostName>,
    },
    /// The hosts have gone silent. Each keeps its slot until its task ends.
    Lose {
        task: TaskId,
        hosts: Vec<HostName>,
        why: Text,
    },
    /// The task has ended on these hosts. Each host's output is in its newest report.
    End {
        task: TaskId,
        hosts: Vec<HostName>,
        verdict: Verdict,
    },
    /// The hosts did not begin the task, and get no other before `until`.
    Decline {
        task: TaskId,
        hosts: Vec<HostName>,
        why: Text,
        until: Timestamp,
    },
    /// Nothing more is assigned. If it `kills`, what runs is stopped too.
    Stop {
        id: RunId,
        why: Halt,
        kills: bool,
    },
    /// A run or job has ended, or a late report corrects how it ended.
    Close {
        id: RunId,
        state: RunState,
    },
    Forget {
        ids: Vec<RunId>,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    pub status: TaskStatus,
    pub exit_code: Option<i32>,
    pub detail: Option<Text>,
}

/// Why a run or a job is cut short.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Halt {
    Cancelled(OperatorName),
    Deadline,
    /// By its failure policy.
    Failures,
    /// Whoever signed it has lost the role.
    Unauthorised,
    /// The log has lost its end, so what has run is not known.
    Restored,
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled(by) => write!(f, "{by} cancelled it"),
            Self::Deadline => f.write_str("the deadline passed"),
            Self::Failures => f.write_str("the run stopped on a failure"),
            Self::Unauthorised => f.write_str("the key that signed it is no longer an operator's"),
            Self::Restored => f.write_str("the log was restored, so what has run is not known"),
        }
    }
}

/// Why a host is not given a task.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TaskBlocker {
    Stopped(Halt),
    Removed,
    NotAllowed,
    NotEnrolled,
    Revoked,
    Suspended,
    Offline,
    Unheard,
    OldAgent,
    ClockSkew,
    Held,
    HeldByOwner,
    Stale,
    Unsealed,
    Draining,
    CannotReboot,
    NothingPending,
    /// A reboot would start the closure of this rollout, which has stopped.
    Staged(RolloutId),
    /// This host gates it, and has not been rebooted.
    GateSkipped(HostName),

    Census,
    LogLost,
    Rollout,
    /// Another run or job is changing it.
    Task(Option<RunId>),
    Full,
    /// A rollout or a run waits for its slot.
    Wanted,
    Declined,
    Budget(Text),
    /// The host's window opens at this time; `None` if its windows never overlap.
    Window(Option<Timestamp>),
    /// This host gates it.
    Edge(HostName),
}

impl TaskBlocker {
    /// Whether the reason is temporary, so that a run waits for the host instead of skipping it.
    pub fn passes(&self) -> bool {
        use TaskBlocker::{
            Budget, Census, Declined, Edge, Full, LogLost, Rollout, Task, Wanted, Window,
        };
        matches!(
            self,
            Census
                | LogLost
                | Rollout
                | Task(_)
                | Full
                | Wanted
                | Declined
                | Budget(_)
                | Window(Some(_))
                | Edge(_)
        )
    }
}

impl fmt::Display for TaskBlocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stopped(halt) => return write!(f, "not started: {halt}"),
            Self::Task(Some(id)) => return write!(f, "busy with {id}, which changes it"),
            Self::Budget(name) => return write!(f, "waiting for a slot in budget {name}"),
            Self::Window(opens) => return Wait::Window { opens: *opens }.fmt(f),
            Self::Edge(gate) => return write!(f, "waiting for {gate} (edge)"),
            Self::GateSkipped(gate) => return write!(f, "gated by {gate}, which was not rebooted"),
            Self::Staged(id) => return write!(f, "it would boot into {id}, which has stopped"),
            Self::CannotReboot => "its agent is too old for `host reboot`",
            Self::NothingPending => "nothing waits for a reboot any more",
            Self::Removed => "no longer in the fleet",
            Self::NotAllowed => "the action is not signed for it",
            Self::NotEnrolled => "not enrolled",
            Self::Revoked => "revoked",
            Self::Suspended => "suspended",
            Self::Offline => "offline",
            Self::Unheard => "offline: not heard from yet",
            Self::OldAgent => "its agent is too old to run actions",
            Self::ClockSkew => "its clock is off",
            Self::Held => "held; name it alone as `host:NAME` to change it anyway",
            Self::HeldByOwner => "held by its owner",
            Self::Stale => "its release is stale; sign it again",
            Self::Unsealed => "a static control blocks its release",
            Self::Draining => "offline: its agent was told to stop",
            Self::Census => "waiting for all hosts to report after a rebuild",
            Self::LogLost => "waiting for an operator to accept the loss of the log",
            Self::Rollout => "in flight for a rollout",
            Self::Task(None) => "busy with an action from before the log was rebuilt",
            Self::Full => "running as much as it takes at once",
            Self::Wanted => "finishing its jobs, as a rollout or a run waits",
            Self::Declined => "it has just put a task off",
        })
    }
}
