//! Holds each task against what its host last said, and against its silence.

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
    state::{Host, Post, Run},
    tick::Tick,
};

/// After a deadline, the time for a host to stop its task and to say so.
const REPORT_SECONDS: i64 = 30;
/// How long a host that put a task off is left alone.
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
    for (name, posts) in tick.runs.posts.iter() {
        let Some(host) = tick.hosts.get(name) else { continue };
        for post in posts {
            if let Some(finding) = find(tick, host, post, tick.now()) {
                findings.entry((post.task, finding)).or_default().push(name.clone());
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

fn find(state: &State, host: &Host, post: &Post, now: Timestamp) -> Option<Finding> {
    let lost = |why: &str| {
        let detail = Some(why.into());
        Some(Finding::Ended(Verdict { status: TaskStatus::Lost, exit_code: None, detail }))
    };
    if host.report.is_some() && host.station().is_none_or(|station| station.born != post.born) {
        return lost("its agent has lost its state");
    }
    let (run, reported) = (state.runs.get(post.task.run), host.task(post.task));
    let reboot_due = reboots::due_back_at(state, &host.name, post);
    match reported.and_then(|task| task.result.as_ref()).map(|result| &result.ending) {
        Some(Ending::Declined(_)) if post.began => lost("its agent no longer knows of it"),
        Some(ending @ Ending::Declined(_)) if !post.lost => {
            Some(Finding::Declined(Text::new(ending)))
        }
        Some(ending) => Some(Finding::Ended(verdict(ending, run))),
        None if host.channel.is_none() => lost("its host is no longer in the fleet"),
        None if host.absent => lost("its host went silent, and is skipped"),
        None if post.lost => None,
        None if !host.is_trusted() => Some(Finding::Silent("its host is no longer trusted")),
        None if reboot_due.is_some_and(|due| due <= now) => {
            Some(Finding::Silent("its host was not back in time, with its probes passing"))
        }
        None if reboot_due.is_some() => {
            (reported.is_some() && !post.began).then_some(Finding::Began)
        }
        None if host.is_offline() => Some(Finding::Silent("its host went silent")),
        None if run.is_none_or(|run| overdue_at(state, run) <= now) => {
            Some(Finding::Silent("its host gave no result by the deadline"))
        }
        None => (reported.is_some() && !post.began).then_some(Finding::Began),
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
    /// The steps of its tasks that a report tells and the log has waited for: each task, and
    /// whether it has ended.
    pub(crate) fn task_news(&self, report: &Report) -> Vec<(TaskId, bool)> {
        let posts = self.runs.posts(&report.host);
        let tasks = report.station.iter().flat_map(|station| &station.tasks);
        let steps = tasks.map(|task| (task.id, task.result.is_some()));
        let is_awaited = |&(id, ended): &(TaskId, bool)| {
            posts.iter().any(|post| post.task == id && (ended || !(post.began || post.lost)))
        };
        steps.filter(is_awaited).collect()
    }
}
