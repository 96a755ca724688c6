//! `run`, `job submit`, `job retry`, and the cancel of either. A refusal comes before any decision.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::{
    HostName, OperatorName, Signed,
    command::Command,
    log::{Halt, Names, RunChange, TaskBlocker},
    runs::{Declared, JobTerms, Request, Roster, RunId, RunTerms, Terms, view::RunState},
};

use super::{
    decide, ending,
    gate::{self, TaskGate},
    reboots, targets,
};
use crate::{State, state::Run, tick::Tick};

const LIVE_RUNS: usize = 32;
const LIVE_JOBS: usize = 5000;

type Outcome = Result<String, String>;
type Skips = BTreeMap<TaskBlocker, Vec<HostName>>;

pub fn open(
    tick: &mut Tick,
    by: &OperatorName,
    command: &Signed<Command>,
    request: &Request,
) -> Outcome {
    let id = RunId::of(command.nonce);
    let action = match request.reboot {
        Some(terms) => reboots::check_request(request, terms).map(|()| None)?,
        None => Some(targets::action(targets::in_force(tick)?, &request.action)?),
    };
    action.map(|action| action.recipe.argv(&request.args)).transpose()?;
    check_limits(tick, request)?;
    if tick.runs.get(id).is_some() {
        return Err(format!("the ID {id} is taken; run the command again"));
    }
    let hosts = match action {
        Some(action) => resolve(tick, request, action)?,
        None => {
            reboots::resolve(tick, &request.target, request.reboot.is_some_and(|it| it.pending))?
        }
    };
    let (count, known) = (hosts.len(), tick.runs.rosters.get(&request.hosts.root));
    let (done, skips) = match request.terms {
        Terms::Job(_) => (format!("job {id} is queued"), Skips::new()),
        Terms::Run(terms) => {
            let skips = check_run(tick, request, terms, action, &hosts)?;
            let going = count - skips.values().map(Vec::len).sum::<usize>();
            (format!("run {id} begins on {going} of {count} hosts"), skips)
        }
    };
    let is_known = known.is_some_and(|known| known.hosts() == hosts);
    let roster = (!is_known).then(|| Arc::new(Roster::new(hosts)));
    if roster.as_ref().or(known).map(|roster| roster.set()) != Some(request.hosts) {
        let target = &request.target;
        return Err(format!("the hosts of `{target}` have just changed; run the command again"));
    }
    decide(tick, RunChange::Open { id, by: by.clone(), command: command.clone(), roster });
    for (why, hosts) in skips {
        decide(tick, RunChange::Skip { id, hosts, why });
    }
    Ok(done)
}

fn check_limits(state: &State, request: &Request) -> Result<(), String> {
    let is_job = request.job().is_some();
    let live = state.runs.live.values().filter(|run| run.is_job() == is_job).count();
    Err(match request.job() {
        _ if !(1..=Request::MAX_DEADLINE_SECONDS).contains(&request.deadline_seconds) => {
            "the deadline must be from a second to 7 days".to_owned()
        }
        Some(job) if job.retries > JobTerms::MAX_RETRIES => {
            format!("a job has at most {} retries", JobTerms::MAX_RETRIES)
        }
        Some(_) if live >= LIVE_JOBS => {
            format!("the queue is full, with {live} jobs; wait, or cancel some")
        }
        None if live >= LIVE_RUNS => format!("{live} runs are going already; wait, or cancel some"),
        _ => return Ok(()),
    })
}

fn resolve(state: &State, request: &Request, action: &Declared) -> Result<Vec<HostName>, String> {
    let Request { target, action: name, .. } = request;
    let matches = targets::resolve(state, target, Some(action))?;
    match (matches.hosts.is_empty(), matches.excluded.is_empty()) {
        (false, _) => Ok(matches.hosts),
        (true, true) => Err(format!("no host matches `{target}`")),
        (true, false) => Err(format!(
            "{name} is not signed for {}; its selector is {}",
            matches.excluded.iter().collect::<Names>(),
            action.selector
        )),
    }
}

/// Checks that enough hosts can take part in a run, and returns those that it will skip.
fn check_run(
    tick: &Tick,
    request: &Request,
    terms: RunTerms,
    action: Option<&Declared>,
    hosts: &[HostName],
) -> Result<Skips, String> {
    let Request { target, action: name, .. } = request;
    if action.is_some_and(|action| !action.recipe.fan_out) && hosts.len() > 1 {
        let count = hosts.len();
        return Err(format!(
            "{name} has `fanOut = false`, and `{target}` is {count} hosts; name one"
        ));
    }
    let (gate, mut skips) = (TaskGate::new(tick.now()), Skips::new());
    for host in hosts {
        if let Err(why) = gate.check_fitness(tick, request.into(), host) {
            skips.entry(why).or_default().push(host.clone());
        }
    }
    let fit = hosts.len() - skips.values().map(Vec::len).sum::<usize>();
    if fit >= terms.require_min.max(1) as usize {
        return Ok(skips);
    }
    let lack = match fit {
        0 if terms.require_min <= 1 => "no host can take part".to_owned(),
        _ => {
            format!("{fit} of the hosts can take part, and --require-min is {}", terms.require_min)
        }
    };
    let causes =
        skips.iter().map(|(why, hosts)| format!(" ({}: {why})", hosts.iter().collect::<Names>()));
    Err([lack].into_iter().chain(causes).collect())
}

pub fn cancel(tick: &mut Tick, by: &OperatorName, id: RunId) -> Outcome {
    let run = find(tick, id)?;
    let noun = run.noun();
    // A task that was presumed lost may still be running.
    let lingers = run.rows.iter().any(|row| gate::has_assigned_task(tick, &row.host, id));
    if let Some((state, _)) = run.end.filter(|_| !lingers) {
        return Err(format!("{noun} {id} has already ended, as {state}"));
    }
    if let Some(why) = &run.killed {
        return Err(format!("{noun} {id} is already being stopped: {why}"));
    }
    let remark = if lingers { "; what runs is being stopped" } else { "" };
    decide(tick, RunChange::Stop { id, why: Halt::Cancelled(by.clone()), kills: true });
    Ok(format!("{noun} {id} is cancelled{remark}"))
}

pub fn retry(tick: &mut Tick, command: &Signed<Command>, id: RunId) -> Outcome {
    let job = find(tick, id)?;
    match job.end {
        _ if !job.is_job() => return Err(format!("{id} is a run; start a new one")),
        None => return Err(format!("job {id} has not ended")),
        Some((RunState::Completed, _)) => {
            return Err(format!("job {id} is Completed; submit a new one"));
        }
        Some(_) if !ending::may_command(tick, &job.command.key) => {
            return Err(format!(
                "{}, who submitted it, is no longer an operator; submit a new one",
                job.by
            ));
        }
        Some(_) => {}
    }
    let request = job.request();
    targets::action(targets::in_force(tick)?, &request.action)?.recipe.argv(&request.args)?;
    check_limits(tick, request)?;
    decide(tick, RunChange::Reopen { id, command: command.clone() });
    Ok(format!("job {id} is queued again"))
}

fn find(state: &State, id: RunId) -> Result<&Run, String> {
    state.runs.get(id).ok_or_else(|| format!("there is no run or job {id}"))
}
