//! The keys that a release lets in, and those that it keeps out.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::AnomalyPolicy;
use crate::{
    FleetName, HostName, OperatorName, SshKey,
    plan::{Operator, Release},
};

/// What a release says of whom to keep out.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Security {
    pub anomalies: AnomalyPolicy,
    /// The hosts that `revocations.json` names without a key, listed or not.
    pub revoked_hosts: BTreeSet<HostName>,
    /// The keys that it names.
    pub revoked_keys: BTreeSet<SshKey>,
}

/// The keys that may log in to a fleet's bus, besides the reconciler's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logins {
    pub fleet: FleetName,
    pub operators: BTreeMap<OperatorName, Operator>,
    pub hosts: BTreeMap<HostName, SshKey>,
    /// Tokens, and keys that wait for approval. They can only ask to be that host.
    pub applicants: BTreeMap<HostName, SshKey>,
}

/// Whoever is behind a login.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    Host(HostName),
    /// Whoever may ask to be that host.
    Applicant(HostName),
    Operator(SshKey),
}

impl std::fmt::Display for Sender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Host(host) => write!(f, "{host}"),
            Self::Applicant(host) => write!(f, "the applicant for {host}"),
            Self::Operator(key) => write!(f, "the operator's key {}", key.fingerprint()),
        }
    }
}

impl Logins {
    /// By a release alone, which knows nothing of enrolments and commands.
    pub fn of(release: &Release) -> Self {
        let trusted = release.hosts.iter().filter(|(_, host)| !host.revoked);
        let hosts = trusted.filter_map(|(name, host)| Some((name.clone(), host.key?))).collect();
        let (fleet, operators) = (release.fleet.clone(), release.operators.clone());
        let mut logins = Self { fleet, operators, hosts, applicants: BTreeMap::new() };
        logins.remove(&release.security.revoked_keys);
        logins
    }

    pub fn remove(&mut self, keys: &BTreeSet<SshKey>) {
        self.operators.retain(|_, operator| !keys.contains(&operator.pubkey));
        self.hosts.retain(|_, key| !keys.contains(key));
        self.applicants.retain(|_, key| !keys.contains(key));
    }
}
