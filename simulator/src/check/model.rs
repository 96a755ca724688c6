//! The checker's own reading of the log: slow, plain and apart from the planner's fold.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_planner::Releases;
use nixfleet_proto::{
    Attempt, Closure, Digest, HostName, HostState, RolloutId, RolloutState,
    access::Anomaly,
    command::Action,
    log::{
        AccessChange, Aside, Cause, Decision, Fact, Failure, Move, OrderKind, Presence, Reason,
        Step,
    },
    plan::{ChannelPlan, PlannedHost, Release},
    report::{Health, Report},
};

use super::{machines::machine, releases::has_closures_of};
use crate::fleet::host_index;

#[derive(Clone, Default)]
pub struct Model {
    /// When the entry that is being read was stored, and the time that its reconciler gave it.
    pub now: i64,
    pub stamped: i64,
    /// When the release in force came into force.
    pub released_at: i64,
    /// A loss of the log waits to be accepted.
    pub has_loss: bool,
    pub is_bus_at_limit: bool,
    pub queued: BTreeSet<RolloutId>,
    /// The rollout of each order to activate, by its host and its time.
    pub activations: BTreeMap<(HostName, i64), Attempt>,
    /// Those accepted, oldest first.
    pub releases: Vec<Arc<Release>>,
    /// Those that opened, oldest first.
    pub rollouts: Vec<Rollout>,
    pub hosts: BTreeMap<HostName, Host>,
    pub waived: BTreeSet<RolloutId>,
    pub tasks: super::tasks::Tasks,
}

#[derive(Clone)]
pub struct Rollout {
    pub attempt: Attempt,
    pub plan: Arc<ChannelPlan>,
    pub state: RolloutState,
    pub rolled_back: bool,
    pub is_paused: bool,
    pub opened_at: i64,
    pub inherits: bool,
    /// It was halted by failures, rolled back or withdrawn.
    pub is_discredited: bool,
    /// It has the closures of the channel's last good release.
    pub restores: bool,
    pub allows_old_agents: bool,
    pub passed: u32,
    pub approved: BTreeSet<u32>,
    pub members: BTreeMap<HostName, Member>,
}

impl Rollout {
    /// Whether it has the host in flight, and must wait for it.
    pub fn flies(&self, name: &HostName) -> bool {
        let is_optional = self.plan.hosts.iter().any(|host| host.name == *name && host.optional);
        self.members[name].state.is_in_flight() && !self.members[name].left && !is_optional
    }
}

#[derive(Clone)]
pub struct Member {
    pub state: HostState,
    pub failure: Option<Failure>,
    pub aside: Option<Aside>,
    pub left: bool,
    /// By its last report before the rollout opened.
    pub was_sick: bool,
}

const FRESH: Member =
    Member { state: HostState::Pending, failure: None, aside: None, left: false, was_sick: false };

#[derive(Clone, Default)]
pub struct Host {
    pub presence: Option<Presence>,
    pub report: Option<Arc<Report>>,
    pub held: bool,
    pub silent: bool,
    failed: bool,
    /// Skipped while away.
    pub absent: bool,
    /// Its slot was taken from it since its last dispatch.
    pub written_off: bool,
    /// Targets on which it reported a fault, and that no operator has had tried again.
    pub failed_on: BTreeSet<(Closure, Digest)>,
    /// Each closure that has ever been quarantined on it.
    pub quarantined: BTreeSet<Closure>,
    /// The rollout of its last order to activate.
    pub ordered_by: Option<Attempt>,
    /// The rollout of its last order of any kind.
    pub last_order: Option<Attempt>,
    pub sent_back_to: Option<Closure>,
    /// When the order came for which it last took a slot.
    pub slot_since: i64,
    /// When it was last given an order or a task.
    pub ordered_at: i64,
    /// Since that order, an operator or a release has said not to wait for it.
    pub is_given_up: bool,
    /// At some time since that order.
    pub was_optional: bool,
    pub revert_failed: bool,
    pub shares_key: bool,
    /// What an operator has rolled back, and not resumed.
    pub rolled_back: BTreeSet<Closure>,
    /// Each closure that it has soaked on, oldest first.
    pub converged_on: Vec<Closure>,
    converged_at: i64,
    /// Those that it last soaked on in a rollout against which nothing has spoken.
    pub converged_cleanly_on: BTreeSet<Closure>,
}

