//! The accounts of a fleet, as nats-server's configuration.
//!
//! Permissions alone do not confine a client: the server does not check reply subjects, and
//! JetStream writes to them. So each key gets an account of its own, in which nothing exists but
//! the subjects that it imports.

use std::collections::BTreeMap;

use nixfleet_proto::{
    FleetName, SshKey,
    plan::{Release, Role},
};
use serde_json::{Value, json};

use crate::subjects::{Topic, host_token, last_intent, nkey, roll_call};

/// Who may log in, and what each can reach.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Accounts {
    fleet: FleetName,
    reconciler: SshKey,
    /// By key, as the server refuses one key in two accounts.
    guests: BTreeMap<SshKey, Guest>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Guest {
    name: String,
    sends: Vec<String>,
    hears: Vec<String>,
}

impl Accounts {
    /// Only the reconciler.
    pub fn new(fleet: FleetName, reconciler: SshKey) -> Self {
        Self { fleet, reconciler, guests: BTreeMap::new() }
    }

    /// The reconciler, the release's operators, and its hosts that have a key that is not revoked.
    pub fn of(release: &Release, reconciler: SshKey) -> Self {
        let fleet = &release.fleet;
        let mut accounts = Self::new(fleet.clone(), reconciler);
        for (name, host) in &release.hosts {
            let (Some(key), token) = (host.key, host_token(name)) else { continue };
            let own = |topic: Topic| topic.subject(fleet, &token);
            let sends = [own(Topic::Report), own(Topic::Heartbeat), last_intent(fleet, &token)];
            let guest = accounts.guest(key, "host", name.as_str());
            guest.sends.extend(sends);
            guest.hears.extend([own(Topic::Notify), roll_call(fleet)]);
        }
        for (name, operator) in &release.operators {
            let guest = accounts.guest(operator.pubkey, "operator", name.as_str());
            for (role, topic) in [
                (Role::Viewer, Topic::Query),
                (Role::Operator, Topic::Command),
                (Role::Publisher, Topic::Publish),
            ] {
                let subject = topic.subject(fleet, &nkey(&operator.pubkey));
                if operator.has(role) && !guest.sends.contains(&subject) {
                    guest.sends.push(subject);
                }
            }
        }
        let revoked = release.hosts.values().filter(|host| host.revoked).flat_map(|host| host.key);
        for key in revoked.chain([reconciler]) {
            accounts.guests.remove(&key);
        }
        // To the server, an empty list of permissions allows everything.
        accounts.guests.retain(|_, guest| !guest.sends.is_empty());
        accounts
    }

    fn guest(&mut self, key: SshKey, kind: &str, name: &str) -> &mut Guest {
        let name = format!("nixfleet-{}:{kind}:{}", self.fleet, name.replace('.', "~"));
        self.guests.entry(key).or_insert(Guest { name, sends: Vec::new(), hears: Vec::new() })
    }

    pub(crate) fn adds_to(&self, old: &Self) -> bool {
        let was_there = |(key, guest): (_, &Guest)| {
            old.guests.get(key).is_some_and(|old| old.name == guest.name)
        };
        !self.guests.iter().all(was_there)
    }

    /// The entries of an `accounts { ... }` block, one a line.
    pub fn to_config(&self) -> String {
        let control = format!("nixfleet-{}", self.fleet);
        let guests =
            self.guests.iter().map(|(key, guest)| (&guest.name, guest.to_json(key, &control)));
        let all = [(&control, self.control())].into_iter().chain(guests);
        all.map(|(name, account)| format!("\"{name}\": {account}\n")).collect()
    }

    fn control(&self) -> Value {
        let fleet = &self.fleet;
        json!({
            "jetstream": "enabled",
            "users": [{ "nkey": nkey(&self.reconciler) }],
            "exports": [
                { "service": Topic::Report.all(fleet) },
                { "service": Topic::Heartbeat.all(fleet) },
                { "service": Topic::Command.all(fleet) },
                { "service": Topic::Publish.all(fleet) },
                { "service": Topic::Query.all(fleet), "response_type": "stream" },
                { "service": last_intent(fleet, "*") },
                { "stream": Topic::Notify.all(fleet) },
                { "stream": roll_call(fleet) },
            ],
        })
    }
}

impl Guest {
    fn to_json(&self, key: &SshKey, control: &str) -> Value {
        let import =
            |kind: &str, subject| json!({ kind: { "account": control, "subject": subject } });
        let services = self.sends.iter().map(|subject| import("service", subject));
        let streams = self.hears.iter().map(|subject| import("stream", subject));
        let hears: Vec<_> = self.hears.iter().map(String::as_str).chain(["_INBOX.>"]).collect();
        json!({
            "users": [{
                "nkey": nkey(key),
                "permissions": { "publish": self.sends, "subscribe": hears },
            }],
            "imports": services.chain(streams).collect::<Vec<_>>(),
            "limits": { "max_connections": 64, "max_subscriptions": 256, "max_payload": 1 << 20 },
        })
    }
}
