//! Whether a host may be given a task. Assigning, previews and the reasons in views all ask here.

use std::{cell::OnceCell, collections::BTreeSet};

use nixfleet_proto::{
    ChannelName, HostName, Text,
    log::{BudgetUse, Hindrance, Presence, Wait},
    plan::Release,
    runs::{ActionName, Profile, RebootTerms, Request, RunId, Target},
    time::Timestamp,
};

use super::reboots;
use crate::{
    State,
    gates::budget::{Ledger, Standing},
    state::{HostId, Post, Run},
};

const RUNS_PER_HOST: usize = 8;
/// Each brings its signed command, and all must fit in one intent.
const STARTS_PER_HOST: usize = 16;
/// How many budgets an event shows.
const SHOWN: usize = 16;

/// What a host is wanted for.
#[derive(Clone, Copy)]
pub struct Errand<'a> {
    pub action: Option<&'a ActionName>,
    pub target: &'a Target,
    pub is_job: bool,
    pub reboot: Option<RebootTerms>,
}

impl<'a> From<&'a Run> for Errand<'a> {
    fn from(run: &'a Run) -> Self {
        run.request().into()
    }
}

impl<'a> From<&'a Request> for Errand<'a> {
    fn from(request: &'a Request) -> Self {
        let Request { action, target, reboot, .. } = request;
        let action = reboot.is_none().then_some(action);
        Self { action, target, is_job: request.job().is_some(), reboot: *reboot }
    }
}

impl Errand<'_> {
    pub fn is_mutating(&self, state: &State) -> bool {
        let declared = || state.release.as_ref()?.catalog.actions.get(self.action?);
        self.reboot.is_some() || declared().is_some_and(|action| action.recipe.mutating)
    }
}

/// What one tick works out once, and only when it is needed.
pub struct Gate {
    pub now: Timestamp,
    ledger: Option<Ledger>,
    unsealed: OnceCell<BTreeSet<ChannelName>>,
    wanted: Wanted,
    has_asked_rollouts: bool,
}

/// The hosts that wait for room, and their budgets. Jobs that overlap would keep a slot for ever.
#[derive(Default)]
struct Wanted {
    hosts: BTreeSet<HostId>,
    budgets: BTreeSet<Text>,
}

impl Gate {
    pub fn new(now: Timestamp) -> Self {
        Self {
            now,
            ledger: None,
            unsealed: OnceCell::new(),
            wanted: Wanted::default(),
            has_asked_rollouts: false,
        }
    }

    /// The host, if it can be given the task now.
    pub fn check(
        &mut self,
        state: &State,
        errand: Errand,
        name: &HostName,
    ) -> Result<HostId, Hindrance> {
        let id = self.check_fitness(state, errand, name)?;
        let (host, posts) = (&state.hosts[id], state.runs.posts(name));
        let room = if errand.is_job { max_jobs(state, id) } else { RUNS_PER_HOST };
        let is_full = posts.iter().filter(|post| post.is_job == errand.is_job).count() >= room
            || posts.iter().filter(|post| !post.began).count() >= STARTS_PER_HOST;
        match () {
            () if state.census.is_some() => Err(Hindrance::Census),
            () if host.station().is_some_and(|station| station.draining) => Err(Hindrance::Rollout),
            () if self.rests_until(state, name).is_some() => Err(Hindrance::Declined),
            () if is_full => Err(Hindrance::Full),
            () if errand.is_mutating(state) => self.check_slot(state, errand, id).map(|()| id),
            () => Ok(id),
        }
    }

    /// Only what would make a run skip the host.
    pub fn check_fitness(
        &self,
        state: &State,
        errand: Errand,
        name: &HostName,
    ) -> Result<HostId, Hindrance> {
        let release = state.release.as_ref().ok_or(Hindrance::Removed)?;
        let (id, listed) =
            state.hosts.id(name).zip(release.hosts.get(name)).ok_or(Hindrance::Removed)?;
        let (host, part) = (&state.hosts[id], release.channels.get(&listed.channel));
        let is_allowed = errand.action.is_none_or(|action| {
            let declared = release.catalog.actions.get(action);
            declared.is_some_and(|it| it.selector.matches(name, &listed.channel, &listed.tags))
        });
        let is_mutating = errand.is_mutating(state);
        Err(match host.station() {
            _ if !is_allowed => Hindrance::NotAllowed,
            _ if host.revoked => Hindrance::Revoked,
            _ if host.suspended => Hindrance::Suspended,
            _ if !host.enrolled => Hindrance::NotEnrolled,
            _ if host.is_offline() || host.absent => Hindrance::Offline,
            _ if !host.is_online() || host.report.is_none() => Hindrance::Unheard,
            None => Hindrance::OldAgent,
            // A switch restarts the agent.
            Some(station) if station.draining && !host.in_flight => Hindrance::Draining,
            _ if matches!(host.presence, Some(Presence::Skewed { .. })) => Hindrance::ClockSkew,
            _ if part.is_none_or(|part| part.fresh_until <= self.now) => Hindrance::Stale,
            _ if self.unsealed.get_or_init(|| unsealed(release)).contains(&listed.channel) => {
                Hindrance::Unsealed
            }
            _ if is_mutating && host.is_held_by_owner() => Hindrance::HeldByOwner,
            _ if is_mutating && host.is_held() && errand.target.only_host().is_none() => {
                Hindrance::Held
            }
            _ => {
                return errand
                    .reboot
                    .map_or(Ok(()), |terms| reboots::check_fitness(state, terms, id))
                    .map(|()| id);
            }
        })
    }

