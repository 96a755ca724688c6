//! Runs and jobs, and the tasks that hosts have for them.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::{
    Digest, HostName, OperatorName, Signed, Text,
    command::{Action, Command},
    intent::Epoch,
    log::Halt,
    runs::{
        Output, Request, Roster, RunId, TaskId,
        view::{Counts, RunState, TaskStatus},
    },
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Table, snapshot::is_default};

/// What all the results of one run may hold of its output.
const OUTPUT_BYTES: usize = 4 << 20;
const LEAST_OUTPUT_BYTES: usize = 512;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Runs {
    pub live: Arc<BTreeMap<RunId, Arc<Run>>>,
    pub ended: Arc<BTreeMap<RunId, Arc<Run>>>,
    /// The host lists by Merkle root. Jobs of the same pool share one list.
    pub rosters: Arc<BTreeMap<Digest, Arc<Roster>>>,
    /// Each host's assigned tasks. No list is empty, and a task may outlive its run.
    #[serde(rename = "posts")]
    pub assigned: Arc<BTreeMap<HostName, Vec<AssignedTask>>>,
    /// Hosts that have put a task off, and when they may be given another.
    pub resting: Arc<BTreeMap<HostName, Timestamp>>,
    /// How many runs and jobs have been opened, or opened again.
    pub opened: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    pub id: RunId,
    /// Its place in the order of opening.
    pub number: u64,
    pub epoch: Epoch,
    pub by: OperatorName,
    pub command: Signed<Command>,
    /// The latest `job retry`.
    pub again: Option<Signed<Command>>,
    pub opened_at: Timestamp,
    pub deadline: Timestamp,
    /// Why nothing more is assigned.
    pub stopped: Option<Halt>,
    /// Why the running tasks are being stopped.
    pub killed: Option<Halt>,
    /// Whether a stop has left hosts out.
    pub abandoned: bool,
    pub end: Option<(RunState, Timestamp)>,
    /// The number of its latest attempt.
    pub attempts: u32,
    /// The value of `attempts` at the latest `job retry`.
    pub earlier_attempts: u32,
    /// A run has one row for each host. A job has one for each attempt that was not declined.
    pub rows: Table<Row>,
    /// How much output its rows hold, in bytes.
    pub printed: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    pub host: HostName,
    pub attempt: u32,
    pub status: TaskStatus,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exit_code: Option<i32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub detail: Option<Text>,
    /// Skipped by a reboot as it had nothing pending.
    #[serde(default, skip_serializing_if = "is_default")]
    pub was_needless: bool,
    pub assigned_at: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Output::is_empty")]
    pub output: Output,
    /// The entry that last changed it.
    pub changed: u64,
}

/// A task that a host was given, and that is not known to be over.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AssignedTask {
    pub task: TaskId,
    /// The creation time of the agent state that the task was assigned to.
    pub born: Timestamp,
    pub is_job: bool,
    pub mutating: bool,
    pub start_by: Timestamp,
    pub limit_seconds: u32,
    pub began: bool,
    pub lost: bool,
    pub stop: bool,
}

impl Runs {
    pub fn get(&self, id: RunId) -> Option<&Run> {
        self.live.get(&id).or_else(|| self.ended.get(&id)).map(Arc::as_ref)
    }

    pub fn get_mut(&mut self, id: RunId) -> Option<&mut Run> {
        let runs = if self.live.contains_key(&id) { &mut self.live } else { &mut self.ended };
        Arc::make_mut(runs).get_mut(&id).map(Arc::make_mut)
    }

    pub fn all(&self) -> impl Iterator<Item = &Run> {
        self.live.values().chain(self.ended.values()).map(Arc::as_ref)
    }

    pub fn roster(&self, run: &Run) -> &Arc<Roster> {
        &self.rosters[&run.request().hosts.root]
    }

    pub fn assigned(&self, host: &HostName) -> &[AssignedTask] {
        self.assigned.get(host).map_or(&[], Vec::as_slice)
    }

    /// The host's task of `host reboot`.
    pub fn reboot_task(&self, host: &HostName) -> Option<&AssignedTask> {
        let reboots = |run: &Run| run.request().reboot.is_some();
        self.assigned(host)
            .iter()
            .find(|assigned_task| self.get(assigned_task.task.run).is_some_and(reboots))
    }

    /// Where a task stands among the rows of its run.
    pub fn row(&self, task: TaskId, host: &HostName) -> Option<usize> {
        let run = self.get(task.run)?;
        match run.is_job() {
            true => run.rows.iter().position(|row| row.attempt == task.attempt),
            false => self.roster(run).hosts().binary_search(host).ok(),
        }
    }
}

impl Run {
    pub fn request(&self) -> &Request {
        match &self.command.action {
            Action::Run(request) => request,
            _ => unreachable!("the fold opens a run only with a request"),
        }
    }

    pub fn is_job(&self) -> bool {
        self.request().job().is_some()
    }

    pub fn noun(&self) -> &'static str {
        if self.is_job() { "job" } else { "run" }
    }

    /// The command that stops it.
    pub fn cancel(&self) -> Action {
        if self.is_job() { Action::CancelJob(self.id) } else { Action::CancelRun(self.id) }
    }

    pub fn counts(&self) -> Counts {
        self.rows.iter().map(|row| row.status).collect()
    }

    /// A job's attempts since it was last queued by an operator.
    pub fn tries(&self) -> impl DoubleEndedIterator<Item = &Row> {
        self.rows.iter().filter(|row| row.attempt > self.earlier_attempts)
    }

    /// How much of its output each result holds.
    pub fn output_bytes(&self) -> usize {
        let hosts = if self.is_job() { 1 } else { self.rows.len().max(1) };
        (OUTPUT_BYTES / hosts).clamp(LEAST_OUTPUT_BYTES, Output::MAX_BYTES)
    }
}

impl Row {
    pub fn waiting(host: HostName, changed: u64) -> Self {
        Self {
            host,
            attempt: 0,
            status: TaskStatus::Waiting,
            exit_code: None,
            detail: None,
            was_needless: false,
            assigned_at: None,
            ended_at: None,
            output: Output::default(),
            changed,
        }
    }
}
