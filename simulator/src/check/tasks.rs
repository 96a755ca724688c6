//! Runs and jobs keep to the budgets and to their terms, and nothing runs more often than was asked.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    HostName,
    command::Action,
    log::{Decision, RunChange},
    runs::{
        Mode, Request, RunId, TaskId, Terms,
        view::{RunState, TaskStatus},
    },
    window::Opening,
};

use super::{Checker, model::Model};
use crate::{
    fleet::host_index,
    host::Host,
    world::{SECOND, instant},
};

/// What the log says of tasks, and what the hosts have really done.
#[derive(Clone, Default)]
pub struct Tasks {
    runs: BTreeMap<RunId, Run>,
    /// Those that were assigned and are not over.
    open: BTreeMap<(HostName, TaskId), Task>,
    assigned: BTreeSet<(HostName, TaskId)>,
    /// Those whose slot an operator or a release has taken away.
    written_off: BTreeSet<(HostName, TaskId)>,
    pub begun: BTreeSet<(HostName, TaskId)>,
    /// After a restore, a host may answer a task with what it did for it before.
    pub may_be_given_again: bool,
}

#[derive(Clone)]
struct Run {
    request: Request,
    /// How often it may begin: on each host for a run, and in all for a job.
    tries: usize,
    is_stopped: bool,
    /// The hosts on which it has ended well.
    done: BTreeSet<HostName>,
}

#[derive(Clone)]
struct Task {
    mutating: bool,
    lost: bool,
    assigned_at: i64,
}

impl Tasks {
    fn of(&self, run: RunId) -> impl Iterator<Item = &Task> {
        self.open.iter().filter(move |((_, id), _)| id.run == run).map(|(_, task)| task)
    }

    fn close(&mut self, task: TaskId, hosts: &[HostName]) {
        for host in hosts {
            assert!(
                self.open.remove(&(host.clone(), task)).is_some(),
                "{task:?} ends twice on {host}"
            );
        }
    }
}

impl Model {
    /// Whether a task has the host's slot.
    pub fn is_tasked(&self, host: &HostName) -> bool {
        let mut open = self.tasks.open.iter();
        open.any(|((other, _), task)| other == host && task.mutating)
            && self.in_force().hosts.contains_key(host)
    }

    /// Checks a decision, and then enters it.
    pub fn task_decision(&mut self, decision: &Decision, hosts: &[Host]) {
        match decision {
            Decision::Run(change) => self.run_change(change, hosts),
            Decision::GiveUp { host, .. } => {
                let Tasks { open, written_off, .. } = &mut self.tasks;
                let lost = open.iter().filter(|((other, _), task)| other == host && task.lost);
                written_off.extend(lost.map(|(key, _)| key.clone()));
                open.retain(|(other, _), task| other != host || !task.lost);
            }
            Decision::Dispatch(dispatch) => {
                let host = &dispatch.host;
                assert!(!self.is_tasked(host), "{host} is dispatched while a task changes it");
            }
            _ => {}
        }
    }

    fn run_change(&mut self, change: &RunChange, truth: &[Host]) {
        let tasks = &mut self.tasks;
        match change {
            RunChange::Open { id, command, .. } => {
                let Action::Run(request) = &command.action else { panic!("{id} has no request") };
                let (request, tries) = (Request::clone(request), request.tries() as usize);
                assert!(
                    tasks
                        .runs
                        .insert(
                            *id,
                            Run { request, tries, is_stopped: false, done: BTreeSet::new() }
                        )
                        .is_none()
                );
            }
            RunChange::Reopen { id, .. } => {
                let job = tasks.runs.get_mut(id).expect("it has opened");
                (job.tries, job.is_stopped) = (job.tries + job.request.tries() as usize, false);
            }
            RunChange::Stop { id, .. } | RunChange::Close { id, .. } => {
                tasks.runs.get_mut(id).expect("it has opened").is_stopped = true;
                if let RunChange::Close { state, .. } = change {
                    assert!(tasks.of(*id).all(|task| task.lost), "{id} ends while a host runs it");
                    let has_run = tasks.begun.iter().any(|(_, task)| task.run == *id)
                        || !tasks.runs[id].done.is_empty();
                    assert!(
                        has_run || *state != RunState::Completed,
                        "{id} is Completed, and never ran"
                    );
                }
            }
            RunChange::Assign { task, hosts, mutating, .. } => {
                for host in hosts {
                    assert!(!self.has_loss, "{host} is given a task before the loss is accepted");
                    self.assign(*task, host, *mutating);
                    self.host(host).ordered_at = self.now;
                }
            }
            RunChange::Lose { task, hosts, .. } => {
                for host in hosts {
                    tasks.open.get_mut(&(host.clone(), *task)).expect("it is assigned").lost = true;
                }
            }
            RunChange::End { task, hosts, verdict } => {
                let run = tasks.runs.get_mut(&task.run).expect("it has opened");
                let reboots = run.request.reboot.is_some();
                let is_first = !tasks.may_be_given_again;
                for host in hosts.iter().filter(|_| reboots && verdict.status == TaskStatus::Ok) {
                    let assigned_at = tasks.open[&(host.clone(), *task)].assigned_at;
                    let booted_at = truth[host_index(host)].booted_at + 10 * SECOND;
                    assert!(
                        booted_at >= assigned_at || !is_first,
                        "{host} is called rebooted, and was not"
                    );
                    run.done.insert(host.clone());
                }
                tasks.close(*task, hosts);
                for host in hosts {
                    let (key, known) = ((host.clone(), *task), &self.hosts[host]);
                    let is_listed =
                        self.releases.last().is_some_and(|it| it.hosts.contains_key(host));
                    if known.absent || !is_listed {
                        tasks.written_off.insert(key);
                    } else if matches!(verdict.status, TaskStatus::Ok | TaskStatus::Err) && !reboots
                    {
                        assert!(
                            tasks.begun.contains(&key),
                            "{task:?} has a result, and never ran on {host}"
                        );
                    }
                }
            }
            RunChange::Decline { task, hosts, .. } => {
                tasks.close(*task, hosts);
                let ran = hosts.iter().find(|host| tasks.begun.contains(&((*host).clone(), *task)));
                assert!(ran.is_none(), "{task:?} is taken back from {ran:?}, where it began");
            }
            RunChange::Skip { .. } | RunChange::Begin { .. } | RunChange::Forget { .. } => {}
        }
    }

