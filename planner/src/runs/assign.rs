//! Gives out tasks: a run's to its hosts in the order of their names, and a job to one of its pool.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Digest, HostName,
    log::{RunChange, TaskBlocker},
    runs::{ActionName, Mode, RunId, TaskId, Terms, view::TaskStatus},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};

use super::{
    decide, ending,
    gate::{self, TaskGate, TaskSpec},
    reboots,
};
use crate::{
    State,
    state::{HostId, Run},
    tick::Tick,
};

/// How long a host has to begin a task. Half remains even at the largest tolerated clock skew.
const START_SECONDS: i64 = 2 * CLOCK_TOLERANCE_SECONDS;

/// What comes next for the hosts of a run that wait.
#[derive(Default)]
pub struct Turn {
    pub go: Vec<HostId>,
    pub skip: BTreeMap<TaskBlocker, Vec<HostName>>,
    /// The hosts whose turn has come but that must wait, with the reason.
    pub wait: BTreeMap<HostName, TaskBlocker>,
    /// When the first maintenance window of the hosts in `go` closes.
    pub closes: Option<Timestamp>,
}

/// Picks the next hosts of a run. Skipped hosts do not count towards a batch.
pub fn turn(state: &State, gate: &mut TaskGate, run: &Run) -> Turn {
    let (mut turn, spec) = (Turn::default(), TaskSpec::from(run));
    let Terms::Run(terms) = run.request().terms else { return turn };
    if spec.reboot.is_some() {
        return reboots::turn(state, gate, run, terms.max_concurrency);
    }
    let size = match terms.mode {
        Mode::Parallel => usize::MAX,
        Mode::Sequential => 1,
        Mode::Rolling(size) => size.get() as usize,
    };
    let most = terms.max_concurrency.map_or(usize::MAX, |most| most.get() as usize);
    let mut room = most.saturating_sub(run.counts().running);
    let (mut placed, mut is_open) = (0, false);
    for row in run.rows.iter().filter(|row| row.status != TaskStatus::Skipped) {
        if room == 0 || (is_open && placed % size == 0) {
            break;
        }
        if row.status == TaskStatus::Waiting {
            match gate.check(state, spec, &row.host) {
                Ok(id) => {
                    if spec.is_mutating(state) {
                        gate.take_slot(state, id);
                    }
                    turn.go.push(id);
                    room -= 1;
                }
                Err(why) if why.passes() => drop(turn.wait.insert(row.host.clone(), why)),
                Err(why) => {
                    turn.skip.entry(why).or_default().push(row.host.clone());
                    continue;
                }
            }
        }
        placed += 1;
        is_open |= !row.status.has_ended();
    }
    turn
}

pub fn run(tick: &mut Tick, gate: &mut TaskGate, id: RunId) {
    let run = &tick.runs.live[&id];
    if let Some(halt) = run.stopped.clone() {
        let waiting = run.rows.iter().filter(|row| row.status == TaskStatus::Waiting);
        let hosts: Vec<_> = waiting.map(|row| row.host.clone()).collect();
        if !hosts.is_empty() {
            decide(tick, RunChange::Skip { id, hosts, why: TaskBlocker::Stopped(halt) });
        }
        return;
    }
    let Turn { go, skip, wait, closes } = turn(tick, gate, run);
    for (why, hosts) in skip {
        decide(tick, RunChange::Skip { id, hosts, why });
    }
    give(tick, gate, id, &go, closes);
    for (name, why) in wait {
        tick.wake_at(gate.backoff_until(tick, &name));
        if let TaskBlocker::Window(opens) = why {
            tick.wake_at(opens);
        }
        if let (TaskBlocker::Task(_) | TaskBlocker::Budget(_), Some(id)) =
            (why, tick.hosts.id(&name))
        {
            gate.want(tick, id);
        }
    }
}

/// Jobs with equal keys compete for the same hosts.
pub type PoolKey = (Digest, ActionName, bool);

pub fn pool_key(job: &Run) -> PoolKey {
    let request = job.request();
    (request.hosts.root, request.action.clone(), request.target.only_host().is_some())
}

/// The hosts of each pool that had room when last checked, least loaded first. Room only shrinks
/// within a tick, so even a long queue checks each host about once.
#[derive(Default)]
pub struct Pools(BTreeMap<PoolKey, BTreeSet<(usize, HostName)>>);

pub fn job(tick: &mut Tick, gate: &mut TaskGate, pools: &mut Pools, id: RunId) {
    let job = tick.runs.live[&id].clone();
    if !ending::is_queued(&job) {
        return;
    }
    let spec = TaskSpec::from(&*job);
    let pool = pools.0.entry(pool_key(&job)).or_insert_with(|| {
        let (mut free, mut without_slot) = (BTreeSet::new(), Vec::new());
        for name in tick.runs.roster(&job).clone().hosts() {
            match gate.check(tick, spec, name) {
                Ok(id) => drop(free.insert((gate::load(tick, id), name.clone()))),
                Err(TaskBlocker::Budget(_)) => without_slot.extend(tick.hosts.id(name)),
                Err(_) => tick.wake_at(gate.backoff_until(tick, name)),
            }
        }
        // Reserve a slot, or overlapping jobs on another host could hold it for ever.
        if free.is_empty() {
            without_slot.into_iter().for_each(|host| gate.want(tick, host));
        }
        free
    });
    let is_new = |name: &HostName| job.rows.iter().all(|row| row.host != *name);
    loop {
        let free = || pool.iter().filter(|(_, name)| !gate::has_assigned_task(tick, name, id));
        let best = free().find(|(_, name)| is_new(name)).or_else(|| free().next());
        let Some(best) = best.cloned() else { return };
        match gate.check(tick, spec, &best.1) {
            Ok(host) if gate::load(tick, host) == best.0 => {
                if spec.is_mutating(tick) {
                    gate.take_slot(tick, host);
                }
                return give(tick, gate, id, &[host], None);
            }
            Ok(host) => {
                pool.remove(&best);
                pool.insert((gate::load(tick, host), best.1));
            }
            Err(_) => drop(pool.remove(&best)),
        }
    }
}

fn give(
    tick: &mut Tick,
    gate: &mut TaskGate,
    id: RunId,
    hosts: &[HostId],
    closes: Option<Timestamp>,
) {
    if hosts.is_empty() {
        return;
    }
    let run = &tick.runs.live[&id];
    let mutating = TaskSpec::from(&**run).is_mutating(tick);
    let change = RunChange::Assign {
        task: TaskId { run: id, attempt: run.attempts + 1 },
        hosts: hosts.iter().map(|id| tick.hosts[*id].name.clone()).collect(),
        mutating,
        start_by: after(tick.now(), START_SECONDS).min(closes.unwrap_or(Timestamp::MAX)),
        budgets: if mutating { gate.use_by(tick, hosts) } else { Vec::new() },
    };
    decide(tick, change);
}
