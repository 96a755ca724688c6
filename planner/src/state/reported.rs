//! A host's last report, with inline copies of the fields that every tick reads.
//!
//! Reports are scattered over the heap, so reading each would dominate a large fleet's tick.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    ops::Deref,
    sync::Arc,
};

use nixfleet_proto::{
    Closure,
    report::{Health, Report},
};
use serde::{Deserialize, Serialize};

/// A short hash of a closure, to rule out a match quickly. It is never stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClosureHash(u16);

impl ClosureHash {
    pub fn of(closure: Option<&Closure>) -> Self {
        let mut hasher = DefaultHasher::new();
        closure.hash(&mut hasher);
        Self(hasher.finish() as u16)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "Arc<Report>", into = "Arc<Report>")]
pub struct Reported {
    report: Arc<Report>,
    running: ClosureHash,
    held: bool,
    is_passing: bool,
    is_unobservable: bool,
}

impl Reported {
    pub fn is_held(&self) -> bool {
        self.held
    }

    pub fn is_unobservable(&self) -> bool {
        self.is_unobservable
    }

    pub fn health(&self) -> &Health {
        if self.is_passing { &Health::Passing } else { &self.report.health }
    }

    pub fn may_run(&self, closure: ClosureHash) -> bool {
        self.running == closure
    }
}

impl From<Arc<Report>> for Reported {
    fn from(report: Arc<Report>) -> Self {
        Self {
            running: ClosureHash::of(report.running.as_ref()),
            held: report.held,
            is_unobservable: report.observation_error.is_some(),
            is_passing: report.health == Health::Passing,
            report,
        }
    }
}

impl From<Reported> for Arc<Report> {
    fn from(reported: Reported) -> Self {
        reported.report
    }
}

impl Deref for Reported {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.report
    }
}
