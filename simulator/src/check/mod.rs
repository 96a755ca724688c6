//! What must always hold, judged from the log, the signed plans and the hosts themselves.
//!
//! Nothing here calls the planner's gates. The checker keeps books of its own, and panics at the
//! first broken promise.

mod books;
mod channels;
mod dispatch;
mod planner;
mod rest;
mod tasks;
mod waves;

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_planner::Releases;
use nixfleet_proto::{
    Closure, HostName, HostState,
    log::{Decision, Entry},
    plan::Release,
    report::Work,
};

use self::books::Books;

#[derive(Default)]
pub struct Checker {
    books: Books,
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
            self.signed.entry(host.name.clone()).or_default().insert(host.closure.clone());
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

    pub fn entry(&mut self, entry: &Entry, releases: &Releases) {
        entry.facts.iter().for_each(|fact| self.books.fact(fact, releases));
        for decision in &entry.decisions {
            match decision {
                Decision::Dispatch(dispatch) => dispatch::check(&self.books, dispatch, entry.at),
                Decision::Pass { rollout, wave, .. } => {
                    waves::check_pass(&self.books, rollout, *wave)
                }
                Decision::State { rollout, to, .. } => {
                    waves::check_state(&self.books, rollout, *to)
                }
                Decision::Open { rollout, release: Some(release), .. } => {
                    channels::check_open(&self.books, rollout, &releases[release]);
                }
                Decision::Move(change) if change.step.state() == HostState::Converged => {
                    let target = &self.books.planned(&change.rollout, &change.host).closure;
                    let ran = self.ran.contains(&(change.host.clone(), target.clone()));
                    assert!(ran, "{} is Converged, and never ran {target}", change.host);
                }
                _ => {}
            }
            self.books.task_decision(decision);
            self.books.decision(decision, releases);
        }
        channels::check_one_live(&self.books);
        waves::check_failures(&self.books);
    }
}
