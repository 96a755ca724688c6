//! The reports that the bus has yet to store.

use nixfleet_proto::report::{Report, Stage};

/// A report is the host's whole condition, so an older one only adds history.
const CAPACITY: usize = 16;

/// Oldest first.
#[derive(Debug)]
pub struct Outbox(pub Vec<Report>);

impl Outbox {
    pub fn push(&mut self, report: Report) {
        // Drop stale reports that accept an order or confirm a switch: they must not come late.
        let promises = |report: &Report| {
            let stage = report.work.as_ref().map(|work| &work.stage);
            matches!(stage, Some(Stage::Accepted | Stage::Soaking { .. }))
        };
        self.0.retain(|older| !promises(older));
        self.0.push(report);
        self.keep_newest(CAPACITY);
    }

    pub fn keep_newest(&mut self, count: usize) {
        self.0.drain(..self.0.len().saturating_sub(count));
    }

    pub fn forget_up_to(&mut self, sequence: u64) {
        self.0.retain(|report| report.sequence > sequence);
    }
}
