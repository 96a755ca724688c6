//! Whether a host may be given a task. Assigning, previews and the reasons in views all ask here.

use std::{cell::OnceCell, collections::BTreeSet};

use nixfleet_proto::{
    ChannelName, HostName, Text,
    log::{BudgetUse, Presence, TaskBlocker, Wait},
    plan::Release,
    runs::{ActionName, Profile, RebootTerms, Request, RunId, Target},
    time::Timestamp,
};

use super::reboots;
use crate::{
    State,
    gates::budget::{BudgetStatus, BudgetUsage},
    state::{AssignedTask, HostId, Run},
};

const RUNS_PER_HOST: usize = 8;
/// Limits unstarted tasks, as each carries its signed command and all must fit in one intent.
const STARTS_PER_HOST: usize = 16;
/// How many budgets an event shows.
const SHOWN: usize = 16;

/// The parts of a request that decide whether a host can take it.
#[derive(Clone, Copy)]
pub struct TaskSpec<'a> {
    pub action: Option<&'a ActionName>,
    pub target: &'a Target,
    pub is_job: bool,
    pub reboot: Option<RebootTerms>,
}

impl<'a> From<&'a Run> for TaskSpec<'a> {
    fn from(run: &'a Run) -> Self {
        run.request().into()
    }
}

impl<'a> From<&'a Request> for TaskSpec<'a> {
    fn from(request: &'a Request) -> Self {
        let Request { action, target, reboot, .. } = request;
        let action = reboot.is_none().then_some(action);
        Self { action, target, is_job: request.job().is_some(), reboot: *reboot }
    }
}

impl TaskSpec<'_> {
    pub fn is_mutating(&self, state: &State) -> bool {
        let declared = || state.release.as_ref()?.catalog.actions.get(self.action?);
        self.reboot.is_some() || declared().is_some_and(|action| action.recipe.mutating)
    }
}

/// Decides which hosts may take tasks. It caches what it computes for one tick.
pub struct TaskGate {
    pub now: Timestamp,
    usage: Option<BudgetUsage>,
    unsealed: OnceCell<BTreeSet<ChannelName>>,
    wanted: Wanted,
    has_asked_rollouts: bool,
}

/// The hosts and budgets that others wait for. New jobs yield, so they cannot hog a slot.
#[derive(Default)]
struct Wanted {
    hosts: BTreeSet<HostId>,
    budgets: BTreeSet<Text>,
}

impl TaskGate {
    pub fn new(now: Timestamp) -> Self {
        Self {
            now,
            usage: None,
            unsealed: OnceCell::new(),
            wanted: Wanted::default(),
            has_asked_rollouts: false,
        }
    }

    /// The host, if it can be given the task now.
    pub fn check(
        &mut self,
        state: &State,
        spec: TaskSpec,
        name: &HostName,
    ) -> Result<HostId, TaskBlocker> {
        let id = self.check_fitness(state, spec, name)?;
        let (host, assigned) = (&state.hosts[id], state.runs.assigned(name));
        let room = if spec.is_job { max_jobs(state, id) } else { RUNS_PER_HOST };
        let is_full =
            assigned.iter().filter(|assigned_task| assigned_task.is_job == spec.is_job).count()
                >= room
                || assigned.iter().filter(|assigned_task| !assigned_task.began).count()
                    >= STARTS_PER_HOST;
        match () {
            () if state.loss.is_some() => Err(TaskBlocker::LogLost),
            () if state.census.is_some() => Err(TaskBlocker::Census),
            () if host.worker().is_some_and(|worker| worker.draining) => Err(TaskBlocker::Rollout),
            () if self.backoff_until(state, name).is_some() => Err(TaskBlocker::Declined),
            () if is_full => Err(TaskBlocker::Full),
            () if spec.is_mutating(state) => self.check_slot(state, spec, id).map(|()| id),
            () => Ok(id),
        }
    }

    /// Checks only the conditions that make a run skip the host, not those it waits for.
    pub fn check_fitness(
        &self,
        state: &State,
        spec: TaskSpec,
        name: &HostName,
    ) -> Result<HostId, TaskBlocker> {
        let release = state.release.as_ref().ok_or(TaskBlocker::Removed)?;
        let (id, listed) =
            state.hosts.id(name).zip(release.hosts.get(name)).ok_or(TaskBlocker::Removed)?;
        let (host, part) = (&state.hosts[id], release.channels.get(&listed.channel));
        let is_allowed = spec.action.is_none_or(|action| {
            let declared = release.catalog.actions.get(action);
            declared.is_some_and(|it| it.selector.matches(name, &listed.channel, &listed.tags))
        });
        let is_mutating = spec.is_mutating(state);
        Err(match host.worker() {
            _ if !is_allowed => TaskBlocker::NotAllowed,
            _ if host.revoked => TaskBlocker::Revoked,
            _ if host.suspended => TaskBlocker::Suspended,
            _ if !host.enrolled => TaskBlocker::NotEnrolled,
            _ if host.is_offline() || host.absent => TaskBlocker::Offline,
            _ if !host.is_online() || host.report.is_none() => TaskBlocker::Unheard,
            None => TaskBlocker::OldAgent,
            // In flight, draining only means that the switch is restarting the agent.
            Some(worker) if worker.draining && !host.in_flight => TaskBlocker::Draining,
            _ if matches!(host.presence, Some(Presence::Skewed { .. })) => TaskBlocker::ClockSkew,
            _ if part.is_none_or(|part| part.fresh_until <= self.now) => TaskBlocker::Stale,
            _ if self.unsealed.get_or_init(|| unsealed(release)).contains(&listed.channel) => {
                TaskBlocker::Unsealed
            }
            _ if is_mutating && host.is_held_by_owner() => TaskBlocker::HeldByOwner,
            _ if is_mutating && host.is_held() && spec.target.only_host().is_none() => {
                TaskBlocker::Held
            }
            _ => {
                return spec
                    .reboot
                    .map_or(Ok(()), |terms| reboots::check_fitness(state, terms, id))
                    .map(|()| id);
            }
        })
    }

