//! One host's part in a run or a job: what its intent says of that, and what it reports.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{LabelValue, Labels, Output, RunId, target::usual_name};
use crate::{Digest, Signed, Text, command::Command, seal::Proof, time::Timestamp};

/// With a host's name, this identifies one task for ever. A job's attempt has only one host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TaskId {
    pub run: RunId,
    /// From 1.
    pub attempt: u32,
}

/// A host's part of its intent about runs and jobs.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tasks {
    pub assignments: Vec<Assignment>,
    /// The host's proof in the release in force, if a task is to start. Its leaf holds the actions,
    /// and its seal holds the operators.
    pub proof: Option<Proof>,
}

impl Tasks {
    pub fn is_empty(&self) -> bool {
        self.assignments.is_empty()
    }
}

/// A task that the log has yet to see the end of. Once an intent lacks it, the agent may forget it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub id: TaskId,
    /// The [`WorkerStatus::born`] of the agent that it is for. One that has lost its state since cannot
    /// know whether the task has run, and leaves it alone.
    pub born: Timestamp,
    pub wish: Wish,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Wish {
    Start(Box<Start>),
    /// Let it go on if it has begun, but do not begin it.
    Keep,
    Stop,
}

/// The operator's authority for a task. Nothing in it may be used before it is verified.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Start {
    /// Holds the [`Request`](super::Request).
    pub command: Signed<Command>,
    /// The latest `job retry`, which gives the request a new expiry and new tries.
    pub again: Option<Signed<Command>>,
    /// With `path`, proves that the host is in the request's [`HostSet`](super::HostSet).
    pub index: u32,
    pub path: Vec<Digest>,
    pub start_by: Timestamp,
    /// What was left of the deadline when it was assigned.
    pub limit_seconds: u32,
    /// Whether the host has a slot in its budgets for it.
    pub has_slot: bool,
    /// How much of its output goes into its result.
    pub output_bytes: u32,
}

/// A host's part of its report about runs and jobs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WorkerStatus {
    /// When the agent's state was made.
    pub born: Timestamp,
    #[serde(flatten)]
    pub profile: Profile,
    /// The agent is stopping, and takes nothing new.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<TaskReport>,
}

/// What an agent is started with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub os: LabelValue,
    pub arch: LabelValue,
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    /// How many jobs it runs at once. Runs do not count.
    pub max_jobs: u32,
}

impl Profile {
    pub const MAX_LABELS: usize = 32;
    /// A larger `max_jobs` is reduced to this.
    pub const MAX_JOBS: u32 = 32;
}

/// Of the platform that this was compiled for, with no labels and one job at a time.
impl Default for Profile {
    fn default() -> Self {
        let name = |name| usual_name(name).parse().expect("Rust's names of platforms are plain");
        let (os, arch) = (name(std::env::consts::OS), name(std::env::consts::ARCH));
        Self { os, arch, labels: Labels::new(), max_jobs: 1 }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TaskReport {
    pub id: TaskId,
    pub mutating: bool,
    /// `None` while it runs.
    pub result: Option<TaskResult>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TaskResult {
    pub ending: Ending,
    /// The end of what it printed.
    #[serde(default, skip_serializing_if = "Output::is_empty")]
    pub output: Output,
}

impl From<Ending> for TaskResult {
    fn from(ending: Ending) -> Self {
        Self { ending, output: Output::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Ending {
    Exited(i32),
    /// By a signal that the agent did not send.
    Killed(i32),
    /// The program could not be started.
    Unrunnable(Text),
    /// The agent stopped it at its time limit.
    TimedOut,
    /// The agent stopped it, as it was told to.
    Stopped,
    /// It began, and how it ended is not known.
    Lost(Text),
    /// The request is not validly signed for this host, so the task never began.
    Refused(Text),
    /// It never began and never will, but another attempt may.
    Declined(DeclineReason),
}

/// Why a host did not begin a task.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum DeclineReason {
    Late,
    Withdrawn,
    Draining,
    Held,
    /// The host's clock is too far behind to judge the proof or the request.
    Clock,
    Busy(Text),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(code) => write!(f, "exited with {code}"),
            Self::Killed(signal) => write!(f, "killed by signal {signal}"),
            Self::Unrunnable(why) | Self::Lost(why) => why.fmt(f),
            Self::TimedOut => f.write_str("stopped at the deadline"),
            Self::Stopped => f.write_str("stopped"),
            Self::Refused(why) => write!(f, "the host refused it: {why}"),
            Self::Declined(why) => write!(f, "it never began: {why}"),
        }
    }
}

impl fmt::Display for DeclineReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Late => f.write_str("it reached the host too late"),
            Self::Withdrawn => f.write_str("it was withdrawn first"),
            Self::Draining => f.write_str("the agent is stopping"),
            Self::Held => f.write_str("the host's owner holds it"),
            Self::Clock => f.write_str("the host's clock is behind"),
            Self::Busy(detail) => write!(f, "the host is busy: {detail}"),
        }
    }
}