impl Host {
    pub fn health(&self) -> &Health {
        self.report.as_ref().map_or(&Health::Unknown, |report| &report.health)
    }

    pub fn runs(&self, closure: &Closure) -> bool {
        self.report.as_ref().is_some_and(|report| report.running.as_ref() == Some(closure))
    }

    pub fn is_sick(&self) -> bool {
        matches!(self.health(), Health::Failing(_) | Health::Failed(_))
    }

    pub fn is_unobservable(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.observation_error.is_some())
    }

    /// Whether its word shows that the closure works.
    pub fn vouches_for(&self, closure: &Closure) -> bool {
        let is_believed = !self.shares_key && !self.is_unobservable();
        is_believed && self.runs(closure) && *self.health() == Health::Passing
    }

    pub fn is_held(&self) -> bool {
        self.held || self.report.as_ref().is_some_and(|report| report.held)
    }
}

impl Model {
    pub fn rollout(&self, attempt: &Attempt) -> &Rollout {
        self.rollouts.iter().rfind(|rollout| rollout.attempt == *attempt).expect("it has opened")
    }

    fn rollout_mut(&mut self, attempt: &Attempt) -> &mut Rollout {
        self.rollouts
            .iter_mut()
            .rfind(|rollout| rollout.attempt == *attempt)
            .expect("it has opened")
    }

    fn member(&mut self, attempt: &Attempt, host: &HostName) -> &mut Member {
        self.rollout_mut(attempt).members.get_mut(host).expect("it is a member")
    }

    pub(super) fn host(&mut self, name: &HostName) -> &mut Host {
        self.hosts.entry(name.clone()).or_default()
    }

    pub fn planned(&self, attempt: &Attempt, host: &HostName) -> &PlannedHost {
        let mut hosts = self.rollout(attempt).plan.hosts.iter();
        hosts.find(|planned| planned.name == *host).expect("it is a member")
    }

    pub fn is_paused(&self, id: &RolloutId) -> bool {
        self.rollouts.iter().any(|it| it.attempt.id == *id && it.is_paused)
    }

    pub fn in_force(&self) -> &Release {
        self.releases.last().expect("a release was accepted")
    }

    pub fn is_in_flight(&self, host: &HostName) -> bool {
        let mut members = self.rollouts.iter().filter_map(|rollout| rollout.members.get(host));
        members.any(|member| member.state.is_in_flight())
    }

    pub fn has_slot(&self, host: &HostName) -> bool {
        let is_listed = self.in_force().hosts.contains_key(host);
        self.is_in_flight(host) || (self.hosts[host].silent && is_listed && !self.is_optional(host))
    }

    /// By the release in force.
    pub fn is_optional(&self, name: &HostName) -> bool {
        let mut hosts = self.in_force().channels.values().flat_map(|part| &part.plan.hosts);
        hosts.any(|host| host.name == *name && host.optional)
    }

    pub fn soaks_for_ended_rollout(&self, name: &HostName) -> bool {
        let rollout = self.hosts[name].last_order.as_ref().map(|it| self.rollout(it));
        rollout
            .is_some_and(|it| !it.state.is_live() && it.members[name].state == HostState::Soaking)
    }

    /// Whether its probes also pass, so that it holds no other host back.
    pub fn soaks_in_vain(&self, name: &HostName) -> bool {
        self.soaks_for_ended_rollout(name) && *self.hosts[name].health() == Health::Passing
    }

    /// The channel's last Terminal rollout, other than this one.
    pub fn last_good(&self, rollout: &Rollout) -> Option<&Rollout> {
        self.rollouts.iter().rfind(|other| {
            other.attempt.id.channel == rollout.attempt.id.channel
                && other.state == RolloutState::Terminal
                && other.attempt != rollout.attempt
        })
    }