    /// Only jobs share a host, and its one slot, with each other.
    fn check_slot(&mut self, state: &State, errand: Errand, id: HostId) -> Result<(), Hindrance> {
        let host = &state.hosts[id];
        let is_in_the_way = |post: &&Post| post.mutating && !(post.is_job && errand.is_job);
        if host.has_slot() {
            Err(Hindrance::Rollout)
        } else if host.stray_task {
            Err(Hindrance::Task(None))
        } else if let Some(post) = state.runs.posts(&host.name).iter().find(is_in_the_way) {
            Err(Hindrance::Task(Some(post.task.run)))
        } else if host.mutating_task {
            if self.is_wanted(state, id) { Err(Hindrance::Wanted) } else { Ok(()) }
        } else if let Err(Wait::Budget { name }) = self.ledger(state).check(state, id) {
            Err(Hindrance::Budget(name))
        } else {
            Ok(())
        }
    }

    pub fn rests_until(&self, state: &State, name: &HostName) -> Option<Timestamp> {
        state.runs.resting.get(name).copied().filter(|until| *until > self.now)
    }

    /// Counts a host that is about to be given a mutating task.
    pub fn take_slot(&mut self, state: &State, id: HostId) {
        let standing = Standing::of(state, id);
        self.ledger(state).shift(id, standing, standing.in_flight());
    }

    pub fn has_budget(&mut self, state: &State, id: HostId) -> bool {
        !self.ledger(state).use_by_host(id).is_empty()
    }

    pub fn use_by(&mut self, state: &State, hosts: &[HostId]) -> Vec<BudgetUse> {
        let (ledger, mut seen) = (self.ledger(state), BTreeSet::new());
        let all = hosts.iter().flat_map(|id| ledger.use_by_host(*id));
        all.filter(|budget| seen.insert(budget.name.clone())).take(SHOWN).collect()
    }

    /// Notes that a host waits for room.
    pub fn want(&mut self, state: &State, id: HostId) {
        let budgets = self.ledger(state).use_by_host(id);
        self.wanted.budgets.extend(budgets.into_iter().map(|budget| budget.name));
        self.wanted.hosts.insert(id);
    }

    fn is_wanted(&mut self, state: &State, id: HostId) -> bool {
        if !std::mem::replace(&mut self.has_asked_rollouts, true) {
            let serving = state.serving().into_iter().map(|key| &state[key]);
            let going = serving.filter(|rollout| rollout.is_delivering() || rollout.is_reverting());
            for seat in going.flat_map(|rollout| state.seats(rollout)) {
                if !seat.member.left && seat.member.wait.as_ref().is_some_and(Wait::is_for_room) {
                    self.want(state, seat.id);
                }
            }
        }
        let budgets = self.ledger(state).use_by_host(id);
        self.wanted.hosts.contains(&id)
            || budgets.iter().any(|budget| self.wanted.budgets.contains(&budget.name))
    }

    fn ledger(&mut self, state: &State) -> &mut Ledger {
        self.ledger.get_or_insert_with(|| Ledger::for_tasks(state))
    }
}

/// The channels that a static control blocks. They have no seal, and so their hosts no proof.
fn unsealed(release: &Release) -> BTreeSet<ChannelName> {
    let channels = release.channels.iter();
    let blocked = channels.filter(|(_, part)| part.plan.violations.iter().any(|it| it.blocking));
    blocked.map(|(name, _)| name.clone()).collect()
}

fn max_jobs(state: &State, id: HostId) -> usize {
    let station = state.hosts[id].station();
    station.map_or(0, |station| station.profile.max_jobs.min(Profile::MAX_JOBS) as usize)
}

/// The share of a host's room for jobs that is taken, in thousandths.
pub fn load(state: &State, id: HostId) -> usize {
    let jobs = state.runs.posts(&state.hosts[id].name).iter().filter(|post| post.is_job).count();
    jobs * 1000 / max_jobs(state, id).max(1)
}

/// Whether an earlier attempt at a job may still run on the host.
pub fn has_post(state: &State, name: &HostName, job: RunId) -> bool {
    state.runs.posts(name).iter().any(|post| post.task.run == job)
}
