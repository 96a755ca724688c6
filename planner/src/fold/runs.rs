//! Folds the decisions about runs and jobs.

use std::{collections::BTreeSet, sync::Arc};

use nixfleet_proto::{
    HostName, OperatorName, Signed, Text,
    command::{Action, Command},
    log::{Halt, RunChange, TaskBlocker, Verdict},
    report::Report,
    runs::{Roster, RunId, TaskId, view::TaskStatus},
    time::{Timestamp, after},
};

use super::{Fold, FoldError};
use crate::state::{AssignedTask, HostId, Row, Run};

/// How many earlier attempts a job keeps through a `job retry`.
const EARLIER_ROWS: usize = 20;

type Folded = Result<(), FoldError>;

impl Fold<'_> {
    pub(super) fn run_change(&mut self, change: &RunChange) -> Folded {
        use RunChange as C;
        match change {
            C::Open { id, by, command, roster } => self.open_run(*id, by, command, roster.as_ref()),
            C::Reopen { id, command } => self.reopen_job(*id, command),
            C::Skip { id, hosts, why } => self.skip_hosts(*id, hosts, why),
            C::Assign { task, hosts, mutating, start_by, .. } => {
                hosts.iter().try_for_each(|host| self.assign(*task, host, *mutating, *start_by))
            }
            C::Begin { task, hosts } => hosts.iter().try_for_each(|host| {
                self.assigned_task(*task, host)?.began = true;
                self.change_row(*task, host, |row| row.status = TaskStatus::Running);
                Ok(())
            }),
            C::Lose { task, hosts, why } => {
                hosts.iter().try_for_each(|host| self.lose(*task, host, why))
            }
            C::End { task, hosts, verdict } => {
                hosts.iter().try_for_each(|host| self.end_task(*task, host, verdict))
            }
            C::Decline { task, hosts, until, .. } => {
                let now = self.now;
                let resting = Arc::make_mut(&mut self.state.runs.resting);
                resting.retain(|_, until| *until > now);
                resting.extend(hosts.iter().map(|host| (host.clone(), *until)));
                hosts.iter().try_for_each(|host| self.take_back(*task, host))
            }
            C::Stop { id, why, kills } => self.stop_run(*id, why, *kills),
            C::Close { id, state } => {
                let now = self.now;
                let run = self.run(*id)?;
                run.end = Some((*state, run.end.map_or(now, |(_, at)| at)));
                let runs = &mut self.state.runs;
                if let Some(run) = Arc::make_mut(&mut runs.live).remove(id) {
                    Arc::make_mut(&mut runs.ended).insert(*id, run);
                }
                Ok(())
            }
            C::Forget { ids } => {
                let runs = &mut self.state.runs;
                ids.iter().for_each(|id| drop(Arc::make_mut(&mut runs.ended).remove(id)));
                let used: BTreeSet<_> = runs.all().map(|run| run.request().hosts.root).collect();
                Arc::make_mut(&mut runs.rosters).retain(|root, _| used.contains(root));
                Ok(())
            }
        }
    }

    /// Notes mutating tasks that a lost log assigned, as they still take a slot.
    pub(super) fn note_stray_tasks(&mut self, id: HostId, report: &Report) {
        let assigned = self.state.runs.assigned(&report.host);
        let mut tasks = report.worker.iter().flat_map(|worker| &worker.tasks);
        self.state.hosts[id].stray_task = tasks.any(|task| {
            task.mutating
                && task.result.is_none()
                && assigned.iter().all(|assigned_task| assigned_task.task != task.id)
        });
    }

    pub(super) fn give_up_tasks(&mut self, id: HostId) {
        self.state.hosts[id].stray_task = false;
        if self
            .state
            .runs
            .assigned(&self.state.hosts[id].name)
            .iter()
            .any(|assigned_task| assigned_task.lost)
        {
            self.change_assigned_tasks(id, |assigned| {
                assigned.retain(|assigned_task| !assigned_task.lost)
            });
        }
    }

    fn open_run(
        &mut self,
        id: RunId,
        by: &OperatorName,
        command: &Signed<Command>,
        roster: Option<&Arc<Roster>>,
    ) -> Folded {
        let Action::Run(request) = &command.action else { return Err(FoldError::UnknownRun(id)) };
        let (entry, runs) = (self.state.sequence + 1, &mut self.state.runs);
        if let Some(roster) = roster {
            Arc::make_mut(&mut runs.rosters).insert(request.hosts.root, roster.clone());
        }
        let roster = runs.rosters.get(&request.hosts.root).ok_or(FoldError::UnknownRun(id))?;
        let hosts = if request.job().is_some() { &[] } else { roster.hosts() };
        runs.opened += 1;
        let run = Run {
            id,
            number: runs.opened,
            epoch: self.state.epoch,
            by: by.clone(),
            command: command.clone(),
            again: None,
            opened_at: self.now,
            deadline: after(self.now, request.deadline_seconds),
            stopped: None,
            killed: None,
            abandoned: false,
            end: None,
            attempts: 0,
            earlier_attempts: 0,
            rows: hosts.iter().map(|host| Row::waiting(host.clone(), entry)).collect(),
            printed: 0,
        };
        Arc::make_mut(&mut runs.live).insert(id, Arc::new(run));
        Ok(())
    }

    fn reopen_job(&mut self, id: RunId, command: &Signed<Command>) -> Folded {
        let runs = &mut self.state.runs;
        let job = Arc::make_mut(&mut runs.ended).remove(&id).ok_or(FoldError::UnknownRun(id))?;
        let kept = || job.rows.iter().skip(job.rows.len().saturating_sub(EARLIER_ROWS));
        runs.opened += 1;
        let again = Run {
            number: runs.opened,
            epoch: self.state.epoch,
            again: Some(command.clone()),
            deadline: after(self.now, job.request().deadline_seconds),
            stopped: None,
            killed: None,
            end: None,
            earlier_attempts: job.attempts,
            rows: kept().cloned().collect(),
            printed: kept().map(|row| row.output.len()).sum(),
            ..Run::clone(&job)
        };
        Arc::make_mut(&mut runs.live).insert(id, Arc::new(again));
        Ok(())
    }

    fn skip_hosts(&mut self, id: RunId, hosts: &[HostName], why: &TaskBlocker) -> Folded {
        self.run(id)?.abandoned |= matches!(why, TaskBlocker::Stopped(_));
        let (detail, now) = (Text::new(why), self.now);
        for host in hosts {
            self.change_row(TaskId { run: id, attempt: 0 }, host, |row| {
                (row.status, row.ended_at) = (TaskStatus::Skipped, Some(now));
                row.detail = Some(detail.clone());
                row.was_needless = *why == TaskBlocker::NothingPending;
            });
        }
        Ok(())
    }

    fn assign(
        &mut self,
        task: TaskId,
        host: &HostName,
        mutating: bool,
        start_by: Timestamp,
    ) -> Folded {
        let (id, now) = (self.host(host)?, self.now);
        let born = self.state.hosts[id].worker().map(|worker| worker.born);
        let born = born.ok_or_else(|| FoldError::UnknownHost(host.clone()))?;
        if self.run(task.run)?.is_job() {
            // Stop any attempt that was presumed lost, so that two do not run at once.
            self.stop_assigned_tasks(task.run)?;
            let row = Row { attempt: task.attempt, ..Row::waiting(host.clone(), 0) };
            self.run(task.run)?.rows.push(row);
        }
        let run = self.run(task.run)?;
        run.attempts = task.attempt;
        let left = run.deadline.duration_since(now).as_millis().unsigned_abs().div_ceil(1000);
        let assigned_task = AssignedTask {
            task,
            born,
            is_job: run.is_job(),
            mutating,
            start_by,
            limit_seconds: left.try_into().unwrap_or(u32::MAX),
            began: false,
            lost: false,
            stop: false,
        };
        self.change_row(task, host, |row| {
            (row.attempt, row.status, row.assigned_at) =
                (task.attempt, TaskStatus::Assigned, Some(now));
        });
        self.change_assigned_tasks(id, |assigned| assigned.push(assigned_task));
        Ok(())
    }

    fn lose(&mut self, task: TaskId, host: &HostName, why: &Text) -> Folded {
        let now = self.now;
        self.assigned_task(task, host)?.lost = true;
        self.change_row(task, host, |row| {
            (row.status, row.detail, row.ended_at) =
                (TaskStatus::Lost, Some(why.clone()), Some(now));
        });
        self.next_intent(self.host(host)?);
        Ok(())
    }

    fn end_task(&mut self, task: TaskId, host: &HostName, verdict: &Verdict) -> Folded {
        let (id, now) = (self.host(host)?, self.now);
        self.change_assigned_tasks(id, |assigned| {
            assigned.retain(|assigned_task| assigned_task.task != task)
        });
        let Some(run) = self.state.runs.get(task.run) else { return Ok(()) };
        let result = self.state.hosts[id].task(task).and_then(|task| task.result.as_ref());
        let output =
            result.map(|result| result.output.tail(run.output_bytes())).unwrap_or_default();
        self.run(task.run)?.printed += output.len();
        self.change_row(task, host, |row| {
            (row.status, row.exit_code) = (verdict.status, verdict.exit_code);
            (row.detail, row.ended_at, row.output) = (verdict.detail.clone(), Some(now), output);
        });
        Ok(())
    }

    fn take_back(&mut self, task: TaskId, host: &HostName) -> Folded {
        self.change_assigned_tasks(self.host(host)?, |assigned| {
            assigned.retain(|assigned_task| assigned_task.task != task)
        });
        let run = self.run(task.run)?;
        if run.is_job() {
            run.rows = run.rows.iter().filter(|row| row.attempt != task.attempt).cloned().collect();
        } else {
            self.change_row(task, host, |row| *row = Row::waiting(host.clone(), 0));
        }
        Ok(())
    }

    fn stop_run(&mut self, id: RunId, why: &Halt, kills: bool) -> Folded {
        let run = self.run(id)?;
        run.stopped.get_or_insert_with(|| why.clone());
        if kills {
            run.killed = Some(why.clone());
            self.stop_assigned_tasks(id)?;
        }
        Ok(())
    }

    fn stop_assigned_tasks(&mut self, id: RunId) -> Folded {
        let goes_on =
            |assigned_task: &AssignedTask| assigned_task.task.run == id && !assigned_task.stop;
        let runs = &self.state.runs;
        let rows = runs.get(id).into_iter().flat_map(|run| run.rows.iter());
        let hosts =
            rows.map(|row| &row.host).filter(|host| runs.assigned(host).iter().any(goes_on));
        for host in hosts.map(|host| self.host(host)).collect::<Result<Vec<_>, _>>()? {
            self.change_assigned_tasks(host, |assigned| {
                assigned
                    .iter_mut()
                    .for_each(|assigned_task| assigned_task.stop |= assigned_task.task.run == id);
            });
        }
        Ok(())
    }

    fn run(&mut self, id: RunId) -> Result<&mut Run, FoldError> {
        self.state.runs.get_mut(id).ok_or(FoldError::UnknownRun(id))
    }

    fn assigned_task(
        &mut self,
        task: TaskId,
        host: &HostName,
    ) -> Result<&mut AssignedTask, FoldError> {
        let mut assigned =
            Arc::make_mut(&mut self.state.runs.assigned).get_mut(host).into_iter().flatten();
        assigned
            .find(|assigned_task| assigned_task.task == task)
            .ok_or(FoldError::UnknownRun(task.run))
    }

    /// Does nothing if the row is forgotten.
    fn change_row(&mut self, task: TaskId, host: &HostName, change: impl FnOnce(&mut Row)) {
        let (index, entry) = (self.state.runs.row(task, host), self.state.sequence + 1);
        if let Some((run, index)) = self.state.runs.get_mut(task.run).zip(index) {
            change(&mut run.rows[index]);
            run.rows[index].changed = entry;
        }
    }

    fn change_assigned_tasks(&mut self, id: HostId, change: impl FnOnce(&mut Vec<AssignedTask>)) {
        let host = &mut self.state.hosts[id];
        let all = Arc::make_mut(&mut self.state.runs.assigned);
        let assigned = all.entry(host.name.clone()).or_default();
        change(assigned);
        host.mutating_task = assigned.iter().any(|assigned_task| assigned_task.mutating);
        if assigned.is_empty() {
            all.remove(&host.name);
        }
        self.next_intent(id);
    }
}
