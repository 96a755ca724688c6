//! The answers to queries about runs and jobs.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    ActionName, ArgName, JobTerms, Labels, Pattern, Piece, Printed, RunId, RunTerms, Stream, Target,
};
use crate::{
    HostName, OperatorName, Text,
    time::{Instant, Timestamp},
};

/// Where a run or a job is given as text, that is its ID or a unique prefix of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RunQuery {
    /// Answered by a list of [`ActionView`], by name.
    Actions,
    /// Answered by a [`Preview`]. With no target, the only host that is online is meant.
    Preview { action: Option<ActionName>, target: Option<Target> },
    /// Answered by a [`Preview`] of `host reboot`.
    PreviewReboot { target: Target, pending: bool },
    /// Answered by a list of [`RunSummary`], oldest first.
    Runs,
    /// Answered by a list of [`RunSummary`], oldest first.
    Jobs,
    /// Answered by a [`RunDetail`] of a run or a job.
    Show(String),
    /// Answered by a [`News`] of a run or a job.
    News { id: RunId, after: Cursor },
}

/// A run is Running until it is Completed, Failed or Cancelled. The other states are a job's.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum RunState {
    Queued,
    Assigned,
    Running,
    Completed,
    Failed,
    /// Its host went silent, so it may have run.
    Lost,
    Cancelled,
}

impl RunState {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Queued | Self::Assigned | Self::Running)
    }
}

impl fmt::Display for RunState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// How far one host has come in a run, or one attempt at a job.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "camelCase")]
pub enum TaskStatus {
    Waiting,
    Assigned,
    Running,
    Ok,
    Err,
    TimedOut,
    Cancelled,
    /// It may have run.
    Lost,
    /// The host found that it was not signed as it must be.
    Refused,
    /// It never began.
    Skipped,
}

impl TaskStatus {
    pub fn is_active(self) -> bool {
        matches!(self, Self::Assigned | Self::Running)
    }

    pub fn has_ended(self) -> bool {
        self != Self::Waiting && !self.is_active()
    }

    pub fn is_failure(self) -> bool {
        matches!(self, Self::Err | Self::TimedOut | Self::Lost | Self::Refused)
    }
}

impl fmt::Display for TaskStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ActionView {
    pub name: ActionName,
    pub description: Option<Text>,
    pub command: Vec<Text>,
    pub args: BTreeMap<ArgName, Pattern>,
    /// Where it may run, such as `tags=web`.
    pub selector: Text,
    pub mutating: bool,
    pub fan_out: bool,
}

/// What a target comes to now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Preview {
    pub target: Target,
    pub action: Option<ActionView>,
    /// By name: the hosts that a request would be signed for.
    pub hosts: Vec<PreviewHost>,
    /// Those that match, but that the action is not signed for.
    pub excluded: Vec<HostName>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PreviewHost {
    pub name: HostName,
    /// Why a run would skip it.
    pub skip: Option<Text>,
    pub labels: Labels,
}

/// A run or a job. Its size does not grow with the number of hosts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunSummary {
    pub id: RunId,
    pub state: RunState,
    /// What it waits for, or how it ended.
    pub reason: Text,
    pub action: ActionName,
    pub args: BTreeMap<ArgName, Text>,
    pub target: Target,
    pub by: OperatorName,
    /// Set for a run.
    pub run: Option<RunTerms>,
    /// Set for a job.
    pub job: Option<JobTerms>,
    /// The host of a job's latest attempt.
    pub host: Option<HostName>,
    #[schemars(with = "Instant")]
    pub opened_at: Timestamp,
    #[schemars(with = "Instant")]
    pub deadline: Timestamp,
    #[schemars(with = "Option<Instant>")]
    pub ended_at: Option<Timestamp>,
    /// Whether the deadline cut it short.
    pub timed_out: bool,
    /// Of a run's hosts, or of a job's attempts.
    pub summary: Counts,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub ok: usize,
    /// With those that are lost or refused.
    pub err: usize,
    pub timed_out: usize,
    pub cancelled: usize,
    pub skipped: usize,
    /// With those that are assigned.
    pub running: usize,
    pub waiting: usize,
}

impl FromIterator<TaskStatus> for Counts {
    fn from_iter<I: IntoIterator<Item = TaskStatus>>(statuses: I) -> Self {
        let mut counts = Self::default();
        for status in statuses {
            *match status {
                TaskStatus::Ok => &mut counts.ok,
                TaskStatus::Err | TaskStatus::Lost | TaskStatus::Refused => &mut counts.err,
                TaskStatus::TimedOut => &mut counts.timed_out,
                TaskStatus::Cancelled => &mut counts.cancelled,
                TaskStatus::Skipped => &mut counts.skipped,
                TaskStatus::Assigned | TaskStatus::Running => &mut counts.running,
                TaskStatus::Waiting => &mut counts.waiting,
            } += 1;
        }
        counts
    }
}

/// Such as `3 ok, 1 failed`.
impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ok", self.ok)?;
        let others = [
            (self.err, "failed"),
            (self.timed_out, "timed out"),
            (self.cancelled, "cancelled"),
            (self.skipped, "skipped"),
            (self.running, "running"),
            (self.waiting, "waiting"),
        ];
        let mut others = others.into_iter().filter(|(count, _)| *count > 0);
        others.try_for_each(|(count, word)| write!(f, ", {count} {word}"))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RunDetail {
    #[serde(flatten)]
    pub summary: RunSummary,
    /// A run's hosts by name, without the skipped; or a job's attempts, oldest first.
    pub hosts: Vec<TaskView>,
    pub skipped: Vec<Skipped>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TaskView {
    pub name: HostName,
    /// 0 until it is assigned.
    pub attempt: u32,
    pub status: TaskStatus,
    pub exit_code: Option<i32>,
    /// What it waits for, or how it ended if that was not well.
    pub reason: Option<Text>,
    #[schemars(with = "Option<Instant>")]
    pub assigned_at: Option<Timestamp>,
    #[schemars(with = "Option<Instant>")]
    pub ended_at: Option<Timestamp>,
    /// The end of what it has printed.
    pub stdout: Printed,
    pub stderr: Printed,
    /// How many bytes are left out before `stdout`.
    pub stdout_omitted: u64,
    pub stderr_omitted: u64,
}

impl TaskView {
    pub fn piece(&self, stream: Stream) -> Piece {
        match stream {
            Stream::Stdout => Piece { offset: self.stdout_omitted, text: self.stdout.clone() },
            Stream::Stderr => Piece { offset: self.stderr_omitted, text: self.stderr.clone() },
        }
    }

    pub fn set_piece(&mut self, stream: Stream, Piece { offset, text }: Piece) {
        match stream {
            Stream::Stdout => (self.stdout_omitted, self.stdout) = (offset, text),
            Stream::Stderr => (self.stderr_omitted, self.stderr) = (offset, text),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Skipped {
    pub name: HostName,
    pub reason: Text,
}

/// How far a follower has read. The default is before the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Cursor {
    pub log: u64,
    pub output: u64,
}

/// What has happened since a [`Cursor`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct News {
    /// With only the hosts that have changed.
    pub detail: RunDetail,
    /// It may overlap with what came before, and with the output in `detail`.
    pub output: Vec<Said>,
    pub cursor: Cursor,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Said {
    pub host: HostName,
    pub attempt: u32,
    pub stream: Stream,
    pub piece: Piece,
}
