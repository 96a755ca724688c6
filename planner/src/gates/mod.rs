//! The reasons for a host to wait, a file for each.
//!
//! [`Gates::check`] alone decides whether a host gets its target: for a first dispatch, a retry,
//! a catch-up, a reboot and a corrected drift alike. `why` asks the same function.

pub mod approval;
pub mod availability;
mod backoff;
pub mod budget;
pub mod bystander;
pub mod capability;
pub mod census;
pub mod channel_edge;
pub mod compliance;
pub mod download;
pub mod edge;
mod fleet;
pub mod freshness;
pub mod quarantine;
pub mod replacement;
pub mod revert;
mod task;
pub mod wave;
pub mod way_back;
mod window;

use nixfleet_proto::{
    log::{OrderKind, Step, Wait},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};

use self::{budget::BudgetUsage, download::Downloads, edge::Downstream, window::Windows};
use crate::{
    State,
    state::{MemberRef, Rollout},
};

/// How long a host has to accept an order. Half remains even at the largest tolerated clock skew.
const ACCEPT_SECONDS: i64 = 2 * CLOCK_TOLERANCE_SECONDS;

/// What the gates of one rollout work out once for all its hosts.
pub struct Gates {
    now: Timestamp,
    stranded: Downstream,
    pub windows: Windows,
    pub downloads: Downloads,
}

impl Gates {
    pub fn new(state: &State, rollout: &Rollout, now: Timestamp) -> Self {
        Self {
            now,
            stranded: Downstream::of_failures(state, rollout),
            windows: Windows::new(rollout),
            downloads: Downloads::count(state, rollout, now),
        }
    }

    /// Whether the member of a serving rollout is one that [`Gates::check`] has to judge.
    pub fn is_due(&self, state: &State, member: MemberRef) -> bool {
        let wanted = match member.status.step {
            Step::Pending => true,
            Step::Deferred => reboot_due_at(member).is_some_and(|due| due <= self.now),
            _ => false,
        };
        wanted && member.rollout.is_delivering() && state.covers(member)
    }

    /// The order to give now, or the first reason not to.
    pub fn check(
        &self,
        state: &State,
        usage: &BudgetUsage,
        member: MemberRef,
    ) -> Result<OrderKind, Wait> {
        freshness::check(member, self.now)?;
        // An unhealthy host that the release leaves alone is skipped, even if quarantined.
        quarantine::check(member)
            .or_else(|wait| bystander::is_bystander(state, member).then_some(()).ok_or(wait))?;
        availability::check(state, member)?;
        bystander::check(state, member)?;
        self.stranded.check(state, member)?;
        fleet::check(state).and(fleet::check_bus(state))?;
        availability::check_readiness(member)?;
        capability::check(member)?;
        wave::check(member)?;
        approval::check(member)?;
        let closes = self.windows.check(member, self.now)?;
        edge::check(state, member)?;
        backoff::check(member, self.now)?;
        task::check(member.host)?;
        usage.check(state, member.id)?;
        self.downloads.check(member, self.now)?;

        let start_by = after(self.now, ACCEPT_SECONDS).min(member.rollout.signing.fresh_until);
        let start_by = closes.map_or(start_by, |closes| start_by.min(closes));
        Ok(OrderKind::Activate { start_by, reboot_by: closes })
    }

    pub fn skips(&self, state: &State, member: MemberRef) -> bool {
        wave::skips(state, member, &self.stranded)
    }

    /// When a wait ends by the clock alone.
    pub fn ends_at(member: MemberRef, wait: &Wait) -> Option<Timestamp> {
        match wait {
            Wait::Window { opens } => *opens,
            Wait::Backoff => member.status.backoff.as_ref().map(|backoff| backoff.until),
            _ => None,
        }
    }
}

/// A Deferred host that may reboot by itself is dispatched again: after a while if its reboot did
/// not happen, and otherwise for its next window.
pub fn reboot_due_at(member: MemberRef) -> Option<Timestamp> {
    if member.status.step != Step::Deferred || !member.reboots_itself() {
        return None;
    }
    match (&member.status.backoff, member.host.order_of(member.rollout.key)?.kind) {
        (Some(backoff), _) => Some(backoff.until),
        (None, OrderKind::Activate { reboot_by, .. }) => reboot_by,
        (None, OrderKind::Revert { .. }) => None,
    }
}
