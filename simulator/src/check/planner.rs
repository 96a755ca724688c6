//! The planner's promises about itself: planning again adds nothing, the log folds to the live
//! state, and `why` always has an answer.

use nixfleet_planner::{View, apply, events, plan};
use nixfleet_proto::{
    log::{Cause, Decision, Entry, Fact},
    time::Timestamp,
    view::WhyCode,
};

use crate::{
    host::OBSERVATION_ERROR,
    storage::empty_state,
    world::{SECOND, World, millis},
};

impl World {
    pub fn check_entry(&mut self, entry: &Entry) {
        self.checker.entry(entry, &self.storage.releases, &self.hosts, self.now);
        // An entry that leaves reports unread only follows those that it has.
        let is_whole = entry.read.reports == self.storage.reports.len() as u64;
        if is_whole {
            self.checker.tick_has_planned();
            self.check_nothing_new("planning twice", entry.at);
        }
        let renames = entry.facts.iter().filter(|fact| matches!(fact, Fact::Renamed { .. }));
        renames.for_each(|_| self.count("hosts renamed"));
        for decision in &entry.decisions {
            match decision {
                Decision::Dispatch(_) => self.count("dispatches"),
                Decision::State { to, .. } => self.count(&format!("rollouts {to}")),
                Decision::Run(change) => {
                    let told = format!("{change:?}");
                    self.count(&format!("runs {}", told.split(' ').next().unwrap_or_default()));
                }
                Decision::Open { restores: true, .. } => self.count("last good releases restored"),
                Decision::Move(change) if matches!(change.cause, Cause::Replaced(_)) => {
                    self.count("soaks replaced")
                }
                Decision::Raise { alert, .. } => self.count(&format!("alerts {}", alert.kind())),
                Decision::Move(change) if change.cause == Cause::Outage => {
                    self.count("outages excused")
                }
                _ => {}
            }
        }
        if is_whole && self.rng.percent(10) {
            self.check_answers(entry.at);
        }
    }

    fn check_nothing_new(&self, when: &str, at: Timestamp) {
        let again = plan(&self.storage.state, &[], &self.storage.releases, at);
        let mut again = again.expect("no facts fold").decisions;
        // A task that is given again may have its result in a report from before the restore.
        again.retain(|it| {
            !(self.checker.model().tasks.may_be_given_again && matches!(it, Decision::Run(_)))
        });
        assert!(again.is_empty(), "{when} gives something new: {again:?}");
    }

    pub fn check_idle(&mut self) {
        for (index, reconciler) in self.reconcilers.iter().enumerate() {
            let Some(process) = reconciler.process.as_ref().filter(|it| it.leads(self.now)) else {
                continue;
            };
            let (state, at) = (process.machine.replica().state(), self.clock_of(index));
            if (millis(at) - self.now).abs() > 60 * SECOND || process.machine.now() < state.at() {
                continue;
            }
            // A deadline may wait for the shortest sleep.
            let is_idle = process.wake_at.is_some_and(|wake| wake > self.now + 4 * SECOND);
            if is_idle
                && self.now > process.waits_until
                && state.sequence() == self.storage.state.sequence()
            {
                self.check_nothing_new("a tick before the machine's own deadline", state.clock(at));
            }
        }
    }

    fn check_answers(&mut self, at: Timestamp) {
        let view = View::new(&self.storage.state, at);
        let mut codes = Vec::new();
        for host in view.hosts() {
            let detail = view.host(&host.name).expect("the host is listed");
            let why = detail.why;
            self.say(format_args!("    WHY {}: {}", why.code, why.reason));
            let is_put_off = why.reason.as_str().contains("next tick");
            assert!(!is_put_off, "after a tick, `why` says: {}", why.reason);
            if why.code == WhyCode::UpToDate {
                assert_eq!(host.closure, detail.target, "`why` says: {}", why.reason);
            }
            if why.code == WhyCode::Unobservable {
                assert!(why.reason.as_str().contains(OBSERVATION_ERROR), "{}", why.reason);
            }
            codes.push(why.code);
        }
        for alert in view.alerts() {
            assert_ne!(alert.message, alert.kind, "an alert has no words");
        }
        codes.into_iter().for_each(|code| self.count(&format!("why {code}")));
    }

    /// Some runs take the log and the state through their stored forms.
    pub fn check_refold(&mut self) {
        let (mut state, mut next_event) = (empty_state(), 1);
        for entry in &self.storage.log {
            let stored = self.bus.signs_reports.then(|| {
                let bytes = serde_json::to_vec(&**entry).expect("an entry is plain data");
                serde_json::from_slice(&bytes).expect("an entry reads back")
            });
            let applied =
                apply(&mut state, stored.as_ref().unwrap_or(&**entry), &self.storage.releases);
            let first_event = applied.expect("the log folds").first_event;
            if let Some(stored) = stored {
                assert_eq!(first_event, next_event, "events are numbered without a gap");
                next_event += events(&stored, first_event).len() as u64;
            }
        }
        if self.bus.signs_reports {
            state.check_snapshot().unwrap_or_else(|why| panic!("the snapshot differs: {why}"));
        }
        assert!(state == *self.storage.state, "the log folds to another state than the live one");
    }
}
