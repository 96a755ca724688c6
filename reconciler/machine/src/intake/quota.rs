//! Bounds what each host can add to the log, with a token bucket for each host.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_planner::State;
use nixfleet_proto::{
    HostName,
    log::Fact,
    time::{Timestamp, after},
};

const CAPACITY_BYTES: i64 = 2 << 20;
const REFILL_BYTES_PER_SECOND: i64 = 512;
/// A message counts as at least this much, for the decisions that follow from it.
const LEAST_BYTES: i64 = 4096;

/// Each bucket is kept as the time at which it is full again.
#[derive(Clone, Default)]
pub(super) struct ReportQuota(BTreeMap<HostName, Timestamp>);

impl ReportQuota {
    pub fn forget_refilled(&mut self, now: Timestamp) {
        self.0.retain(|_, full_at| *full_at > now);
    }

    /// Takes the tokens for a message of this size, if the host's bucket holds them.
    pub fn take(&mut self, host: &HostName, bytes: usize, now: Timestamp) -> bool {
        let full_at = after(self.0.get(host).map_or(now, |at| now.max(*at)), refill_seconds(bytes));
        let has_tokens = full_at <= after(now, CAPACITY_BYTES / REFILL_BYTES_PER_SECOND);
        if has_tokens {
            self.0.insert(host.clone(), full_at);
        }
        has_tokens
    }

    /// Gives back the tokens of each report that tells a step of a task. The log asked for those,
    /// so a host may run jobs as fast as it is given them.
    pub fn refund_task_news(&mut self, state: &State, facts: &[Fact]) {
        let mut told = BTreeSet::new();
        for fact in facts {
            let Fact::Report(report) = fact else { continue };
            let before = told.len();
            told.extend(state.task_news(report).into_iter().map(|step| (&report.host, step)));
            if let Some(full_at) = self.0.get_mut(&report.host).filter(|_| told.len() > before) {
                let bytes = serde_json::to_vec(report).map_or(0, |json| json.len());
                *full_at = after(*full_at, -refill_seconds(bytes));
            }
        }
    }
}

fn refill_seconds(bytes: usize) -> i64 {
    i64::try_from(bytes).unwrap_or(i64::MAX).max(LEAST_BYTES) / REFILL_BYTES_PER_SECOND
}
