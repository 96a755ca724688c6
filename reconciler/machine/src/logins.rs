//! Who may log in to the bus: what is wanted, and what the bus is known to have.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use nixfleet_planner::State;
use nixfleet_proto::{
    Digest,
    access::{Logins, Sender},
    command::Action,
    plan::Release,
};

const BAN: Duration = Duration::from_secs(600);
/// The rest of a flood may still be arriving, so a login is not banned again for this long.
const GRACE_AFTER_UNBAN: Duration = Duration::from_secs(30);

/// All that a set of logins follows from.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Revision {
    release: Digest,
    log: u64,
    bans: u64,
}

struct Ban {
    is_lifted: bool,
    /// An uptime.
    until: Duration,
}

#[derive(Default)]
pub(crate) struct LoginPolicy {
    bans: BTreeMap<Sender, Ban>,
    ban_changes: u64,
    requested: Option<Revision>,
    applied: Option<Revision>,
}

impl LoginPolicy {
    /// Says whether the ban is new.
    pub fn ban(&mut self, sender: &Sender, uptime: Duration) -> bool {
        let is_new = self.bans.get(sender).is_none_or(|ban| ban.until <= uptime);
        if is_new {
            self.bans.insert(sender.clone(), Ban { is_lifted: false, until: uptime + BAN });
            self.ban_changes += 1;
        }
        is_new
    }

    /// `host clear` unbans a host, and `host token` unbans whoever asks to be that host.
    pub fn obey(&mut self, action: &Action, uptime: Duration) {
        let sender = match action {
            Action::Clear(host) => Sender::Host(host.clone()),
            Action::Invite { host, .. } => Sender::Applicant(host.clone()),
            _ => return,
        };
        if let Some(ban) = self.bans.get_mut(&sender).filter(|ban| !ban.is_lifted) {
            *ban = Ban { is_lifted: true, until: uptime + GRACE_AFTER_UNBAN };
            self.ban_changes += 1;
        }
    }

    pub fn next_unban(&self) -> Option<Duration> {
        self.bans.values().filter(|ban| !ban.is_lifted).map(|ban| ban.until).min()
    }

    /// The logins of the newest verified release, in force or not, unless the bus has those.
    pub fn wanted(
        &mut self,
        state: &State,
        refused: Option<&Arc<Release>>,
        uptime: Duration,
    ) -> Option<Logins> {
        self.bans.retain(|_, ban| {
            self.ban_changes += u64::from(!ban.is_lifted && ban.until <= uptime);
            uptime < ban.until
        });
        let newest = refused.into_iter().chain(state.release()).max_by_key(|it| it.signed_at)?;
        let (release, log, bans) = (newest.digest, state.logins_revision(), self.ban_changes);
        self.requested = Some(Revision { release, log, bans });
        if self.requested == self.applied {
            return None;
        }
        let mut logins = state.logins(newest);
        // By key, as one key may be both a host and an operator.
        let banned = self.bans.iter().filter(|(_, ban)| !ban.is_lifted);
        let keys = banned.filter_map(|(sender, _)| match sender {
            Sender::Host(host) => logins.hosts.get(host),
            Sender::Applicant(host) => logins.applicants.get(host),
            Sender::Operator(key) => Some(key),
        });
        logins.remove(&keys.copied().collect());
        Some(logins)
    }

    pub fn note_applied(&mut self) {
        self.applied = self.requested;
    }

    pub fn note_overwritten(&mut self) {
        self.applied = None;
    }
}