    /// Whether its last move was to Failed.
    pub fn has_failed(&self, host: &HostName) -> bool {
        self.hosts[host].failed
    }

    pub fn may_be_changing(&self, host: &HostName) -> bool {
        let known = &self.hosts[host];
        self.has_slot(host) || known.written_off || known.was_optional
    }

    pub fn fact(&mut self, fact: &Fact, releases: &Releases) {
        match fact {
            Fact::Release(digest) => {
                let release = &releases[digest];
                let is_newer =
                    self.releases.iter().all(|other| other.signed_at < release.signed_at);
                assert!(is_newer, "an older release was accepted");
                release.hosts.keys().for_each(|name| _ = self.host(name));
                for (name, listed) in &release.hosts {
                    let earlier = self.releases.last().and_then(|last| last.hosts.get(name)?.key);
                    if earlier.is_some() && earlier != listed.key {
                        self.host(name).report = None;
                    }
                }
                self.releases.push(release.clone());
                self.released_at = self.now;
                for name in self.hosts.keys().cloned().collect::<Vec<_>>() {
                    let is_optional = self.is_optional(&name);
                    let has_key = release.hosts.get(&name).is_some_and(|it| it.key.is_some());
                    let host = self.host(&name);
                    host.was_optional |= is_optional;
                    host.shares_key &= has_key;
                    host.revert_failed &= host.report.is_some();
                }
            }
            Fact::BusLimit(cause) => self.is_bus_at_limit = cause.is_some(),
            Fact::Restored { .. } | Fact::Lost { .. } => {
                self.has_loss |= matches!(fact, Fact::Lost { .. });
                self.hosts.values_mut().for_each(|host| host.presence = None)
            }
            Fact::Renamed { to, .. } => self.host(&machine(to)).presence = None,
            Fact::Report(report) => {
                self.host(&machine(&report.host)).report = Some(report.message().clone())
            }
            Fact::Anomaly { host, anomaly: Anomaly::SharedKey, .. } => {
                self.host(&machine(host)).shares_key = true
            }
            Fact::Presence { host, presence } => {
                let host = self.host(&machine(host));
                host.presence = Some(*presence);
                host.absent &= *presence == Presence::Offline;
            }
            _ => {}
        }
    }

