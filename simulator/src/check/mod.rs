//! What must always hold, judged from the log, the signed plans and the hosts themselves.
//!
//! Nothing here calls the planner's gates. The checker keeps books of its own, and panics at the
//! first broken promise.

mod books;
mod channels;
mod dispatch;
mod machines;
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

use self::{books::Books, machines::machine, soak::Soaks, uptime::Uptime};
use crate::{host::Host, world::millis};

#[derive(Default)]
pub struct Checker {
    books: Books,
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
}

impl Checker {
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
        if self.unreliable.contains(host) {
            return;
        }
        let order = work.expect("a switch serves an order").order.sequence;
        assert!(self.switched.insert(order), "{host} switches twice for order {order}");
        assert!(self.books.may_be_changing(host), "{host} switches, and holds no slot");
    }

    pub fn entry(&mut self, entry: &Entry, releases: &Releases, hosts: &[Host]) {
        for fact in &entry.facts {
            if let Fact::Release(digest) = fact {
                self.releases.insert(*digest, machines::release(&releases[digest]));
            }
            self.books.fact(fact, &self.releases);
        }
        self.books.now = millis(entry.at);
        let releases = &self.releases;
        for decision in entry.decisions.iter().map(machines::decision) {
            let decision = &decision;
            match decision {
                Decision::Dispatch(dispatch) => {
                    dispatch::check(&self.books, dispatch, entry.at);
                    match dispatch.order {
                        OrderKind::Activate { .. } => {
                            releases::check_activation(&self.books, dispatch, entry.at)
                        }
                        OrderKind::Revert { .. } => self.check_destination(hosts, dispatch),
                    }
                }
                Decision::RollBack { rollout, command: None, .. } => {
                    releases::check_policy_rollback(&self.books, hosts, rollout);
                }
                Decision::Quarantine { rollout, host } => {
                    releases::check_quarantine(&self.books, hosts, rollout, host);
                }
                Decision::Pass { rollout, wave, .. } => {
                    waves::check_pass(&self.books, rollout, *wave)
                }
                Decision::State { rollout, to, reason, .. } => {
                    waves::check_state(&self.books, rollout, *to, reason)
                }
                Decision::Open { rollout, release: Some(release), .. } => {
                    channels::check_open(&self.books, rollout, &releases[release]);
                }
                Decision::Move(change) if change.step.state() == HostState::Converged => {
                    let target = &self.books.planned(&change.rollout, &change.host).closure;
                    let ran = self.ran.contains(&(change.host.clone(), target.clone()));
                    assert!(ran, "{} is Converged, and never ran {target}", change.host);
                }
                Decision::Move(change) => self.check_move(hosts, change),
                _ => {}
            }
            self.books.task_decision(decision, hosts);
            self.books.decision(decision, releases, hosts);
        }
        channels::check_one_live(&self.books);
        waves::check_failures(&self.books);
        releases::check_optional_hosts_hold_nothing(&self.books);
    }
}
