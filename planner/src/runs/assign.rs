//! Gives out tasks: a run's to its hosts in the order of their names, and a job to one of its pool.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Digest, HostName,
    log::{Hindrance, RunChange},
    runs::{ActionName, Mode, RunId, TaskId, Terms, view::TaskStatus},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};

use super::{
    decide, ending,
    gate::{self, Errand, Gate},
    reboots,
};
use crate::{
    State,
    state::{HostId, Run},
    tick::Tick,
};

/// How long a host has to begin. A clock that is off by all that is tolerated leaves it half.
const START_SECONDS: i64 = 2 * CLOCK_TOLERANCE_SECONDS;

/// What comes next for the hosts of a run that wait.
#[derive(Default)]
pub struct Turn {
    pub go: Vec<HostId>,
    pub skip: BTreeMap<Hindrance, Vec<HostName>>,
    /// Those whose turn it is, and that must wait.
    pub wait: BTreeMap<HostName, Hindrance>,
    /// When the first window of those that go closes.
    pub closes: Option<Timestamp>,
}

/// The hosts that are not skipped form the batches, so the next host takes a skipped one's place.
pub fn turn(state: &State, gate: &mut Gate, run: &Run) -> Turn {
    let (mut turn, errand) = (Turn::default(), Errand::from(run));
    let Terms::Run(terms) = run.request().terms else { return turn };
    if errand.reboot.is_some() {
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
            match gate.check(state, errand, &row.host) {
                Ok(id) => {
                    if errand.is_mutating(state) {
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

pub fn run(tick: &mut Tick, gate: &mut Gate, id: RunId) {
    let run = &tick.runs.live[&id];
    if let Some(halt) = run.stopped.clone() {
        let waiting = run.rows.iter().filter(|row| row.status == TaskStatus::Waiting);
        let hosts: Vec<_> = waiting.map(|row| row.host.clone()).collect();
        if !hosts.is_empty() {
            decide(tick, RunChange::Skip { id, hosts, why: Hindrance::Stopped(halt) });
        }
        return;
    }
    let Turn { go, skip, wait, closes } = turn(tick, gate, run);
    for (why, hosts) in skip {
        decide(tick, RunChange::Skip { id, hosts, why });
    }
    give(tick, gate, id, &go, closes);
    for (name, why) in wait {
        tick.wake_at(gate.rests_until(tick, &name));
        if let Hindrance::Window(opens) = why {
            tick.wake_at(opens);
        }
        if let (Hindrance::Task(_) | Hindrance::Budget(_), Some(id)) = (why, tick.hosts.id(&name)) {
            gate.want(tick, id);
        }
    }
}

/// What makes two jobs wait for the same hosts.
pub type PoolKey = (Digest, ActionName, bool);

pub fn pool_key(job: &Run) -> PoolKey {
    let request = job.request();
    (request.hosts.root, request.action.clone(), request.target.only_host().is_some())
}

/// The hosts of each pool that had room when they were last looked at, the least loaded first.
/// Within a tick room only shrinks, so a long queue costs one look at each host.
#[derive(Default)]
pub struct Pools(BTreeMap<PoolKey, BTreeSet<(usize, HostName)>>);

pub fn job(tick: &mut Tick, gate: &mut Gate, pools: &mut Pools, id: RunId) {
    let job = tick.runs.live[&id].clone();
    if !ending::is_queued(&job) {
        return;
    }
    let errand = Errand::from(&*job);
    let pool = pools.0.entry(pool_key(&job)).or_insert_with(|| {
        let (mut free, mut without_slot) = (BTreeSet::new(), Vec::new());
        for name in tick.runs.roster(&job).clone().hosts() {
            match gate.check(tick, errand, name) {
                Ok(id) => drop(free.insert((gate::load(tick, id), name.clone()))),
                Err(Hindrance::Budget(_)) => without_slot.extend(tick.hosts.id(name)),
                Err(_) => tick.wake_at(gate.rests_until(tick, name)),
            }
        }
        // Otherwise later jobs that overlap on another host could keep the slot for ever.
        if free.is_empty() {
            without_slot.into_iter().for_each(|host| gate.want(tick, host));
        }
        free
    });
    let is_new = |name: &HostName| job.rows.iter().all(|row| row.host != *name);
    loop {
        let free = || pool.iter().filter(|(_, name)| !gate::has_post(tick, name, id));
        let best = free().find(|(_, name)| is_new(name)).or_else(|| free().next());
        let Some(best) = best.cloned() else { return };
        match gate.check(tick, errand, &best.1) {
            Ok(host) if gate::load(tick, host) == best.0 => {
                if errand.is_mutating(tick) {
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

fn give(tick: &mut Tick, gate: &mut Gate, id: RunId, hosts: &[HostId], closes: Option<Timestamp>) {
    if hosts.is_empty() {
        return;
    }
    let run = &tick.runs.live[&id];
    let mutating = Errand::from(&**run).is_mutating(tick);
    let change = RunChange::Assign {
        task: TaskId { run: id, attempt: run.attempts + 1 },
        hosts: hosts.iter().map(|id| tick.hosts[*id].name.clone()).collect(),
        mutating,
        start_by: after(tick.now(), START_SECONDS).min(closes.unwrap_or(Timestamp::MAX)),
        budgets: if mutating { gate.use_by(tick, hosts) } else { Vec::new() },
    };
    decide(tick, change);
}