    pub fn decision(
        &mut self,
        decision: &Decision,
        releases: &Releases,
        truth: &[crate::host::Host],
    ) {
        match decision {
            Decision::AcceptLoss => self.has_loss = false,
            Decision::Queue { id, .. } => _ = self.queued.insert(id.clone()),
            Decision::Quarantine { rollout, host } => {
                let closure = self.planned(rollout, host).closure.clone();
                self.host(host).quarantined.insert(closure);
            }
            Decision::Drop { rollout, .. } => _ = self.queued.remove(&rollout.id),
            Decision::AllowOldAgents { rollout } => {
                self.rollout_mut(rollout).allows_old_agents = true
            }
            Decision::Access {
                host,
                change: AccessChange::Clear | AccessChange::Lapse(Anomaly::SharedKey),
            } => {
                self.host(host).shares_key = false;
            }
            Decision::Open { rollout, release, inherits, .. } => {
                let plan = match release {
                    Some(release) => &releases[release].channels[&rollout.id.channel].plan,
                    None => {
                        &self
                            .rollouts
                            .iter()
                            .rfind(|last| last.attempt.id == rollout.id)
                            .expect("it ran")
                            .plan
                    }
                };
                let member =
                    |name: &HostName| Member { was_sick: self.hosts[name].is_sick(), ..FRESH };
                let mut opened = Rollout {
                    attempt: rollout.clone(),
                    members: plan
                        .hosts
                        .iter()
                        .map(|it| (it.name.clone(), member(&it.name)))
                        .collect(),
                    opened_at: self.now,
                    inherits: inherits.is_some(),
                    is_discredited: false,
                    restores: false,
                    allows_old_agents: false,
                    plan: plan.clone(),
                    state: RolloutState::Opening,
                    rolled_back: false,
                    is_paused: false,
                    passed: 0,
                    approved: BTreeSet::new(),
                };
                opened.restores =
                    self.last_good(&opened).is_some_and(|it| has_closures_of(plan, &it.plan));
                self.rollouts.push(opened);
                self.queued.remove(&rollout.id);
            }
            Decision::State { rollout, from, to, reason, .. } => {
                let is_blamed =
                    |it: &Failure| !matches!(it, Failure::Refused(_) | Failure::RolledBack(_));
                if matches!(reason, Reason::Failures { first, .. } if is_blamed(first))
                    || matches!(reason, Reason::Withdrawn { .. })
                {
                    self.discredit(rollout);
                }
                self.rollout_mut(rollout).is_paused = matches!(reason, Reason::Paused { .. });
                assert_eq!(std::mem::replace(&mut self.rollout_mut(rollout).state, *to), *from);
            }
            Decision::RollBack { rollout, command, .. } => {
                self.rollout_mut(rollout).rolled_back = true;
                self.discredit(rollout);
                if command.is_some() {
                    self.quarantine_new_closures(rollout, truth);
                }
            }
            Decision::Pass { rollout, wave, .. } => self.rollout_mut(rollout).passed = wave + 1,
            Decision::Rewind { rollout, wave } => self.rollout_mut(rollout).passed = *wave,
            Decision::Approve { rollout, wave } => {
                _ = self.rollout_mut(rollout).approved.insert(*wave)
            }
            Decision::Waive { id, .. } => _ = self.waived.insert(id.clone()),
            Decision::Dispatch(dispatch) => {
                let (now, is_optional) = (self.now, self.is_optional(&dispatch.host));
                let is_optional =
                    is_optional || self.planned(&dispatch.rollout, &dispatch.host).optional;
                let had_slot = self.is_in_flight(&dispatch.host);
                self.member(&dispatch.rollout, &dispatch.host).state = HostState::Activating;
                let activates = matches!(dispatch.order, OrderKind::Activate { .. });
                assert!(
                    !self.has_loss,
                    "{} is dispatched before the loss is accepted",
                    dispatch.host
                );
                assert!(
                    !(activates && self.is_bus_at_limit),
                    "{} is dispatched, and cannot confirm",
                    dispatch.host
                );
                if activates {
                    self.activations
                        .insert((dispatch.host.clone(), self.stamped), dispatch.rollout.clone());
                }
                let host = self.host(&dispatch.host);
                (host.written_off, host.ordered_at) = (false, now);
                if !had_slot {
                    (host.slot_since, host.is_given_up, host.was_optional) =
                        (now, false, is_optional);
                }
                host.last_order = Some(dispatch.rollout.clone());
                host.sent_back_to = (!activates).then(|| dispatch.closure.clone());
                if activates {
                    host.ordered_by = Some(dispatch.rollout.clone());
                }
            }
            Decision::Move(change) => self.moved(change, &truth[host_index(&change.host)]),
            Decision::Leave { rollout, hosts } => {
                hosts.iter().for_each(|host| self.member(rollout, host).left = true);
            }
            Decision::Rejoin { rollout, hosts } => {
                for host in hosts {
                    let member = self.member(rollout, host);
                    let kept = if member.state.is_in_flight() { member.clone() } else { FRESH };
                    *member = Member { left: false, ..kept };
                }
            }
            Decision::SetAside { rollout, hosts, aside } => {
                hosts.iter().for_each(|host| self.member(rollout, host).aside = *aside);
            }
            Decision::Hold { host, hold } => self.host(host).held = hold.is_some(),
            Decision::GiveUp { host, absent } => {
                let host = self.host(host);
                (host.silent, host.written_off, host.absent) = (false, true, *absent);
                (host.is_given_up, host.revert_failed) = (true, false);
            }
            Decision::Answer {
                action: Action::Resume { rollout, skip_failed: false },
                answer,
                ..
            } if answer.done => {
                let resumed = self.rollouts.iter().filter(|other| other.attempt.id == *rollout);
                for planned in resumed.flat_map(|resumed| &resumed.plan.hosts) {
                    let host = self.hosts.get_mut(&planned.name).expect("it was listed");
                    host.failed_on.remove(&(planned.closure.clone(), planned.probes_hash));
                    host.rolled_back.remove(&planned.closure);
                }
            }
            _ => {}
        }
    }

