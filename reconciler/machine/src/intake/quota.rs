//! Bounds what each host can add to the log, with a token bucket for each host.
//!
//! All times are uptimes, so a step of the wall clock neither fills nor empties a bucket.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use nixfleet_planner::State;
use nixfleet_proto::{
    Attempt, HostName,
    log::{Decision, Fact, OrderKind},
};

const CAPACITY_BYTES: u64 = 2 << 20;
const REFILL_BYTES_PER_SECOND: u64 = 512;
/// A message counts as at least this much, for the decisions that follow from it.
const LEAST_BYTES: u64 = 4096;
/// More than a download, a switch, a reboot and a soak call for.
const FREE_REPORTS_PER_ORDER: u32 = 32;

#[derive(Clone, Default)]
pub(super) struct ReportQuota {
    /// Each bucket is kept as the time at which it is full again.
    full_at: BTreeMap<HostName, Duration>,
}

/// The reports that orders call for. A host can have itself dispatched again and again, so it gets
/// these once for each attempt of a rollout, and once for that attempt's revert.
#[derive(Default)]
pub(super) struct FreeReports(BTreeMap<HostName, ((Attempt, bool), u32)>);

impl FreeReports {
    pub fn grant(&mut self, decision: &Decision) {
        let (hosts, rollout, reverts) = match decision {
            Decision::Dispatch(it) => (
                std::slice::from_ref(&it.host),
                &it.rollout,
                matches!(it.order, OrderKind::Revert { .. }),
            ),
            Decision::Download { rollout, hosts, .. } => (&hosts[..], rollout, false),
            _ => return,
        };
        for host in hosts {
            let order = (rollout.clone(), reverts);
            if self.0.get(host).is_none_or(|(last, _)| *last != order) {
                self.0.insert(host.clone(), (order, FREE_REPORTS_PER_ORDER));
            }
        }
    }

    pub fn left(&self, host: &HostName) -> u32 {
        self.0.get(host).map_or(0, |(_, left)| *left)
    }

    /// The log holds a report of the host.
    pub fn spend(&mut self, host: &HostName) {
        if let Some((_, left)) = self.0.get_mut(host) {
            *left = left.saturating_sub(1);
        }
    }
}

impl ReportQuota {
    pub fn forget_refilled(&mut self, now: Duration) {
        self.full_at.retain(|_, full_at| *full_at > now);
    }

    /// Takes the tokens for a message of this size, if the host's bucket holds them.
    pub fn take(&mut self, host: &HostName, bytes: usize, now: Duration) -> bool {
        let full_at =
            self.full_at.get(host).map_or(now, |at| now.max(*at)) + refill_time(bytes as u64);
        let has_tokens = full_at <= now + refill_time(CAPACITY_BYTES);
        if has_tokens {
            self.full_at.insert(host.clone(), full_at);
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
            if let Some(full_at) =
                self.full_at.get_mut(&report.host).filter(|_| told.len() > before)
            {
                let bytes = serde_json::to_vec(report).map_or(0, |json| json.len());
                *full_at = full_at.saturating_sub(refill_time(bytes as u64));
            }
        }
    }
}

fn refill_time(bytes: u64) -> Duration {
    Duration::from_secs(bytes.max(LEAST_BYTES) / REFILL_BYTES_PER_SECOND)
}
