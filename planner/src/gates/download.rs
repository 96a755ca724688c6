//! At most `maxDownloads` hosts of a rollout download at once, ahead of their turn or in it.

use nixfleet_proto::{
    log::{Step, Wait},
    time::Timestamp,
};

use crate::{
    State,
    state::{Download, Rollout, Seat},
};

/// The room for more downloads.
pub struct Downloads(Option<u32>);

impl Downloads {
    pub fn count(state: &State, rollout: &Rollout, now: Timestamp) -> Self {
        Self(rollout.policy().max_downloads.map(|limit| {
            let busy = state.seats(rollout).filter(|seat| is_downloading(*seat, now)).count();
            limit.saturating_sub(busy as u32)
        }))
    }

    pub fn check(&self, seat: Seat, now: Timestamp) -> Result<(), Wait> {
        if self.0 == Some(0) && needs_room(seat, now) { Err(Wait::DownloadSlot) } else { Ok(()) }
    }

    /// Counts a host that is about to be dispatched, or told to download.
    pub fn take(&mut self, seat: Seat, now: Timestamp) {
        if let Some(room) = &mut self.0 {
            *room -= u32::from(needs_room(seat, now));
        }
    }
}

fn needs_room(seat: Seat, now: Timestamp) -> bool {
    !has_target(seat) && !is_downloading(seat, now)
}

pub fn has_target(seat: Seat) -> bool {
    seat.runs_target()
        || seat.member.step == Step::Deferred
        || ahead(seat).is_some_and(|download| download.fetched == Some(true))
}

/// The download ahead that this rollout asked of the host.
pub fn ahead(seat: Seat<'_>) -> Option<&Download> {
    seat.host.download.as_ref().filter(|download| download.rollout == seat.rollout.key)
}

pub fn is_downloading(seat: Seat, now: Timestamp) -> bool {
    let is_asked = match seat.member.step {
        Step::Dispatched { .. } | Step::Downloading { .. } => true,
        Step::Pending => {
            let running =
                |download: &Download| download.fetched.is_none() && now < download.deadline;
            seat.host.download.as_ref().is_some_and(running) && !seat.host.is_offline()
        }
        _ => false,
    };
    is_asked && !has_target(seat)
}