    /// Checks that a slot is free. Only jobs may share a host's slot, and only with other jobs.
    fn check_slot(&mut self, state: &State, spec: TaskSpec, id: HostId) -> Result<(), TaskBlocker> {
        let host = &state.hosts[id];
        let is_in_the_way = |assigned_task: &&AssignedTask| {
            assigned_task.mutating && !(assigned_task.is_job && spec.is_job)
        };
        if host.has_slot() {
            Err(TaskBlocker::Rollout)
        } else if host.stray_task {
            Err(TaskBlocker::Task(None))
        } else if let Some(assigned_task) =
            state.runs.assigned(&host.name).iter().find(is_in_the_way)
        {
            Err(TaskBlocker::Task(Some(assigned_task.task.run)))
        } else if host.mutating_task {
            if self.is_wanted(state, id) { Err(TaskBlocker::Wanted) } else { Ok(()) }
        } else if let Err(Wait::Budget { name }) = self.usage(state).check(state, id) {
            Err(TaskBlocker::Budget(name))
        } else {
            Ok(())
        }
    }

    pub fn backoff_until(&self, state: &State, name: &HostName) -> Option<Timestamp> {
        state.runs.resting.get(name).copied().filter(|until| *until > self.now)
    }

    /// Counts a host that is about to be given a mutating task.
    pub fn take_slot(&mut self, state: &State, id: HostId) {
        let standing = BudgetStatus::of(state, id);
        self.usage(state).shift(id, standing, standing.in_flight());
    }

    pub fn has_budget(&mut self, state: &State, id: HostId) -> bool {
        !self.usage(state).use_by_host(id).is_empty()
    }

    pub fn use_by(&mut self, state: &State, hosts: &[HostId]) -> Vec<BudgetUse> {
        let (usage, mut seen) = (self.usage(state), BTreeSet::new());
        let all = hosts.iter().flat_map(|id| usage.use_by_host(*id));
        all.filter(|budget| seen.insert(budget.name.clone())).take(SHOWN).collect()
    }

    /// Notes that a host waits for room.
    pub fn want(&mut self, state: &State, id: HostId) {
        let budgets = self.usage(state).use_by_host(id);
        self.wanted.budgets.extend(budgets.into_iter().map(|budget| budget.name));
        self.wanted.hosts.insert(id);
    }

    fn is_wanted(&mut self, state: &State, id: HostId) -> bool {
        if !std::mem::replace(&mut self.has_asked_rollouts, true) {
            let serving = state.serving().into_iter().map(|key| &state[key]);
            let going = serving.filter(|rollout| rollout.is_delivering() || rollout.is_reverting());
            for member in going.flat_map(|rollout| state.members(rollout)) {
                if !member.status.left && member.status.wait.as_ref().is_some_and(Wait::is_for_room)
                {
                    self.want(state, member.id);
                }
            }
        }
        let budgets = self.usage(state).use_by_host(id);
        self.wanted.hosts.contains(&id)
            || budgets.iter().any(|budget| self.wanted.budgets.contains(&budget.name))
    }

    fn usage(&mut self, state: &State) -> &mut BudgetUsage {
        self.usage.get_or_insert_with(|| BudgetUsage::for_tasks(state))
    }
}

/// The channels that a static control blocks. They have no seal, and so their hosts no proof.
fn unsealed(release: &Release) -> BTreeSet<ChannelName> {
    let channels = release.channels.iter();
    let blocked = channels.filter(|(_, part)| part.plan.violations.iter().any(|it| it.blocking));
    blocked.map(|(name, _)| name.clone()).collect()
}

fn max_jobs(state: &State, id: HostId) -> usize {
    let worker = state.hosts[id].worker();
    worker.map_or(0, |worker| worker.profile.max_jobs.min(Profile::MAX_JOBS) as usize)
}

/// The share of a host's room for jobs that is taken, in thousandths.
pub fn load(state: &State, id: HostId) -> usize {
    let jobs = state
        .runs
        .assigned(&state.hosts[id].name)
        .iter()
        .filter(|assigned_task| assigned_task.is_job)
        .count();
    jobs * 1000 / max_jobs(state, id).max(1)
}

/// Whether an earlier attempt at a job may still run on the host.
pub fn has_assigned_task(state: &State, name: &HostName, job: RunId) -> bool {
    state.runs.assigned(name).iter().any(|assigned_task| assigned_task.task.run == job)
}
