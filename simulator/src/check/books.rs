//! The checker's own reading of the log: slow, plain and apart from the planner's fold.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_planner::Releases;
use nixfleet_proto::{
    Attempt, Closure, Digest, HostName, HostState, RolloutId, RolloutState,
    command::Action,
    log::{Aside, Cause, Decision, Fact, Failure, Move, OrderKind, Presence, Step},
    plan::{ChannelPlan, PlannedHost, Release},
    report::{Health, Report},
};

#[derive(Default)]
pub struct Books {
    /// Those accepted, oldest first.
    pub releases: Vec<Arc<Release>>,
    /// Those that opened, oldest first.
    pub rollouts: Vec<Rollout>,
    pub hosts: BTreeMap<HostName, Host>,
    pub waived: BTreeSet<RolloutId>,
    pub tasks: super::tasks::Tasks,
}

pub struct Rollout {
    pub attempt: Attempt,
    pub plan: Arc<ChannelPlan>,
    pub state: RolloutState,
    pub rolled_back: bool,
    pub passed: u32,
    pub approved: BTreeSet<u32>,
    pub members: BTreeMap<HostName, Member>,
}

#[derive(Clone)]
pub struct Member {
    pub state: HostState,
    pub failed: bool,
    pub aside: Option<Aside>,
    pub left: bool,
}

const FRESH: Member = Member { state: HostState::Pending, failed: false, aside: None, left: false };

#[derive(Default)]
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
    /// The rollout of its last order to activate.
    pub ordered_by: Option<Attempt>,
}

impl Host {
    pub fn health(&self) -> &Health {
        self.report.as_ref().map_or(&Health::Unknown, |report| &report.health)
    }

    pub fn runs(&self, closure: &Closure) -> bool {
        self.report.as_ref().is_some_and(|report| report.running.as_ref() == Some(closure))
    }

    pub fn is_held(&self) -> bool {
        self.held || self.report.as_ref().is_some_and(|report| report.held)
    }
}

impl Books {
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

    fn host(&mut self, name: &HostName) -> &mut Host {
        self.hosts.entry(name.clone()).or_default()
    }

    pub fn planned(&self, attempt: &Attempt, host: &HostName) -> &PlannedHost {
        let mut hosts = self.rollout(attempt).plan.hosts.iter();
        hosts.find(|planned| planned.name == *host).expect("it is a member")
    }

    pub fn in_force(&self) -> &Release {
        self.releases.last().expect("a release was accepted")
    }

    pub fn is_in_flight(&self, host: &HostName) -> bool {
        let mut members = self.rollouts.iter().filter_map(|rollout| rollout.members.get(host));
        members.any(|member| member.state.is_in_flight())
    }

    pub fn has_slot(&self, host: &HostName) -> bool {
        self.in_force().hosts.contains_key(host)
            && (self.is_in_flight(host) || self.hosts[host].silent)
    }

    /// Whether its last move was to Failed.
    pub fn has_failed(&self, host: &HostName) -> bool {
        self.hosts[host].failed
    }

    pub fn may_be_changing(&self, host: &HostName) -> bool {
        self.has_slot(host) || self.hosts[host].written_off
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
            }
            Fact::Report(report) => self.host(&report.host).report = Some(report.message().clone()),
            Fact::Presence { host, presence } => {
                let host = self.host(host);
                host.presence = Some(*presence);
                host.absent &= *presence == Presence::Offline;
            }
            _ => {}
        }
    }

    pub fn decision(&mut self, decision: &Decision, releases: &Releases) {
        match decision {
            Decision::Open { rollout, release, .. } => {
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
                self.rollouts.push(Rollout {
                    attempt: rollout.clone(),
                    members: plan.hosts.iter().map(|host| (host.name.clone(), FRESH)).collect(),
                    plan: plan.clone(),
                    state: RolloutState::Opening,
                    rolled_back: false,
                    passed: 0,
                    approved: BTreeSet::new(),
                });
            }
            Decision::State { rollout, from, to, .. } => {
                assert_eq!(std::mem::replace(&mut self.rollout_mut(rollout).state, *to), *from);
            }
            Decision::RollBack { rollout, .. } => self.rollout_mut(rollout).rolled_back = true,
            Decision::Pass { rollout, wave, .. } => self.rollout_mut(rollout).passed = wave + 1,
            Decision::Rewind { rollout, wave } => self.rollout_mut(rollout).passed = *wave,
            Decision::Approve { rollout, wave } => {
                _ = self.rollout_mut(rollout).approved.insert(*wave)
            }
            Decision::Waive { id, .. } => _ = self.waived.insert(id.clone()),
            Decision::Dispatch(dispatch) => {
                self.member(&dispatch.rollout, &dispatch.host).state = HostState::Activating;
                let host = self.host(&dispatch.host);
                host.written_off = false;
                if matches!(dispatch.order, OrderKind::Activate { .. }) {
                    host.ordered_by = Some(dispatch.rollout.clone());
                }
            }
            Decision::Move(change) => self.moved(change),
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
                }
            }
            _ => {}
        }
    }

    fn moved(&mut self, change: &Move) {
        let planned = self.planned(&change.rollout, &change.host);
        let target = (planned.closure.clone(), planned.probes_hash);
        let member = self.member(&change.rollout, &change.host);
        assert_eq!(std::mem::replace(&mut member.state, change.step.state()), change.from);
        member.failed = change.failure.is_some();

        let host = self.host(&change.host);
        host.failed = change.step == Step::Failed || (host.failed && change.cause == Cause::Retry);
        match (&change.cause, &change.failure) {
            (Cause::Silence, _) => host.silent = true,
            (Cause::Removed, _) => (host.silent, host.written_off) = (false, true),
            (Cause::Retry, _) | (Cause::Failure, Some(Failure::Quarantined)) => {}
            _ => host.silent = false,
        }
        if change.failure.as_ref().is_some_and(|failure| failure.fault().is_some()) {
            host.failed_on.insert(target);
        } else if change.step == Step::Converged {
            host.failed_on.remove(&target);
        }
    }
}
