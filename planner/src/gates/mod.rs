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

use self::{budget::Ledger, download::Downloads, edge::Downstream, window::Windows};
use crate::{
    State,
    state::{Rollout, Seat},
};

/// How long a host has to accept. A clock that is off by all that is tolerated leaves it half.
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
    pub fn is_due(&self, state: &State, seat: Seat) -> bool {
        let wanted = match seat.member.step {
            Step::Pending => true,
            Step::Deferred => reboot_due_at(seat).is_some_and(|due| due <= self.now),
            _ => false,
        };
        wanted && seat.rollout.is_delivering() && state.covers(seat)
    }

    /// The order to give now, or the first reason not to.
    pub fn check(&self, state: &State, ledger: &Ledger, seat: Seat) -> Result<OrderKind, Wait> {
        freshness::check(seat, self.now)?;
        // The closure that a host is sick on may be quarantined from an earlier rollout.
        quarantine::check(seat)
            .or_else(|wait| bystander::is_one(state, seat).then_some(()).ok_or(wait))?;
        availability::check(state, seat)?;
        bystander::check(state, seat)?;
        self.stranded.check(state, seat)?;
        census::check(state)?;
        availability::check_readiness(seat)?;
        capability::check(seat)?;
        wave::check(seat)?;
        approval::check(seat)?;
        let closes = self.windows.check(seat, self.now)?;
        edge::check(state, seat)?;
        backoff::check(seat, self.now)?;
        task::check(seat.host)?;
        ledger.check(state, seat.id)?;
        self.downloads.check(seat, self.now)?;

        let start_by = after(self.now, ACCEPT_SECONDS).min(seat.rollout.signing.fresh_until);
        let start_by = closes.map_or(start_by, |closes| start_by.min(closes));
        Ok(OrderKind::Activate { start_by, reboot_by: closes })
    }

    pub fn skips(&self, state: &State, seat: Seat) -> bool {
        wave::skips(state, seat, &self.stranded)
    }

    /// When a wait ends by the clock alone.
    pub fn ends_at(seat: Seat, wait: &Wait) -> Option<Timestamp> {
        match wait {
            Wait::Window { opens } => *opens,
            Wait::Backoff => seat.member.backoff.as_ref().map(|backoff| backoff.until),
            _ => None,
        }
    }
}

/// A Deferred host that may reboot by itself is dispatched again: after a while if its reboot did
/// not happen, and otherwise for its next window.
pub fn reboot_due_at(seat: Seat) -> Option<Timestamp> {
    if seat.member.step != Step::Deferred || !seat.reboots_itself() {
        return None;
    }
    match (&seat.member.backoff, seat.host.order_of(seat.rollout.key)?.kind) {
        (Some(backoff), _) => Some(backoff.until),
        (None, OrderKind::Activate { reboot_by, .. }) => reboot_by,
        (None, OrderKind::Revert { .. }) => None,
    }
}