    fn discredit(&mut self, attempt: &Attempt) {
        self.rollout_mut(attempt).is_discredited = true;
        for planned in &self.rollout(attempt).plan.clone().hosts {
            if self.hosts[&planned.name].ordered_by.as_ref() == Some(attempt) {
                let opened_at = self.rollout(attempt).opened_at;
                let host = self.host(&planned.name);
                if host.converged_at > opened_at
                    && host.converged_on.iter().filter(|it| **it == planned.closure).count() == 1
                {
                    host.converged_cleanly_on.remove(&planned.closure);
                }
            }
        }
    }

    /// Those that no host had run, and no good release held, before the rollout.
    fn quarantine_new_closures(&mut self, attempt: &Attempt, truth: &[crate::host::Host]) {
        let rollout = self.rollout(attempt);
        let is_new = |planned: &&PlannedHost| {
            let mut ran = truth[host_index(&planned.name)].entries.iter();
            let mut good = self.last_good(rollout).into_iter().flat_map(|it| &it.plan.hosts);
            let mut earlier =
                self.rollouts.iter().filter(|it| it.attempt != *attempt).filter(|it| {
                    self.activations
                        .iter()
                        .any(|((host, _), by)| *host == planned.name && *by == it.attempt)
                });
            !ran.any(|(at, it)| *at <= rollout.opened_at && *it == planned.closure)
                && !good.any(|it| it.name == planned.name && it.closure == planned.closure)
                && !earlier
                    .any(|it| self.planned(&it.attempt, &planned.name).closure == planned.closure)
        };
        for planned in rollout.plan.hosts.iter().filter(is_new).cloned().collect::<Vec<_>>() {
            self.host(&planned.name).rolled_back.insert(planned.closure);
        }
    }

    fn moved(&mut self, change: &Move, truth: &crate::host::Host) {
        let planned = self.planned(&change.rollout, &change.host);
        let target = (planned.closure.clone(), planned.probes_hash);
        let opened_at = self.rollout(&change.rollout).opened_at;
        let had_run_it = truth.entries.iter().any(|(at, it)| *at <= opened_at && *it == target.0)
            || self.hosts[&change.host].ordered_by.as_ref() != Some(&change.rollout);
        let member = self.member(&change.rollout, &change.host);
        assert_eq!(std::mem::replace(&mut member.state, change.step.state()), change.from);
        member.failure = change.failure.clone();
        let (now, is_clean) = (self.now, !self.rollout(&change.rollout).is_discredited);
        let host = self.host(&change.host);
        match (change.step, &change.failure) {
            (Step::Failed, Some(Failure::RevertFailed { refused: false, .. })) => {
                host.revert_failed = true
            }
            (Step::Converged | Step::Reverted, _) => host.revert_failed = false,
            _ => {}
        }
        if change.step == Step::Converged && change.cause != Cause::AlreadyThere {
            host.converged_on.push(target.0.clone());
            host.converged_at = now;
            host.converged_cleanly_on.extend(is_clean.then(|| target.0.clone()));
        }
        host.is_given_up |= change.cause == Cause::Removed;
        host.failed = change.step == Step::Failed || (host.failed && change.cause == Cause::Retry);
        match (&change.cause, &change.failure) {
            (Cause::Silence, _) => host.silent = true,
            (Cause::Removed, _) => (host.silent, host.written_off) = (false, true),
            (Cause::Retry, _)
            | (Cause::Failure, Some(Failure::Quarantined | Failure::RolledBack(_))) => {}
            _ => host.silent = false,
        }
        // A failure after the soak is held against the closure only if this rollout brought it.
        let is_late = change.from == HostState::Converged && had_run_it;
        if change.failure.as_ref().is_some_and(|failure| failure.fault().is_some()) && !is_late {
            host.failed_on.insert(target);
        } else if change.step == Step::Converged {
            host.failed_on.remove(&target);
        }
    }
}