    fn assign(&mut self, id: TaskId, host: &HostName, mutating: bool) {
        let holds = |promise: &str, is_kept: bool| {
            assert!(is_kept, "{host} is given {id:?}, but {promise}")
        };
        let (run, active) =
            (&self.tasks.runs[&id.run], self.tasks.of(id.run).filter(|it| !it.lost).count());
        holds("that has stopped", !run.is_stopped);
        holds(
            "the action is of the other kind",
            mutating == (run.request.action.as_str() != "look"),
        );
        match run.request.terms {
            Terms::Job(_) => {
                holds("another attempt is under way", active == 0);
                holds(
                    "another host has that attempt",
                    self.tasks.assigned.iter().all(|(_, it)| *it != id),
                );
            }
            Terms::Run(terms) => {
                let batch = match terms.mode {
                    Mode::Parallel => None,
                    Mode::Sequential => Some(1),
                    Mode::Rolling(size) => Some(size.get()),
                };
                let mut limits = batch.into_iter().chain(terms.max_concurrency.map(Into::into));
                holds("too many hosts run it", limits.all(|most| active < most as usize));
            }
        }
        if run.request.reboot.is_some() {
            holds("the first host is not back", active == 0 || !run.done.is_empty());
            holds("a host has not come back", self.tasks.of(id.run).all(|task| !task.lost));
            let plan = &self.in_force().channels[&self.in_force().hosts[host].channel].plan;
            let schedule =
                plan.host(host).and_then(|it| it.schedule).map(|it| &plan.schedules[it as usize]);
            let opening = schedule.map(|schedule| schedule.at(instant(self.stamped)));
            holds("its window is shut", !matches!(opening, Some(Opening::Closed { .. })));
            let mut gates = plan.edges.iter().filter(|edge| edge.gated == *host);
            let is_rebooting = |gate: &HostName| {
                self.tasks.open.keys().any(|(it, task)| it == gate && task.run == id.run)
            };
            holds(
                "a host that gates it is rebooting",
                !gates.any(|edge| is_rebooting(&edge.gates)),
            );
        }
        if mutating {
            holds("a rollout has it in flight", !self.has_slot(host));
            let budgets = self.in_force().channels.values().flat_map(|part| &part.plan.budgets);
            for budget in
                budgets.filter(|budget| budget.hosts.contains(host) && !self.is_tasked(host))
            {
                let used = budget.hosts.iter().filter(|it| {
                    (self.has_slot(it) && !self.soaks_in_vain(it)) || self.is_tasked(it)
                });
                holds("a budget is full", used.count() < budget.cap() as usize);
            }
        }
        self.tasks.assigned.insert((host.clone(), id));
        self.tasks
            .open
            .insert((host.clone(), id), Task { mutating, lost: false, assigned_at: self.now });
    }
}

impl Checker {
    /// This holds even for a host that has lost its state, or whose clock is wrong.
    pub fn host_begins(&mut self, host: &HostName, id: TaskId, mutating: bool) {
        let (tasks, key) = (&mut self.model.tasks, (host.clone(), id));
        let has_slot = tasks.open.get(&key).is_some_and(|task| task.mutating == mutating);
        assert!(
            has_slot || tasks.written_off.contains(&key) || self.forgotten.contains(host),
            "{host} begins {id:?}, which it does not have"
        );
        // If both the log and the host have forgotten it, nothing can tell.
        let is_forgotten = tasks.may_be_given_again && self.unreliable.contains(host);
        assert!(tasks.begun.insert(key) || is_forgotten, "{host} begins {id:?} twice");
        let Some(run) = tasks.runs.get(&id.run) else { return };
        let counts = |(other, task): &&(HostName, TaskId)| {
            task.run == id.run && (other == host || run.request.job().is_some())
        };
        assert!(
            tasks.begun.iter().filter(counts).count() <= run.tries || tasks.may_be_given_again,
            "{} begins too often",
            id.run
        );
    }
}
