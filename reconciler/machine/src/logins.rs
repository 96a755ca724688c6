//! Who may log in to the bus: what is wanted, and what the bus is known to have.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use nixfleet_planner::State;
use nixfleet_proto::{
    Digest, SshKey, Text,
    access::{Logins, Sender},
    command::Action,
    plan::{Release, Role},
    time::{Timestamp, seconds_between},
    view::AlertView,
};

use crate::World;

const BAN: Duration = Duration::from_secs(600);
/// The rest of a flood may still be arriving, so a login is not banned again for this long.
const GRACE_AFTER_UNBAN: Duration = Duration::from_secs(30);

/// Longer than the two reloads of a fleet of 10,000 hosts.
const LAG_ALERT_SECONDS: i64 = 10;
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(15);

/// The newest verified release, whether it is in force or `refused`, says who may log in.
fn newest<'a>(state: &'a State, refused: Option<&'a Arc<Release>>) -> Option<&'a Arc<Release>> {
    refused.into_iter().chain(state.release()).max_by_key(|it| it.signed_at)
}

/// Whether the key may read the fleet, whatever the bus's accounts say. Before the first release
/// there is nothing to read but why there is none.
pub fn may_query(state: &State, status: &LoginStatus, key: &SshKey) -> bool {
    newest(state, status.refused.as_ref()).is_none_or(|release| {
        let mut operators = release.operators.values();
        operators.any(|it| it.pubkey == *key && it.has(Role::Viewer))
            && !state.is_revoked(release, key)
    })
}

/// How far the bus's logins have followed the log.
#[derive(Debug, Clone, Default)]
pub struct LoginStatus {
    /// The bus has the logins that follow from the log up to this entry.
    pub sequence: u64,
    /// Why the last try to give it newer ones failed.
    pub failure: Option<Text>,
    lags_since: Option<Timestamp>,
    refused: Option<Arc<Release>>,
}

impl LoginStatus {
    pub fn is_reloading(&self) -> bool {
        self.lags_since.is_some() && self.failure.is_none()
    }

    pub fn cause(&self) -> &str {
        self.failure.as_ref().map_or("its reload has yet to end", Text::as_str)
    }

    pub fn alert(&self, now: Timestamp) -> Option<AlertView> {
        let is_due =
            |since: &_| self.failure.is_some() || seconds_between(*since, now) >= LAG_ALERT_SECONDS;
        let message = format!(
            "The bus has old logins, so new keys cannot log in and removed ones still can: {}.",
            self.cause()
        );
        Some(AlertView::local("logins-outdated", self.lags_since.filter(is_due)?, message))
    }
}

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
    /// The one that the driver is working on.
    requested: Option<Revision>,
    applied: Option<Revision>,
    /// The one that failed last, how often in a row, and the uptime of the next try.
    failed: Option<(Revision, u32, Duration)>,
    pub status: LoginStatus,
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

    /// When a ban ends, or logins that failed are tried again.
    pub fn next_deadline(&self) -> Option<Duration> {
        let retry = self.failed.filter(|_| self.requested.is_none()).map(|(.., at)| at);
        self.bans.values().filter(|ban| !ban.is_lifted).map(|ban| ban.until).chain(retry).min()
    }

    /// The logins to give the bus now, if any.
    pub fn wanted(
        &mut self,
        state: &State,
        refused: Option<&Arc<Release>>,
        world: World,
    ) -> Option<Logins> {
        let uptime = world.uptime;
        self.status.refused = refused.cloned();
        self.bans.retain(|_, ban| {
            self.ban_changes += u64::from(!ban.is_lifted && ban.until <= uptime);
            uptime < ban.until
        });
        let newest = newest(state, refused)?;
        let wanted = Revision {
            release: newest.digest,
            log: state.logins_revision(),
            bans: self.ban_changes,
        };
        if self.applied == Some(wanted) {
            (self.status.sequence, self.status.lags_since) = (state.sequence(), None);
            return None;
        }
        self.status.lags_since.get_or_insert(world.wall);
        if self.requested.is_some()
            || self.failed.is_some_and(|(failed, _, at)| failed == wanted && uptime < at)
        {
            return None;
        }
        // A try that fails may have done part of its work.
        (self.requested, self.applied) = (Some(wanted), None);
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
        (self.applied, self.failed, self.status.failure) = (self.requested.take(), None, None);
    }

    pub fn note_failed(&mut self, cause: Text, uptime: Duration) {
        let failures = self.failed.map_or(0, |(_, failures, _)| failures) + 1;
        let at = uptime + (Duration::from_secs(1) * failures).min(LONGEST_RETRY_PAUSE);
        self.failed = self.requested.take().map(|revision| (revision, failures, at));
        self.status.failure = Some(cause);
    }

    pub fn note_overwritten(&mut self) {
        self.applied = None;
    }
}
