//! What must always hold, judged from the log, the signed plans and the hosts themselves.
//!
//! Nothing here calls the planner's gates. The checker keeps a model of its own, and panics at the
//! first broken promise.

mod channels;
mod dispatch;
mod machines;
mod model;
mod planner;
mod releases;
mod rest;
mod soak;
mod tasks;
mod uptime;
mod waves;
mod way_back;

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_planner::Releases;
use nixfleet_proto::{
    Closure, HostName, HostState,
    log::{Decision, Entry, Fact, OrderKind},
    plan::Release,
    report::Work,
};

pub use self::model::Model;
use self::{machines::machine, soak::Soaks, uptime::Uptime};
use crate::{host::Host, world::millis};

#[derive(Default)]
pub struct Checker {
    model: Model,
    /// By digest, with each host under its first name.
    releases: Releases,
    uptime: Uptime,
    soaks: Soaks,
    signed: BTreeMap<HostName, BTreeSet<Closure>>,
    ran: BTreeSet<(HostName, Closure)>,
    /// The orders for which a host has switched.
    switched: BTreeSet<u64>,
    /// Those whose clock or memory has failed by more than nixfleet promises to bear.
    unreliable: BTreeSet<HostName>,
    /// Those that got orders which a restore has taken from the log.
    forgotten: BTreeSet<HostName>,
    /// The log has lost its end, and something outside it shows that.
    pub must_find_loss: bool,
    /// Whether a loss would be a true one.
    has_been_put_back: bool,
}

impl Checker {
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The log has lost all that came after `earlier`, and so knows nothing of the orders since.
    /// If the restore is not announced, nothing can be promised about those hosts until one tells.
    pub fn log_is_restored(&mut self, earlier: Model, is_announced: bool) {
        let lost = std::mem::replace(&mut self.model, earlier);
        (self.has_been_put_back, self.must_find_loss) =
            (self.has_been_put_back || !is_announced, false);
        (self.model.tasks.begun, self.model.tasks.may_be_given_again) = (lost.tasks.begun, true);
        for (name, host) in lost.hosts {
            if self.model.hosts.get(&name).map(|it| it.ordered_at) != Some(host.ordered_at) {
                self.unreliable.extend((!is_announced).then(|| name.clone()));
                self.forgotten.insert(name);
            }
        }
    }

    /// Whether what the host does need not match the log.
    fn is_off_record(&self, host: &HostName) -> bool {
        self.unreliable.contains(host) || self.forgotten.contains(host)
    }

    pub fn ci_signs(&mut self, release: &Release) {
        let plans = release.channels.values().map(|part| &part.plan);
        let sealed = plans.filter(|plan| plan.violations.iter().all(|found| !found.blocking));
        for host in sealed.flat_map(|plan| &plan.hosts) {
            self.signed.entry(machine(&host.name)).or_default().insert(host.closure.clone());
        }
    }

    pub fn host_is_unreliable(&mut self, host: &HostName, is_so: bool) {
        self.unreliable.extend(is_so.then(|| host.clone()));
    }

    pub fn host_runs(&mut self, host: &HostName, closure: &Closure) {
        let had_it = closure.as_str() == "v0-k0" || closure.as_str().starts_with("by-hand");
        let is_signed = self.signed.get(host).is_some_and(|signed| signed.contains(closure));
        assert!(had_it || is_signed, "{host} runs {closure}, which was not signed for it");
        self.ran.insert((host.clone(), closure.clone()));
    }

    /// The budgets are checked against the log, so the log must know of every real switch.
    pub fn host_switches(&mut self, host: &HostName, work: Option<Work>) {
        if self.is_off_record(host) {
            return;
        }
        let order = work.expect("a switch serves an order").order.sequence;
        assert!(self.switched.insert(order), "{host} switches twice for order {order}");
        assert!(self.model.may_be_changing(host), "{host} switches, and holds no slot");
    }

    pub fn entry(&mut self, entry: &Entry, releases: &Releases, hosts: &[Host], now: i64) {
        (self.model.now, self.model.stamped) = (now, millis(entry.at));
        let finds_loss = entry.facts.iter().any(|fact| matches!(fact, Fact::Lost { .. }));
        assert!(
            finds_loss || !std::mem::take(&mut self.must_find_loss),
            "the log goes on as if it had lost nothing"
        );
        assert!(!finds_loss || self.has_been_put_back, "a loss is found, and there was none");
        self.must_find_loss = false;
        for fact in &entry.facts {
            if let Fact::Release(digest) = fact {
                self.releases.insert(*digest, machines::release(&releases[digest]));
            }
            self.model.fact(fact, &self.releases);
        }

        let releases = &self.releases;
        for decision in entry.decisions.iter().map(machines::decision) {
            let decision = &decision;
            match decision {
                Decision::Dispatch(dispatch) => {
                    dispatch::check(&self.model, dispatch, entry.at);
                    match dispatch.order {
                        // Neither the log nor the host knows any longer how it came to run this.
                        OrderKind::Activate { .. }
                            if self.forgotten.contains(&dispatch.host)
                                && self.unreliable.contains(&dispatch.host)
                                && hosts[crate::fleet::host_index(&dispatch.host)].running
                                    == dispatch.closure => {}
                        OrderKind::Activate { .. } => {
                            releases::check_activation(&self.model, dispatch, entry.at)
                        }
                        OrderKind::Revert { .. } => self.check_destination(hosts, dispatch),
                    }
                }
                Decision::RollBack { rollout, command: None, .. } => {
                    releases::check_policy_rollback(&self.model, hosts, rollout);
                }
                Decision::Quarantine { rollout, host } => {
                    releases::check_quarantine(&self.model, hosts, rollout, host);
                }
                Decision::Pass { rollout, wave, .. } => {
                    waves::check_pass(&self.model, rollout, *wave)
                }
                Decision::State { rollout, to, reason, .. } => {
                    waves::check_state(&self.model, rollout, *to, reason)
                }
                Decision::Open { rollout, release: Some(release), .. } => {
                    channels::check_open(&self.model, rollout, &releases[release]);
                }
                Decision::Move(change) if change.step.state() == HostState::Converged => {
                    let target = &self.model.planned(&change.rollout, &change.host).closure;
                    let ran = self.ran.contains(&(change.host.clone(), target.clone()));
                    assert!(ran, "{} is Converged, and never ran {target}", change.host);
                }
                Decision::Move(change) => self.check_move(hosts, change),
                _ => {}
            }
            self.model.task_decision(decision, hosts);
            self.model.decision(decision, releases, hosts);
        }
        channels::check_one_live(&self.model);
    }

    /// What must hold after each tick that has planned.
    pub fn tick_has_planned(&self) {
        waves::check_failures(&self.model);
        releases::check_optional_hosts_hold_nothing(&self.model);
    }
}
