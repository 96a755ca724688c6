//! Answers the queries about runs and jobs from the state.

use std::collections::BTreeMap;

use nixfleet_proto::{
    HostName, Text,
    log::{Halt, Names, TaskBlocker},
    runs::{
        ActionName, Chunk, Declared, RebootTerms, RunId, Target, TaskId, Terms,
        view::{
            ActionView, Preview, PreviewHost, RunDetail, RunState, RunSummary, Skipped, TaskStatus,
            TaskView,
        },
    },
    time::Timestamp,
    view::QueryError,
};

use super::{
    assign::{self, PoolKey},
    gate::{TaskGate, TaskSpec},
    reboots, targets,
};
use crate::{
    State,
    state::{Row, Run},
};

/// The runs and jobs as of one instant.
pub struct RunsView<'a> {
    state: &'a State,
    gate: TaskGate,
    /// What the queued jobs of each pool wait for.
    pools: BTreeMap<PoolKey, Text>,
}

impl<'a> RunsView<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        Self { state, gate: TaskGate::new(now), pools: BTreeMap::new() }
    }

    pub fn actions(&self) -> Vec<ActionView> {
        let actions = self.state.release.iter().flat_map(|release| &release.catalog.actions);
        actions.map(|(name, declared)| action(name, declared)).collect()
    }

    pub fn preview(
        &self,
        name: Option<&ActionName>,
        target: Option<&Target>,
    ) -> Result<Preview, QueryError> {
        let (state, not_found) = (self.state, |why: String| QueryError::NotFound(why.into()));
        let release = targets::in_force(state).map_err(not_found)?;
        let declared =
            name.map(|name| targets::action(release, name)).transpose().map_err(not_found)?;
        let target = target.cloned().map_or_else(|| targets::the_only_host(state), Ok);
        let target = target.map_err(|why| QueryError::Ambiguous(why.into()))?;
        let matches = targets::resolve(state, &target, declared).map_err(not_found)?;
        let spec = TaskSpec { action: name, target: &target, is_job: false, reboot: None };
        let hosts = self.preview_hosts(spec, matches.hosts);
        let action = name.zip(declared).map(|(name, declared)| action(name, declared));
        Ok(Preview { hosts, excluded: matches.excluded, action, target })
    }

    pub fn preview_reboot(&self, target: &Target, pending: bool) -> Result<Preview, QueryError> {
        let hosts = reboots::resolve(self.state, target, pending)
            .map_err(|why| QueryError::NotFound(why.into()))?;
        let reboot = Some(RebootTerms { pending, timeout_seconds: 0 });
        let hosts =
            self.preview_hosts(TaskSpec { action: None, target, is_job: false, reboot }, hosts);
        Ok(Preview { hosts, excluded: Vec::new(), action: None, target: target.clone() })
    }

    fn preview_hosts(&self, spec: TaskSpec, names: Vec<HostName>) -> Vec<PreviewHost> {
        let host = |name: HostName| {
            let worker = self.state.hosts.get(&name).and_then(|host| host.worker());
            PreviewHost {
                skip: self.gate.check_fitness(self.state, spec, &name).err().map(Text::new),
                labels: worker.map(|worker| worker.profile.labels.clone()).unwrap_or_default(),
                name,
            }
        };
        names.into_iter().map(host).collect()
    }

    /// The jobs, or else the runs, oldest first.
    pub fn list(&mut self, jobs: bool) -> Vec<RunSummary> {
        let mut all: Vec<_> = self.state.runs.all().filter(|run| run.is_job() == jobs).collect();
        all.sort_by_key(|run| run.number);
        all.into_iter().map(|run| self.summary(run)).collect()
    }

    /// The run or job whose ID begins with `text`.
    pub fn find(&self, text: &str) -> Result<RunId, QueryError> {
        let ids = self.state.runs.all().map(|run| run.id);
        let mut ids = ids.filter(|id| !text.is_empty() && id.to_string().starts_with(text));
        match (ids.next(), ids.next()) {
            (Some(id), None) => Ok(id),
            (Some(one), Some(other)) => Err(QueryError::Ambiguous(
                format!("`{text}` begins both {one} and {other}; give more of the ID").into(),
            )),
            (None, _) => Err(not_found(text)),
        }
    }

    /// Shows a run or job, listing only the hosts that changed after log entry `since`.
    pub fn detail(&mut self, id: RunId, since: u64) -> Result<RunDetail, QueryError> {
        let run = self.state.runs.get(id).ok_or_else(|| not_found(&id.to_string()))?;
        let waits = self.waits(run);
        let rows = run.rows.iter().filter(|row| row.changed > since);
        let (skipped, rows): (Vec<_>, Vec<_>) =
            rows.partition(|row| row.status == TaskStatus::Skipped);
        let skipped = skipped.into_iter().map(|row| Skipped {
            name: row.host.clone(),
            reason: row.detail.clone().unwrap_or_default(),
        });
        Ok(RunDetail {
            summary: self.summary(run),
            hosts: rows.into_iter().map(|row| task(row, waits.get(&row.host))).collect(),
            skipped: skipped.collect(),
        })
    }

    /// How much output a host may send as it comes. `None` unless it has that task.
    pub fn live_bytes(&self, host: &HostName, task: TaskId) -> Option<usize> {
        let runs = &self.state.runs;
        let run = runs.get(task.run)?;
        let row = &run.rows[runs.row(task, host)?];
        (row.host == *host && row.attempt == task.attempt && row.status != TaskStatus::Skipped)
            .then(|| run.output_bytes() * Chunk::LIVE_FACTOR)
    }

    /// When the run ended; `None` while it is live, and the earliest time if it is forgotten.
    pub fn ended_at(&self, id: RunId) -> Option<Timestamp> {
        let run = self.state.runs.get(id);
        run.map_or(Some(Timestamp::MIN), |run| run.end.map(|(_, at)| at))
    }

    fn waits(&mut self, run: &Run) -> BTreeMap<HostName, TaskBlocker> {
        match run.end.is_none() && run.stopped.is_none() {
            true => assign::turn(self.state, &mut self.gate, run).wait,
            false => BTreeMap::new(),
        }
    }

    fn summary(&mut self, run: &Run) -> RunSummary {
        let (request, counts) = (run.request(), run.counts());
        let last = run.tries().next_back().filter(|_| run.is_job());
        let state = match (run.end, last.map(|row| row.status)) {
            (Some((state, _)), _) => state,
            (None, Some(TaskStatus::Assigned)) => RunState::Assigned,
            (None, status) if run.is_job() && status != Some(TaskStatus::Running) => {
                RunState::Queued
            }
            (None, _) => RunState::Running,
        };
        let is_cut_short = run.abandoned || (run.is_job() && state == RunState::Failed);
        RunSummary {
            id: run.id,
            state,
            reason: self.reason(run, state, last),
            action: request.action.clone(),
            args: request
                .args
                .iter()
                .map(|(name, value)| (name.clone(), Text::new(value)))
                .collect(),
            target: request.target.clone(),
            by: run.by.clone(),
            run: if let Terms::Run(terms) = request.terms { Some(terms) } else { None },
            job: request.job(),
            host: last.map(|row| row.host.clone()),
            opened_at: run.opened_at,
            deadline: run.deadline,
            ended_at: run.end.map(|(_, at)| at),
            timed_out: last.map_or(counts.timed_out > 0 && !run.is_job(), |row| {
                row.status == TaskStatus::TimedOut
            }) || (is_cut_short && run.stopped == Some(Halt::Deadline)),
            summary: counts,
        }
    }

    fn reason(&mut self, run: &Run, state: RunState, last: Option<&Row>) -> Text {
        let halt = run.killed.as_ref().or(run.stopped.as_ref());
        let halt = halt.filter(|_| state != RunState::Completed).map(ToString::to_string);
        let mut parts = Vec::new();
        if run.is_job() {
            let ran = run.tries().find(|row| row.status == TaskStatus::Ok).or(last);
            parts.extend(ran.map(|row| match &row.detail {
                Some(detail) => format!("on {}: {detail}", row.host),
                None => format!("on {}", row.host),
            }));
            parts.extend((state == RunState::Queued).then(|| self.queue_wait(run).to_string()));
        } else {
            parts.push(run.counts().to_string());
            parts.extend(by_cause(self.waits(run)));
        }
        parts.extend(halt);
        parts.join("; ").into()
    }

    fn queue_wait(&mut self, job: &Run) -> Text {
        let Self { state, gate, pools } = self;
        let wait = pools.entry(assign::pool_key(job)).or_insert_with(|| {
            let hosts = state.runs.roster(job).hosts().iter();
            let causes = hosts.map(|name| {
                let why = gate.check(state, job.into(), name).err();
                (name.clone(), why.unwrap_or(TaskBlocker::Wanted))
            });
            format!("waiting for a host ({})", by_cause(causes).join("; ")).into()
        });
        wait.clone()
    }
}

