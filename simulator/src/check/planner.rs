//! The planner's promises about itself: planning again adds nothing, the log folds to the live
//! state, and `why` always has an answer.

use nixfleet_planner::{View, apply, events, plan};
use nixfleet_proto::{
    log::{Cause, Decision, Entry, Fact},
    view::WhyCode,
};

use crate::{control::empty_state, host::OBSERVATION_ERROR, world::World};

impl World {
    pub fn check_entry(&mut self, entry: &Entry) {
        self.checker.entry(entry, &self.control.releases, &self.hosts);
        self.check_nothing_new("planning twice");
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
        if self.dice.percent(10) {
            self.check_answers();
        }
    }

    fn check_nothing_new(&self, when: &str) {
        let again = plan(&self.control.state, &[], &self.control.releases, self.wall());
        let again = again.expect("no facts fold").decisions;
        assert!(again.is_empty(), "{when} gives something new: {again:?}");
    }

    pub fn check_idle(&mut self) {
        if self.control.wake.is_none_or(|wake| self.now < wake) {
            self.check_nothing_new("a tick before the planner's own deadline");
        }
    }

    fn check_answers(&mut self) {
        let view = View::new(&self.control.state, self.wall());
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
        for entry in &self.control.log {
            let stored = self.bus.signs_reports.then(|| {
                let bytes = serde_json::to_vec(entry).expect("an entry is plain data");
                serde_json::from_slice(&bytes).expect("an entry reads back")
            });
            let applied =
                apply(&mut state, stored.as_ref().unwrap_or(entry), &self.control.releases);
            let first_event = applied.expect("the log folds").first_event;
            if let Some(stored) = stored {
                assert_eq!(first_event, next_event, "events are numbered without a gap");
                next_event += events(&stored, first_event).len() as u64;
            }
        }
        if self.bus.signs_reports {
            state.check_snapshot().unwrap_or_else(|why| panic!("the snapshot differs: {why}"));
        }
        assert!(state == self.control.state, "the log folds to another state than the live one");
    }
}
