//! The tasks of runs and jobs: each is begun at most once, and its result is kept until an intent
//! shows that the log has it.

mod authority;
mod reboot;

use std::{collections::BTreeMap, time::Duration};

use nixfleet_proto::{
    OperatorName,
    runs::{
        ActionName, Assignment, DeclineReason, Ending, Profile, Start, TaskId, TaskReport,
        TaskResult, Tasks, Wish, WorkerStatus,
    },
    seal::Proof,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use self::{
    authority::{Authorised, ReplayGuard},
    reboot::RebootTask,
};
use crate::{Effect, Machine};

/// A task is reported as running only after this long, so a short one needs just one report.
const ANNOUNCE_AFTER: Duration = Duration::from_millis(300);
/// More than a reconciler ever gives one host.
const MOST_TASKS: usize = 64;
/// The room for task results in a report, and how much of that room each probe uses up.
const RESULT_BYTES: usize = 44 << 10;
const PROBE_BYTES: usize = 512;
/// The largest size of a result without its output.
const ENDING_BYTES: usize = 2 << 10;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Launch {
    pub id: TaskId,
    pub action: ActionName,
    pub by: OperatorName,
    pub argv: Vec<String>,
    pub mutating: bool,
    pub is_job: bool,
    /// The program is stopped after this long, and has timed out.
    pub limit: Duration,
    /// How much of its output goes into its result.
    pub output_bytes: usize,
}

/// The part of the task state that is saved to disk.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TaskStore {
    /// When this state was made, and what its agent was last started with.
    #[serde(rename = "station")]
    worker: Option<(Timestamp, Profile)>,
    open: Vec<TaskReport>,
    memory: ReplayGuard,
    /// A running `host reboot`, the only task that outlives the agent's process.
    #[serde(default)]
    reboot: Option<RebootTask>,
}

/// The part of the task state that is lost when the agent's process ends.
#[derive(Debug, Default)]
pub(crate) struct RunningTasks {
    profile: Option<Profile>,
    pub draining: bool,
    running: BTreeMap<TaskId, Running>,
    /// The tasks of the last report, and whether it gave their results.
    told: Vec<(TaskId, bool)>,
}

#[derive(Debug)]
struct Running {
    is_job: bool,
    /// The uptime at which to report the task as running; `None` once that has passed.
    announce_at: Option<Duration>,
    is_stopping: bool,
}

impl Machine {
    /// Has the host take part in runs and jobs, from the next step on.
    pub fn set_profile(&mut self, profile: Profile) {
        self.running_tasks.profile = Some(profile);
    }

    pub fn running_tasks(&self) -> usize {
        self.running_tasks.running.len()
    }

    /// Whether a change of closure is under way.
    pub fn is_changing(&self) -> bool {
        self.is_busy() || self.state.candidate.is_some()
    }

    /// Whether the host is soaking, and so may revert at any moment.
    pub(crate) fn is_on_trial(&self) -> bool {
        let step = self.state.change.as_ref().map(|change| &change.step);
        matches!(step, Some(crate::state::Step::Soaking { .. }))
    }

    pub(crate) fn has_mutating_task(&self) -> bool {
        self.state.tasks.open.iter().any(|task| task.mutating && task.result.is_none())
    }

    pub(crate) fn open_book(&mut self) {
        let book = &mut self.state.tasks;
        if let Some(profile) = self.running_tasks.profile.take() {
            let born = book.worker.as_ref().map_or(self.world.wall, |(born, _)| *born);
            book.worker = Some((born, profile));
        }
        let reboot = book.reboot.as_ref().map(|reboot| reboot.id);
        let is_orphan = |task: &&mut TaskReport| {
            !self.running_tasks.running.contains_key(&task.id) && Some(task.id) != reboot
        };
        for task in book.open.iter_mut().filter(|task| task.result.is_none()).filter(is_orphan) {
            task.result =
                Some(Ending::Lost("its agent or its host stopped under it".into()).into());
        }
    }

    pub(crate) fn read_tasks(&mut self, Tasks { mut assignments, proof }: Tasks) {
        let Some((born, _)) = self.state.tasks.worker else { return };
        assignments.retain(|assignment| assignment.born == born);
        assignments.truncate(MOST_TASKS);
        let is_wanted = |id| assignments.iter().any(|assignment| assignment.id == id);
        self.state.tasks.open.retain(|task| task.result.is_none() || is_wanted(task.id));
        // Forget reported results, so that a task that is assigned again is answered again.
        self.running_tasks.told.retain(|(id, has_ended)| !has_ended || is_wanted(*id));

        for Assignment { id, wish, .. } in assignments {
            if self.state.tasks.open.iter().any(|task| task.id == id) {
                if matches!(wish, Wish::Stop) {
                    self.stop_task(id);
                }
                continue;
            }
            let begun = match wish {
                Wish::Start(start) => self.begin_task(id, &start, proof.as_ref()),
                _ if self.state.tasks.memory.has_begun(id) => {
                    Err(Ending::Lost("it ran here, and its result is no longer kept".into()))
                }
                _ => Err(Ending::Declined(DeclineReason::Withdrawn)),
            };
            let (mutating, result) = (begun == Ok(true), begun.err().map(TaskResult::from));
            self.state.tasks.open.push(TaskReport { id, mutating, result });
        }
    }