fn by_cause(waits: impl IntoIterator<Item = (HostName, TaskBlocker)>) -> Vec<String> {
    const TOLD: usize = 4;
    let mut causes = BTreeMap::<_, Vec<_>>::new();
    waits.into_iter().for_each(|(host, why)| causes.entry(why).or_default().push(host));
    let causes = causes.into_iter().take(TOLD);
    causes.map(|(why, hosts)| format!("{}: {why}", hosts.iter().collect::<Names>())).collect()
}

fn not_found(text: &str) -> QueryError {
    let see = "see `nixfleet run list` and `nixfleet job list`";
    QueryError::NotFound(format!("there is no run or job `{text:.80}`; {see}").into())
}

fn action(name: &ActionName, Declared { recipe, selector, description }: &Declared) -> ActionView {
    ActionView {
        name: name.clone(),
        description: description.clone(),
        command: recipe.command.iter().map(Text::new).collect(),
        args: recipe.args.clone(),
        selector: Text::new(selector),
        mutating: recipe.mutating,
        fan_out: recipe.fan_out,
    }
}

fn task(row: &Row, wait: Option<&TaskBlocker>) -> TaskView {
    let (stdout, stderr) = (&row.output.stdout, &row.output.stderr);
    let waits = || wait.map_or("waiting for its turn".into(), Text::new);
    TaskView {
        name: row.host.clone(),
        attempt: row.attempt,
        status: row.status,
        exit_code: row.exit_code,
        reason: row.detail.clone().or_else(|| (row.status == TaskStatus::Waiting).then(waits)),
        assigned_at: row.assigned_at,
        ended_at: row.ended_at,
        stdout: stdout.text.clone(),
        stderr: stderr.text.clone(),
        stdout_omitted: stdout.offset,
        stderr_omitted: stderr.offset,
    }
}
