//! `host reboot`: a run that also keeps to edges and windows, and that expects its hosts to go away.

use std::{collections::BTreeMap, num::NonZeroU32};

use nixfleet_proto::{
    HostName,
    capability::Capability,
    log::TaskBlocker,
    plan::ChannelPlan,
    runs::{RebootTerms, Request, Target, view::TaskStatus},
    time::{Timestamp, after},
    window::Opening,
};

use super::{assign::Turn, gate::TaskGate, targets};
use crate::{
    State,
    state::{AssignedTask, HostId, Run},
};

pub fn check_request(request: &Request, terms: RebootTerms) -> Result<(), String> {
    match request.job() {
        Some(_) => Err("a reboot cannot be a job".to_owned()),
        None if !(1..=Request::MAX_DEADLINE_SECONDS).contains(&terms.timeout_seconds) => {
            Err("the timeout must be from a second to 7 days".to_owned())
        }
        None => Ok(()),
    }
}

/// The hosts to reboot, sorted by name.
pub fn resolve(state: &State, target: &Target, pending: bool) -> Result<Vec<HostName>, String> {
    let mut hosts = targets::resolve(state, target, None)?.hosts;
    if hosts.is_empty() {
        return Err(format!("no host matches `{target}`"));
    }
    let is_pending =
        |name: &HostName| state.hosts.id(name).and_then(|id| state.reboot_reason(id)).is_some();
    hosts.retain(|name| !pending || is_pending(name));
    Ok(hosts)
}

/// What makes a reboot skip a host that an action would not.
pub fn check_fitness(state: &State, terms: RebootTerms, id: HostId) -> Result<(), TaskBlocker> {
    if !state.hosts[id].has_capability(&Capability::reboot()) {
        Err(TaskBlocker::CannotReboot)
    } else if let Some(rollout) = state.stopped_staging(id) {
        Err(TaskBlocker::Staged(rollout.attempt.id.clone()))
    } else if terms.pending && state.reboot_reason(id).is_none() {
        Err(TaskBlocker::NothingPending)
    } else {
        Ok(())
    }
}

/// The first host goes alone. After it, hosts go as their budgets allow, and those in no budget one
/// at a time, unless the operator gave a limit of their own.
pub fn turn(state: &State, gate: &mut TaskGate, run: &Run, limit: Option<NonZeroU32>) -> Turn {
    let (mut turn, counts) = (Turn::default(), run.counts());
    let most =
        if counts.ok == 0 { 1 } else { limit.map_or(usize::MAX, |most| most.get() as usize) };
    let mut room = most.saturating_sub(counts.running);
    let goes_alone = |gate: &mut TaskGate, name: &HostName| {
        limit.is_none() && state.hosts.id(name).is_some_and(|id| !gate.has_budget(state, id))
    };
    let mut active = run.rows.iter().filter(|row| row.status.is_active());
    let mut has_lone_host = active.any(|row| goes_alone(gate, &row.host));
    let edges = Edges::of(state, run);
    for name in run.rows.iter().filter(|row| row.status == TaskStatus::Waiting).map(|row| &row.host)
    {
        if room == 0 {
            break;
        }
        if has_lone_host && goes_alone(gate, name) {
            continue;
        }
        // Check fitness only when the host's turn has come, which may be days later.
        let window = edges.check(name).and_then(|()| check_window(state, name, gate.now));
        match window.and_then(|closes| Ok((gate.check(state, run.into(), name)?, closes))) {
            Ok((id, closes)) => {
                gate.take_slot(state, id);
                turn.go.push(id);
                turn.closes = turn.closes.into_iter().chain(closes).min();
                has_lone_host |= goes_alone(gate, name);
                room -= 1;
            }
            Err(why) if why.passes() => drop(turn.wait.insert(name.clone(), why)),
            Err(why) => turn.skip.entry(why).or_default().push(name.clone()),
        }
    }
    turn
}

/// For each host of a run, those of the run that gate it and have not been rebooted.
struct Edges<'a>(BTreeMap<&'a HostName, TaskBlocker>);

impl<'a> Edges<'a> {
    fn of(state: &'a State, run: &Run) -> Self {
        let roster = state.runs.roster(run).hosts();

        let channels = state.release.iter().flat_map(|release| release.channels.values());
        let shut = channels.flat_map(|part| &part.plan.edges).filter_map(|edge| {
            let gate = &run.rows[roster.binary_search(&edge.gates).ok()?];
            let why = match gate.status {
                TaskStatus::Ok => return None,
                TaskStatus::Skipped if gate.was_needless => return None,
                status if status.has_ended() => TaskBlocker::GateSkipped(edge.gates.clone()),
                _ => TaskBlocker::Edge(edge.gates.clone()),
            };
            Some((&edge.gated, why))
        });
        Self(shut.collect())
    }

    fn check(&self, host: &HostName) -> Result<(), TaskBlocker> {
        self.0.get(host).cloned().map_or(Ok(()), Err)
    }
}

/// When the host's open window closes, if it does.
fn check_window(
    state: &State,
    name: &HostName,
    now: Timestamp,
) -> Result<Option<Timestamp>, TaskBlocker> {
    let schedule = plan_of(state, name)
        .and_then(|plan| Some(&plan.schedules[plan.host(name)?.schedule? as usize]));
    match schedule.map(|schedule| schedule.at(now)) {
        None => Ok(None),
        Some(Opening::Open { until }) => Ok(until),
        Some(Opening::Closed { until }) => Err(TaskBlocker::Window(until)),
    }
}

fn plan_of<'a>(state: &'a State, name: &HostName) -> Option<&'a ChannelPlan> {
    let release = state.release.as_ref()?;
    Some(&release.channels.get(&release.hosts.get(name)?.channel)?.plan)
}

/// When a host that is being rebooted is given up on. `None` for any other task.
pub fn due_back_at(
    state: &State,
    host: &HostName,
    assigned_task: &AssignedTask,
) -> Option<Timestamp> {
    let run = state.runs.get(assigned_task.task.run)?;
    let timeout = run.request().reboot?.timeout_seconds;
    let assigned_at = run.rows[state.runs.row(assigned_task.task, host)?].assigned_at?;
    Some(after(assigned_at, timeout).max(state.grace_until))
}
