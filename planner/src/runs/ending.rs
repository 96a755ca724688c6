//! Stops runs and jobs, says how they ended, and forgets the oldest.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use nixfleet_proto::{
    SshKey,
    log::{Halt, RunChange},
    plan::Role,
    runs::{
        OnError, RunId, Terms,
        view::{RunState, TaskStatus},
    },
};

use super::{decide, follow, reboots};
use crate::{State, state::Run, tick::Tick};

/// Limits on the ended runs and jobs that are kept, newest first: a count and a rough size.
const KEPT_RUNS: usize = 1000;
const KEPT_BYTES: usize = 24 << 20;
const ROW_BYTES: usize = 256;

pub fn stop_what_is_due(tick: &mut Tick) {
    let mut operators = BTreeMap::new();
    let mut is_operator =
        |key: SshKey| *operators.entry(key).or_insert_with(|| may_command(tick, &key));
    let mut stops = Vec::new();
    for run in tick.runs.live.values().filter(|run| run.killed.is_none()) {
        let mut commands = [&run.command].into_iter().chain(&run.again);
        let stop = match run.request().terms {
            _ if outcome(run).is_some() => None,
            _ if !commands.all(|it| is_operator(it.key)) => Some((Halt::Unauthorised, true)),
            _ if run.deadline <= tick.now() => Some((Halt::Deadline, true)),
            _ if run.stopped.is_some() => None,
            _ if run.epoch != tick.epoch => Some((Halt::Restored, false)),
            Terms::Job(_) => None,
            Terms::Run(terms) => {
                let failures = run.rows.iter().filter(|row| row.status.is_failure()).count();
                match terms.on_error {
                    OnError::FailFast if failures > 0 => Some((Halt::Failures, true)),
                    OnError::StopAfter(most) if failures >= most.get() as usize => {
                        Some((Halt::Failures, false))
                    }
                    _ => None,
                }
            }
        };
        stops.extend(stop.map(|(why, kills)| RunChange::Stop { id: run.id, why, kills }));
    }
    stops.into_iter().for_each(|stop| decide(tick, stop));
}

pub fn may_command(state: &State, key: &SshKey) -> bool {
    state.release.as_ref().is_some_and(|release| {
        let mut operators = release.operators.values();
        operators.any(|operator| operator.pubkey == *key && operator.has(Role::Operator))
            && !state.access.is_revoked(release, key)
    })
}

/// Whether a job waits for a host.
pub fn is_queued(job: &Run) -> bool {
    outcome(job).is_none() && !job.tries().any(|row| row.status.is_active())
}

/// `None` while it goes on.
fn outcome(run: &Run) -> Option<RunState> {
    let halt = run.killed.as_ref().or(run.stopped.as_ref());
    let is_cancelled = matches!(halt, Some(Halt::Cancelled(_) | Halt::Unauthorised));
    if run.is_job() {
        let last = run.tries().next_back().map(|row| row.status);
        return Some(match last {
            Some(status) if status.is_active() => return None,
            _ if run.tries().any(|row| row.status == TaskStatus::Ok) => RunState::Completed,
            _ if is_cancelled => RunState::Cancelled,
            _ if halt.is_none() && run.tries().count() < run.request().tries() as usize => {
                return None;
            }
            Some(TaskStatus::Lost) => RunState::Lost,
            None if halt == Some(&Halt::Restored) => RunState::Lost,
            _ => RunState::Failed,
        });
    }
    let counts = run.counts();
    let is_cut_short = run.abandoned || counts.cancelled > 0;
    Some(match () {
        () if counts.running + counts.waiting > 0 => return None,
        () if is_cut_short && is_cancelled => RunState::Cancelled,
        () if is_cut_short || counts.err + counts.timed_out > 0 || counts.ok == 0 => {
            RunState::Failed
        }
        () => RunState::Completed,
    })
}

/// Records how a run or job ended, unless the log already says so.
pub fn close(tick: &mut Tick, id: RunId) {
    let Some(run) = tick.runs.get(id) else { return };
    if let Some(state) = outcome(run).filter(|state| run.end.is_none_or(|end| end.0 != *state)) {
        decide(tick, RunChange::Close { id, state });
    }
}

pub fn forget_surplus(tick: &mut Tick) {
    let mut ended: Vec<_> = tick.runs.ended.values().collect();
    ended.sort_by_key(|run| Reverse((run.end.map(|(_, at)| at), run.number)));
    let (mut bytes, mut ids, mut rosters) = (0, Vec::new(), BTreeSet::new());
    for (newer, run) in ended.into_iter().enumerate() {
        let hosts = run.request().hosts;
        let is_first = run.is_job() && rosters.insert(hosts.root);
        let names = if is_first { hosts.count as usize } else { 0 };
        let args: usize = run.request().args.values().map(String::len).sum();
        bytes += run.printed + args + (run.rows.len() + names) * ROW_BYTES;
        ids.extend((newer >= KEPT_RUNS || (newer > 0 && bytes > KEPT_BYTES)).then_some(run.id));
    }
    if !ids.is_empty() {
        decide(tick, RunChange::Forget { ids });
    }
}

pub fn wake_at_deadlines(tick: &mut Tick) {
    let live = tick.runs.live.values();
    let wakes = live.flat_map(|run| [run.deadline, follow::overdue_at(tick, run)]);
    let assigned = tick.runs.assigned.iter().flat_map(|(host, assigned)| {
        assigned.iter().map(move |assigned_task| (host, assigned_task))
    });
    let wakes = wakes.chain(
        assigned
            .filter_map(|(host, assigned_task)| reboots::due_back_at(tick, host, assigned_task)),
    );
    let next = wakes.filter(|at| *at > tick.now()).min();
    tick.wake_at(next);
    // A host whose turn it is, and whose proof goes stale, is skipped then.
    let channels = tick.release.iter().flat_map(|release| release.channels.values());
    let stale = channels.map(|part| part.fresh_until).filter(|at| *at > tick.now()).min();
    tick.wake_at(next.and(stale));
}