    /// Begins a task, and returns whether it is mutating.
    fn begin_task(
        &mut self,
        id: TaskId,
        start: &Start,
        proof: Option<&Proof>,
    ) -> Result<bool, Ending> {
        let (authorised, grant) = self.authorise_task(id, start, proof)?;
        let (mutating, is_job) = match &authorised {
            Authorised::Program(launch) => (launch.mutating, launch.is_job),
            Authorised::Reboot(_) => (true, false),
        };
        let is_reboot = matches!(authorised, Authorised::Reboot(_));
        let jobs = self.running_tasks.running.values().filter(|task| task.is_job).count();
        let max_jobs = self.state.tasks.worker.as_ref().map_or(0, |(_, own)| own.max_jobs);
        let busy = |why: &str| Some(DeclineReason::Busy(why.into()));
        let reason = match () {
            () if self.running_tasks.draining => Some(DeclineReason::Draining),
            () if self.world.wall >= start.start_by => Some(DeclineReason::Late),
            () if mutating && self.world.held => Some(DeclineReason::Held),
            () if mutating && !start.has_slot => busy("the action now takes a slot, and has none"),
            () if mutating && (self.is_changing() || self.is_on_trial()) => {
                busy("a rollout is changing it")
            }
            () if mutating && self.state.tasks.reboot.is_some() => busy("it is being rebooted"),
            () if is_reboot && self.has_mutating_task() => busy("an action is changing it"),
            () if is_reboot && self.world.error.is_some() => {
                busy("its agent cannot tell what it runs")
            }
            () if self.running_tasks() >= MOST_TASKS || (is_job && jobs >= max_jobs as usize) => {
                busy("it runs as much as it takes at once")
            }
            () => None,
        };
        if let Some(reason) = reason {
            return Err(Ending::Declined(reason));
        }
        self.state.tasks.memory.note(grant);
        match authorised {
            Authorised::Program(launch) => {
                let announce_at = Some(self.world.uptime + ANNOUNCE_AFTER);
                self.running_tasks
                    .running
                    .insert(id, Running { is_job, announce_at, is_stopping: false });
                self.effects.push(Effect::Launch(Box::new(launch)));
            }
            Authorised::Reboot(task) => self.begin_reboot_task(task),
        }
        Ok(mutating)
    }

    fn stop_task(&mut self, id: TaskId) {
        self.stop_reboot_task(id);
        if let Some(task) = self.running_tasks.running.get_mut(&id).filter(|task| !task.is_stopping)
        {
            task.is_stopping = true;
            self.effects.push(Effect::StopTask(id));
        }
    }

    pub(crate) fn task_ended(&mut self, id: TaskId, result: TaskResult) {
        let task = self.state.tasks.open.iter_mut().find(|task| task.id == id);
        if let Some(task) = task.filter(|_| self.running_tasks.running.remove(&id).is_some()) {
            task.result = Some(result);
        }
    }

    /// Whether the tasks need a new report. Dropping a result that the log has needs none.
    pub(crate) fn tasks_need_report(&mut self) -> bool {
        for task in self.running_tasks.running.values_mut() {
            task.announce_at.take_if(|at| *at <= self.world.uptime);
        }
        let now = self.shown_tasks();
        let is_young =
            |id| self.running_tasks.running.get(id).is_some_and(|it| it.announce_at.is_some());
        now.iter().any(|task| !self.running_tasks.told.contains(task) && !is_young(&task.0))
            || self.running_tasks.told.iter().any(|task| !task.1 && !now.contains(task))
    }

    pub(crate) fn note_tasks_told(&mut self) {
        self.running_tasks.told = self.shown_tasks();
    }

    pub(crate) fn next_announcement(&self) -> Option<Duration> {
        self.running_tasks.running.values().filter_map(|task| task.announce_at).min()
    }

    fn shown_tasks(&self) -> Vec<(TaskId, bool)> {
        self.fitted_tasks().iter().map(|task| (task.id, task.result.is_some())).collect()
    }

    /// The tasks to report. A result that does not fit waits until the log has earlier ones.
    fn fitted_tasks(&self) -> Vec<TaskReport> {
        if self.state.tasks.open.is_empty() {
            return Vec::new();
        }
        let whole = RESULT_BYTES.saturating_sub(self.health_monitor.results().len() * PROBE_BYTES);
        let (mut used, mut tasks) = (0, self.state.tasks.open.clone());
        for task in &mut tasks {
            let Some(result) = &mut task.result else { continue };
            // In JSON, each byte of output may take two.
            result.output = result.output.tail(whole.saturating_sub(ENDING_BYTES) / 2);
            let size = ENDING_BYTES + 2 * result.output.len();
            match used == 0 || used + size <= whole {
                true => used += size,
                false => task.result = None,
            }
        }
        // A task that never began would look as if it were running without its result.
        let has_begun = |id| self.state.tasks.memory.has_begun(id);
        tasks.retain(|task| task.result.is_some() || has_begun(task.id));
        tasks
    }

    pub(crate) fn worker(&self) -> Option<WorkerStatus> {
        let (born, profile) = self.state.tasks.worker.clone()?;
        Some(WorkerStatus {
            born,
            profile,
            draining: self.running_tasks.draining,
            tasks: self.fitted_tasks(),
        })
    }
}
