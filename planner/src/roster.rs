//! What a reconciler's intake asks of the state: who is listed, whose keys count, and how each
//! host is doing.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Digest, HostName, SshKey,
    access::Anomaly,
    log::{Fact, Presence},
    plan::Release,
    report::Health,
    time::Timestamp,
};

use crate::{
    State,
    state::{Applicant, Host},
};

/// A host of the release in force.
#[derive(Clone, Copy)]
pub struct ListedHost<'a> {
    state: &'a State,
    host: &'a Host,
}

impl<'a> ListedHost<'a> {
    pub fn name(self) -> &'a HostName {
        &self.host.name
    }

    /// `None` until a heartbeat comes, or is overdue.
    pub fn presence(self) -> Option<Presence> {
        self.host.presence
    }

    pub fn is_online(self) -> bool {
        self.host.is_online()
    }

    pub fn offline_since(self) -> Option<Timestamp> {
        self.host.is_offline().then_some(self.host.presence_since)
    }

    /// The time of its last report, if that says that its probes have failed.
    pub fn failed_at(self) -> Option<Timestamp> {
        matches!(self.host.health(), Health::Failed(_)).then_some(self.host.reported_at)
    }

    /// No intent that this log has given the host has a higher sequence.
    pub fn newest_intent(self) -> u64 {
        if self.host.intent > 0 { self.host.intent } else { self.state.intents }
    }

    pub fn has_reported(self) -> bool {
        self.host.report.is_some()
    }

    pub fn is_trusted(self) -> bool {
        self.host.is_trusted()
    }

    /// Whether a person has held it, or has said not to wait for it.
    pub fn is_set_aside(self) -> bool {
        self.host.absent || self.host.is_held()
    }

    pub fn anomaly_logged_at(self, anomaly: Anomaly) -> Option<Timestamp> {
        Some(self.state.access.sighting(&self.host.name, anomaly)?.at)
    }

    /// Whether a person or a rollout may be why it fails or is silent. A rollout that has moved
    /// since `recently` still counts.
    pub fn may_be_disrupted(self, recently: Timestamp) -> bool {
        let (host, rollout) = (self.host, self.host.channel.and_then(|it| self.state.acting(it)));
        host.has_slot()
            || host.is_tasked()
            || host.staged
            || host.failed_in.is_some()
            || self.is_set_aside()
            || host.optional
            || rollout.is_some_and(|rollout| {
                rollout.state.is_live()
                    || rollout.progress_at > recently
                    || rollout.ended_at.is_some_and(|ended_at| ended_at > recently)
            })
    }
}

impl State {
    pub fn roster(&self) -> impl Iterator<Item = ListedHost<'_>> {
        self.hosts.listed().map(|host| ListedHost { state: self, host })
    }

    pub fn listed(&self, name: &HostName) -> Option<ListedHost<'_>> {
        let host = self.hosts.get(name).filter(|host| host.channel.is_some())?;
        Some(ListedHost { state: self, host })
    }

    /// Whether a release has listed the host, and the one in force does not.
    pub fn was_removed(&self, name: &HostName) -> bool {
        self.hosts.get(name).is_some_and(|host| host.channel.is_none())
    }

    /// The sequence of the host's newest report in the log.
    pub fn last_report(&self, name: &HostName) -> u64 {
        self.hosts.get(name).map_or(0, Host::last_report)
    }

    /// Whether the log has ever begun a new epoch.
    pub fn was_restored(&self) -> bool {
        self.restored_at.is_some()
    }

    /// Why the bus takes no new connections, as far as the log knows.
    pub fn bus_limit(&self) -> Option<&nixfleet_proto::Text> {
        self.bus_limit.as_ref()
    }

    pub fn has_flights(&self) -> bool {
        self.hosts.iter().any(|host| host.in_flight)
    }

    /// No deadline of a host is judged before this.
    pub fn grace_until(&self) -> Timestamp {
        self.grace_until
    }

    pub fn has_seen_nonce(&self, nonce: &Digest) -> bool {
        self.nonces.contains_key(nonce)
    }

    /// The key that a host's reports must be signed with under `release`, or why none is believed.
    pub fn trusted_key(
        &self,
        release: Option<&Release>,
        host: &HostName,
    ) -> Result<SshKey, &'static str> {
        let release = release.filter(|release| release.hosts.contains_key(host));
        let release = release.ok_or("the fleet has no such host")?;
        let key = self.access.key(release, host).ok_or("the host is not enrolled")?;
        match () {
            () if release.hosts[host].revoked || self.is_revoked(release, &key) => {
                Err("the host is revoked")
            }
            () if self.access.suspended.contains_key(host) => Err("the host is suspended"),
            () => Ok(key),
        }
    }

    pub fn is_revoked(&self, release: &Release, key: &SshKey) -> bool {
        self.access.is_revoked(release, key)
    }

    /// Why a key cannot become a login, if it cannot.
    pub fn check_unused(&self, release: &Release, key: &SshKey) -> Result<(), String> {
        self.access.check_unused(release, key)
    }

    /// The host's unused token, with its expiry.
    pub fn invitation(&self, host: &HostName) -> Option<(SshKey, Timestamp)> {
        match *self.access.applicants.get(host)? {
            Applicant::Invited { token, expires_at } => Some((token, expires_at)),
            Applicant::Pending { .. } => None,
        }
    }

    /// The facts for a release that is new: each host that it renames, and then the release.
    pub fn facts_of(&self, release: &Release) -> Vec<Fact> {
        let hosts = &self.hosts;
        let key_of = |name| hosts.get(name)?.key.as_deref().copied();
        let listed = release.hosts.iter().filter_map(|(name, host)| Some((host.key?, name)));
        let moved: BTreeMap<_, _> =
            listed.filter(|(key, name)| key_of(name) != Some(*key)).collect();
        let new_name = |host: &Host| moved.get(host.key.as_deref()?).copied();
        // By the name that each machine has so far.
        let mut pending: BTreeMap<_, _> =
            hosts.iter().filter_map(|host| Some((&host.name, new_name(host)?))).collect();
        let (mut facts, mut given) = (Vec::new(), BTreeSet::new());
        while let Some((from, to)) = pending.pop_first() {
            if from != to && given.insert(to) {
                // The machine that had the new name is left with the old one.
                if let Some(next) = pending.remove(to) {
                    pending.insert(from, next);
                }
                facts.push(Fact::Renamed { from: from.clone(), to: to.clone() });
            }
        }
        facts.push(Fact::Release(release.digest));
        facts
    }
}
