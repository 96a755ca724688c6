//! Updates each task from its host's last report, and detects tasks whose host went silent.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    HostName, Text,
    log::{Halt, RunChange, Verdict},
    report::Report,
    runs::{Ending, TaskId, view::TaskStatus},
    time::{Timestamp, after},
};

use super::{decide, ending, reboots};
use crate::{
    State,
    state::{AssignedTask, Host, Run},
    tick::Tick,
};

/// After a deadline, the time for a host to stop its task and to say so.
const REPORT_SECONDS: i64 = 30;
/// How long a host that declined a task gets no other.
const REST_SECONDS: i64 = 5;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Finding {
    Began,
    Silent(&'static str),
    Ended(Verdict),
    Declined(Text),
}

pub fn follow(tick: &mut Tick) {
    let mut findings = BTreeMap::<(TaskId, Finding), Vec<HostName>>::new();
    for (name, assigned) in tick.runs.assigned.iter() {
        let Some(host) = tick.hosts.get(name) else { continue };
        for assigned_task in assigned {
            if let Some(finding) = find(tick, host, assigned_task, tick.now()) {
                findings.entry((assigned_task.task, finding)).or_default().push(name.clone());
            }
        }
    }
    let mut corrected = BTreeSet::new();
    for ((task, finding), hosts) in findings {
        corrected.extend(tick.runs.ended.contains_key(&task.run).then_some(task.run));
        let until = after(tick.now(), REST_SECONDS);
        let change = match finding {
            Finding::Began => RunChange::Begin { task, hosts },
            Finding::Silent(why) => RunChange::Lose { task, hosts, why: why.into() },
            Finding::Ended(verdict) => RunChange::End { task, hosts, verdict },
            Finding::Declined(why) => RunChange::Decline { task, hosts, why, until },
        };
        decide(tick, change);
    }
    if !corrected.is_empty() {
        corrected.into_iter().for_each(|id| ending::close(tick, id));
        ending::forget_surplus(tick);
    }
}

/// When the hosts of a run that have not answered are taken for lost.
pub fn overdue_at(state: &State, run: &Run) -> Timestamp {
    after(run.deadline, REPORT_SECONDS).max(state.grace_until)
}

fn find(
    state: &State,
    host: &Host,
    assigned_task: &AssignedTask,
    now: Timestamp,
) -> Option<Finding> {
    let lost = |why: &str| {
        let detail = Some(why.into());
        Some(Finding::Ended(Verdict { status: TaskStatus::Lost, exit_code: None, detail }))
    };
    if host.report.is_some() && host.worker().is_none_or(|worker| worker.born != assigned_task.born)
    {
        return lost("its agent has lost its state");
    }
    let (run, reported) = (state.runs.get(assigned_task.task.run), host.task(assigned_task.task));
    let reboot_due = reboots::due_back_at(state, &host.name, assigned_task);
    match reported.and_then(|task| task.result.as_ref()).map(|result| &result.ending) {
        Some(Ending::Declined(_)) if assigned_task.began => lost("its agent no longer knows of it"),
        Some(ending @ Ending::Declined(_)) if !assigned_task.lost => {
            Some(Finding::Declined(Text::new(ending)))
        }
        Some(ending) => Some(Finding::Ended(verdict(ending, run))),
        None if host.channel.is_none() => lost("its host is no longer in the fleet"),
        None if host.absent => lost("its host went silent, and is skipped"),
        None if assigned_task.lost => None,
        None if !host.is_trusted() => Some(Finding::Silent("its host is no longer trusted")),
        None if reboot_due.is_some_and(|due| due <= now) => {
            Some(Finding::Silent("its host was not back in time, with its probes passing"))
        }
        None if reboot_due.is_some() => {
            (reported.is_some() && !assigned_task.began).then_some(Finding::Began)
        }
        None if host.is_offline() => Some(Finding::Silent("its host went silent")),
        None if run.is_none_or(|run| overdue_at(state, run) <= now) => {
            Some(Finding::Silent("its host gave no result by the deadline"))
        }
        None => (reported.is_some() && !assigned_task.began).then_some(Finding::Began),
    }
}

fn verdict(ending: &Ending, run: Option<&Run>) -> Verdict {
    let killed = run.and_then(|run| run.killed.as_ref());
    let status = match ending {
        Ending::Exited(0) => TaskStatus::Ok,
        Ending::Exited(_) | Ending::Killed(_) | Ending::Unrunnable(_) => TaskStatus::Err,
        Ending::TimedOut => TaskStatus::TimedOut,
        Ending::Stopped if killed == Some(&Halt::Deadline) => TaskStatus::TimedOut,
        Ending::Stopped => TaskStatus::Cancelled,
        Ending::Lost(_) | Ending::Declined(_) => TaskStatus::Lost,
        Ending::Refused(_) => TaskStatus::Refused,
    };
    let detail = match (ending, killed) {
        (Ending::Exited(0), _) => None,
        (Ending::Stopped, _) if status == TaskStatus::TimedOut => Some(Text::new(Ending::TimedOut)),
        (Ending::Stopped, Some(halt)) => Some(Text::new(format_args!("stopped: {halt}"))),
        _ => Some(Text::new(ending)),
    };
    let exit_code = if let Ending::Exited(code) = ending { Some(*code) } else { None };
    Verdict { status, exit_code, detail }
}

impl State {
    /// The task changes in a report that the log is waiting for: each task, and whether it has
    /// ended.
    pub fn task_news(&self, report: &Report) -> Vec<(TaskId, bool)> {
        let assigned = self.runs.assigned(&report.host);
        let tasks = report.worker.iter().flat_map(|worker| &worker.tasks);
        let steps = tasks.map(|task| (task.id, task.result.is_some()));
        let is_awaited = |&(id, ended): &(TaskId, bool)| {
            assigned.iter().any(|assigned_task| {
                assigned_task.task == id && (ended || !(assigned_task.began || assigned_task.lost))
            })
        };
        steps.filter(is_awaited).collect()
    }
}
