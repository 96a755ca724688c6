//! Signed releases and commands.

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{Algorithm, PublicKey, Trust, VerifiedRelease, sign_fleet};
use nixfleet_proto::{
    Digest, FleetName, Identity, Signed, Version,
    command::{Action, Command},
    seal::Proof,
    time::{Timestamp, after},
};

pub const CI: u8 = 1;
pub const OPERATOR: u8 = 2;
pub const VIEWER: u8 = 3;
pub const STRANGER: u8 = 4;

/// The soak takes 300 s, and the probe runs every 100 s and fails its host after 60 s.
pub struct Draft<'a> {
    pub closure: &'a str,
    pub policy: &'a str,
    pub probe: &'a str,
    pub top: &'a str,
    /// More keys for the host `a`, each after a comma.
    pub host: &'a str,
    pub signed_at: Timestamp,
    pub key: u8,
}

impl Draft<'_> {
    pub fn sign(&self) -> VerifiedRelease {
        let Self { closure, policy, probe, top, host, .. } = self;
        let [operator, viewer] = [OPERATOR, VIEWER].map(|seed| identity(seed).public());
        let text = format!(
            "{top}
            operators.ops = {{ pubkey = '{operator}', roles = ['operator'] }}
            operators.eyes = {{ pubkey = '{viewer}', roles = ['viewer'] }}
            hosts.a = {{ channel = 'stable', closureHash = '{closure}'{host} }}
            hosts.b = {{ channel = 'stable', closureHash = 'for-b' }}
            channels.stable = {{ rolloutPolicy = 'main', freshnessWindow = 1440 }}
            [rolloutPolicies.main]
            waves = [{{ selector = {{ all = true }}, soakSeconds = 300 }}]
            {policy}
            [healthChecks.service]
            kind = 'exec'
            command = ['check']
            intervalSeconds = 100
            {probe}"
        );
        let key = SigningKey::from_bytes(&[self.key; 32]);
        sign_fleet(&text, &closure.parse().unwrap(), self.signed_at, &key).unwrap()
    }

    pub fn proof(&self, host: &str) -> Proof {
        self.sign().proof(&"stable".parse().unwrap(), &host.parse().unwrap()).unwrap()
    }
}

pub fn identity(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

pub fn trust() -> Trust {
    Trust::of(PublicKey::from_bytes(Algorithm::Ed25519, identity(CI).public().as_bytes()).unwrap())
}

pub fn rollback(signer: u8, rollout: &str, now: Timestamp) -> Signed<Command> {
    command(signer, Action::Rollback(rollout.parse().unwrap()), now)
}

pub fn command(signer: u8, action: Action, now: Timestamp) -> Signed<Command> {
    let command = Command {
        version: Version,
        fleet: FleetName::default(),
        key: identity(signer).public(),
        nonce: Digest::of(now.to_string()),
        expires_at: after(now, 60),
        action,
        reason: None,
    };
    Signed::new(command, &identity(signer))
}
