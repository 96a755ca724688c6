//! At most `maxDownloads` hosts of a rollout download at once, ahead of their turn or in it.

use nixfleet_proto::{
    log::{Step, Wait},
    time::Timestamp,
};

use crate::{
    State,
    state::{Download, MemberRef, Rollout},
};

/// How many more downloads may start; `None` means no limit.
pub struct Downloads(Option<u32>);

impl Downloads {
    pub fn count(state: &State, rollout: &Rollout, now: Timestamp) -> Self {
        Self(rollout.policy().max_downloads.map(|limit| {
            let busy = state.members(rollout).filter(|member| is_downloading(*member, now)).count();
            limit.saturating_sub(busy as u32)
        }))
    }

    pub fn check(&self, member: MemberRef, now: Timestamp) -> Result<(), Wait> {
        if self.0 == Some(0) && needs_room(member, now) { Err(Wait::DownloadSlot) } else { Ok(()) }
    }

    /// Counts a host that is about to be dispatched, or told to download.
    pub fn take(&mut self, member: MemberRef, now: Timestamp) {
        if let Some(room) = &mut self.0 {
            *room -= u32::from(needs_room(member, now));
        }
    }
}

fn needs_room(member: MemberRef, now: Timestamp) -> bool {
    !has_target(member) && !is_downloading(member, now)
}

pub fn has_target(member: MemberRef) -> bool {
    member.runs_target()
        || member.status.step == Step::Deferred
        || ahead(member).is_some_and(|download| download.fetched == Some(true))
}

/// The download ahead that this rollout asked of the host.
pub fn ahead(member: MemberRef<'_>) -> Option<&Download> {
    member.host.download.as_ref().filter(|download| download.rollout == member.rollout.key)
}

pub fn is_downloading(member: MemberRef, now: Timestamp) -> bool {
    let is_asked = match member.status.step {
        Step::Dispatched { .. } | Step::Downloading { .. } => true,
        Step::Pending => {
            let running =
                |download: &Download| download.fetched.is_none() && now < download.deadline;
            member.host.download.as_ref().is_some_and(running) && !member.host.is_offline()
        }
        _ => false,
    };
    is_asked && !has_target(member)
}
