//! Folds enrolments, revocations and anomalies.

use std::{collections::BTreeSet, sync::Arc};

use nixfleet_proto::{
    HostName, SshKey, Text,
    access::{Anomaly, Application},
    log::AccessChange,
    plan::Release,
};

use super::{Fold, FoldError};
use crate::state::{Access, Applicant, Host, HostId, Sighting};

impl Fold<'_> {
    /// Updates keys and revocations for the release that has just replaced `earlier`.
    pub(super) fn adopt_keys(&mut self, earlier: Option<&Release>, release: &Release) {
        let before = self.state.access.clone();
        let key_before = |name: &HostName| before.key(earlier?, name);
        let access = Arc::make_mut(&mut self.state.access);

        // A revocation by name applies to the key that the host had then, not to a later key.
        let is_new = |name: &&HostName| {
            earlier.is_none_or(|earlier| !earlier.security.revoked_hosts.contains(*name))
        };
        for name in release.security.revoked_hosts.iter().filter(is_new) {
            access.revoked.extend(key_before(name).or_else(|| before.key(release, name)));
            access.revoked.extend(before.pending_key(name));
        }
        access.revoked.extend(&release.security.revoked_keys);

        if !(access.approved.is_empty() && access.applicants.is_empty()) {
            let declared: BTreeSet<_> = (release.hosts.values().filter_map(|host| host.key))
                .chain(release.operators.values().map(|operator| operator.pubkey))
                .collect();
            let stays = |name: &HostName, key: &SshKey| {
                release.hosts.get(name).is_some_and(|host| host.key.is_none())
                    && !declared.contains(key)
            };
            access.approved.retain(|name, key| stays(name, key));
            access.applicants.retain(|name, applicant| {
                stays(name, &applicant.login())
                    && !release.hosts[name].revoked
                    && !access.revoked.contains(&applicant.login())
            });
        }
        for id in self.state.hosts.ids() {
            self.settle(id);
        }
    }

    pub(super) fn application(&mut self, application: &Application) -> Result<(), FoldError> {
        let Application { host, key, .. } = application;
        self.host(host)?;
        self.logins().applicants.insert(host.clone(), Applicant::Pending { key: *key });
        Ok(())
    }

    pub(super) fn anomaly(&mut self, host: HostId, anomaly: Anomaly, detail: &Text) {
        if !self.state.hosts[host].is_trusted() {
            return;
        }
        let name = self.state.hosts[host].name.clone();
        let seen = Arc::make_mut(&mut self.state.access).anomalies.entry(name).or_default();
        seen.insert(anomaly, Sighting { at: self.now, detail: detail.clone() });
    }

    pub(super) fn access(&mut self, host: HostId, change: &AccessChange) {
        let name = self.state.hosts[host].name.clone();
        let access = self.logins();
        match *change {
            AccessChange::Invite { token, expires_at } => {
                access.applicants.insert(name, Applicant::Invited { token, expires_at });
            }
            AccessChange::Withdraw => drop(access.applicants.remove(&name)),
            AccessChange::Admit(key) => {
                access.applicants.remove(&name);
                access.approved.insert(name, key);
            }
            AccessChange::Revoke(key) => {
                access.applicants.remove(&name);
                access.revoked.insert(key);
            }
            AccessChange::Suspend(ref anomalies) => {
                access.suspended.insert(name, anomalies.clone());
            }
            AccessChange::Lapse(anomaly) => {
                access.anomalies.get_mut(&name).map(|seen| seen.remove(&anomaly));
                access.anomalies.retain(|_, seen| !seen.is_empty());
            }
            AccessChange::Clear => forget_anomalies(access, &name),
        }
        self.settle(host);
    }

    fn logins(&mut self) -> &mut Access {
        let access = Arc::make_mut(&mut self.state.access);
        access.revision += 1;
        access
    }

    /// Updates a host's enrolled, revoked and suspended flags from its current key.
    fn settle(&mut self, id: HostId) {
        let state = &mut self.state;
        let Host { name, forgotten: false, .. } = &state.hosts[id] else { return };
        let (listed, key) =
            (state.release.as_ref().and_then(|it| it.hosts.get(name)), state.key_of(name));
        let revoked = listed.is_some_and(|listed| listed.revoked)
            || key.is_some_and(|key| state.access.revoked.contains(&key));
        let before = state.hosts[id].key.as_deref().copied();
        let is_replaced = before.is_some() && key != before;
        if is_replaced || revoked {
            forget_anomalies(Arc::make_mut(&mut state.access), name);
        }
        let suspended = state.access.suspended.contains_key(name);
        let host = &mut state.hosts[id];
        (host.enrolled, host.revoked, host.suspended) = (key.is_some(), revoked, suspended);
        if listed.is_some() && key != before {
            host.key = key.map(Arc::new);
        }
        if is_replaced && listed.is_some() {
            // Forget what was reported under the old key, including the report sequence.
            (host.report, host.former_name, host.revert_failed) = (None, None, false);
        }
    }
}

fn forget_anomalies(access: &mut Access, host: &HostName) {
    access.anomalies.remove(host);
    access.suspended.remove(host);
}
