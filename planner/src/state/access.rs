//! Whose keys count: what enrolments, revocations and anomalies add to the fleet file.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    HostName, SshKey, Text,
    access::{Anomaly, Logins, Progress, Standing},
    plan::Release,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Host, State};

/// Its serde form is part of a snapshot.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    /// Grows whenever [`State::logins`] may have changed for the same release.
    pub revision: u64,
    /// Of listed hosts that have no key in the fleet file.
    pub approved: BTreeMap<HostName, SshKey>,
    pub applicants: BTreeMap<HostName, Applicant>,
    /// For ever.
    pub revoked: BTreeSet<SshKey>,
    pub anomalies: BTreeMap<HostName, BTreeMap<Anomaly, Sighting>>,
    /// With the anomalies that led to it.
    pub suspended: BTreeMap<HostName, Vec<Anomaly>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Applicant {
    Invited { token: SshKey, expires_at: Timestamp },
    Pending { key: SshKey },
}

impl Applicant {
    pub fn login(self) -> SshKey {
        match self {
            Self::Invited { token: key, .. } | Self::Pending { key } => key,
        }
    }
}

/// The last time that an anomaly was logged.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    pub at: Timestamp,
    pub detail: Text,
}

impl Access {
    /// The key of a host that `release` lists, revoked or not. The fleet file's comes first.
    pub fn key(&self, release: &Release, host: &HostName) -> Option<SshKey> {
        release.hosts.get(host)?.key.or_else(|| self.approved.get(host).copied())
    }

    pub fn is_revoked(&self, release: &Release, key: &SshKey) -> bool {
        self.revoked.contains(key) || release.security.revoked_keys.contains(key)
    }

    pub fn pending_key(&self, host: &HostName) -> Option<SshKey> {
        match self.applicants.get(host)? {
            Applicant::Pending { key } => Some(*key),
            Applicant::Invited { .. } => None,
        }
    }

    pub fn sighting(&self, host: &HostName, anomaly: Anomaly) -> Option<&Sighting> {
        self.anomalies.get(host)?.get(&anomaly)
    }

    /// Why a key cannot become a login, if it cannot. A key is one login and no more.
    pub fn check_unused(&self, release: &Release, key: &SshKey) -> Result<(), String> {
        let mut taken = (release.hosts.values().filter_map(|host| host.key))
            .chain(release.operators.values().map(|operator| operator.pubkey))
            .chain(self.approved.values().copied())
            .chain(self.applicants.values().map(|applicant| applicant.login()));
        let fault = match () {
            () if self.is_revoked(release, key) => "was revoked, and can never enrol again",
            () if taken.any(|other| other == *key) => "is in use in this fleet already",
            () => return Ok(()),
        };
        Err(format!("key {} {fault}; make a new one", key.fingerprint()))
    }
}

impl State {
    /// Who may log in under `release`: the one in force, or a newer one that was too old to use.
    pub fn logins(&self, release: &Release) -> Logins {
        let (access, mut logins) = (&self.access, Logins::of(release));
        let may_enrol = |name: &HostName| {
            release.hosts.get(name).is_some_and(|host| host.key.is_none() && !host.revoked)
        };
        let approved = access.approved.iter().filter(|(name, _)| may_enrol(name));
        logins.hosts.extend(approved.map(|(name, key)| (name.clone(), *key)));
        logins.hosts.retain(|name, _| !access.suspended.contains_key(name));
        let applicants = access.applicants.iter().filter(|(name, _)| may_enrol(name));
        logins.applicants.extend(applicants.map(|(name, it)| (name.clone(), it.login())));
        logins.remove(&access.revoked);
        logins.remove(&release.security.revoked_keys);
        logins
    }

    /// Changes whenever [`State::logins`] may have, for the same release.
    pub fn logins_revision(&self) -> u64 {
        self.access.revision
    }

    /// The keys of the hosts that enrolled, revoked or not.
    pub fn enrolled_keys(&self) -> &BTreeMap<HostName, SshKey> {
        &self.access.approved
    }

    /// How far `key` has come in enrolling as `host`; `None` if the log knows nothing of that.
    pub fn enrolment(&self, host: &HostName, key: &SshKey) -> Option<Progress> {
        let is_trusted = self.hosts.get(host).is_some_and(Host::is_trusted);
        match self.access.pending_key(host) {
            Some(pending) => (pending == *key).then_some(Progress::PendingApproval),
            None => (is_trusted && self.key_of(host) == Some(*key)).then_some(Progress::Approved),
        }
    }

    pub(crate) fn key_of(&self, host: &HostName) -> Option<SshKey> {
        self.access.key(self.release.as_ref()?, host)
    }

    /// Whether two machines use the host's key, so that its reports may be of either.
    pub(crate) fn shares_key(&self, host: &Host) -> bool {
        self.access.sighting(&host.name, Anomaly::SharedKey).is_some()
    }

    pub(crate) fn standing(&self, host: &Host) -> Standing {
        match self.access.applicants.get(&host.name) {
            Some(Applicant::Invited { .. }) => Standing::Invited,
            Some(Applicant::Pending { .. }) => Standing::PendingApproval,
            None if host.revoked => Standing::Revoked,
            None if host.suspended => Standing::Suspended,
            None if host.enrolled => Standing::Enrolled,
            None => Standing::NotEnrolled,
        }
    }
}

impl Host {
    /// Whether it is listed, and let in.
    pub fn is_trusted(&self) -> bool {
        self.enrolled && !self.revoked && !self.suspended
    }
}
