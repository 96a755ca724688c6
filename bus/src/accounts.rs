//! The accounts of a fleet, as nats-server's configuration.
//!
//! Permissions alone do not confine a client: the server does not check reply subjects, and
//! JetStream writes to them. So each key gets an account of its own, in which nothing exists but
//! the subjects that it imports.

use std::{collections::BTreeMap, path::PathBuf};

use nixfleet_proto::{
    FleetName, HostName, SshKey, Text,
    access::{Enrolment, Logins},
    plan::{Release, Role},
};
use serde_json::{Value, json};

use crate::{
    server::ServerError,
    subjects::{OWN_ACCOUNT, Topic, host_token, last_intent, nkey, roll_call},
};

/// Begins the first line of the configuration. The fleet's name follows.
pub(crate) const HEADER: &str = "# Written by nixfleet: the accounts of fleet ";

/// Who may log in, and what each can reach.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Accounts {
    fleet: FleetName,
    reconciler: SshKey,
    /// The most that the fleet may keep on disk, in bytes.
    storage_limit: Option<u64>,
    /// The other logins. They are indexed by key, as the server refuses one key in two accounts.
    guests: BTreeMap<SshKey, Guest>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Guest {
    name: String,
    sends: Vec<String>,
    hears: Vec<String>,
    max_payload: usize,
}

impl Accounts {
    /// Creates accounts in which only the reconciler can log in.
    pub fn new(fleet: FleetName, reconciler: SshKey) -> Self {
        Self { fleet, reconciler, storage_limit: None, guests: BTreeMap::new() }
    }

    /// The reconciler, the release's operators, and its hosts that have a key that is not revoked.
    pub fn of(release: &Release, reconciler: SshKey) -> Self {
        Self::for_logins(&Logins::of(release), reconciler)
    }

    pub fn for_logins(logins: &Logins, reconciler: SshKey) -> Self {
        let fleet = &logins.fleet;
        let mut accounts = Self::new(fleet.clone(), reconciler);
        for (name, &key) in &logins.hosts {
            let token = host_token(name);
            let own = |topic: Topic| topic.subject(fleet, &token);
            let sends = [
                own(Topic::Report),
                own(Topic::Heartbeat),
                own(Topic::Output),
                last_intent(fleet, &token),
            ];
            let guest = accounts.guest(key, "host", name.as_str());
            guest.sends.extend(sends);
            guest.hears.extend([own(Topic::Notify), roll_call(fleet)]);
        }
        for (name, operator) in &logins.operators {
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
        for (name, key) in &logins.applicants {
            if !accounts.guests.contains_key(key) {
                let guest = accounts.guest(*key, "applicant", name.as_str());
                guest.sends.push(Topic::Enrol.subject(fleet, &host_token(name)));
                guest.max_payload = Enrolment::MAX_BYTES;
            }
        }
        accounts.guests.remove(&reconciler);
        // To the server, an empty list of permissions allows everything.
        accounts.guests.retain(|_, guest| !guest.sends.is_empty());
        accounts
    }

    fn guest(&mut self, key: SshKey, kind: &str, name: &str) -> &mut Guest {
        let name = prefix(&self.fleet, kind) + &name.replace('.', "~");
        let guest = Guest { name, sends: Vec::new(), hears: Vec::new(), max_payload: 1 << 20 };
        self.guests.entry(key).or_insert(guest)
    }

    pub fn with_storage_limit(self, bytes: Option<u64>) -> Self {
        Self { storage_limit: bytes, ..self }
    }

    pub(crate) fn is_of_this_fleet(&self, config: &str) -> bool {
        config.lines().next().and_then(|line| line.strip_prefix(HEADER))
            == Some(self.fleet.as_str())
    }

    /// Takes the limit from an earlier configuration, unless one is set.
    pub(crate) fn keep_storage_limit(&mut self, config: &str) {
        let earlier = || entries(config).next()?["jetstream"]["max_file"].as_u64();
        self.storage_limit = self.storage_limit.or_else(earlier);
    }

    /// The NATS users of a configuration.
    pub(crate) fn users(config: &str) -> impl Iterator<Item = String> {
        entries(config).filter_map(|account| Some(account["users"][0]["nkey"].as_str()?.to_owned()))
    }

    /// Drops each login whose key is in another fleet's file, and returns a complaint for each.
    pub(crate) fn leave_out(
        &mut self,
        taken: &BTreeMap<String, PathBuf>,
    ) -> Result<Vec<Text>, ServerError> {
        if let Some(file) = taken.get(&nkey(&self.reconciler)) {
            return Err(ServerError::SharedKey(file.clone()));
        }
        let mut complaints = Vec::new();
        self.guests.retain(|key, guest| {
            let Some(file) = taken.get(&nkey(key)) else { return true };
            complaints.push(Text::new(format_args!(
                "{} gets no login, as another fleet has its key {} in {}; give it a key of its own",
                guest.name,
                key.fingerprint(),
                file.display()
            )));
            false
        });
        Ok(complaints)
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
        let lines = all.map(|(name, account)| format!("\"{name}\": {account}\n"));
        [format!("{HEADER}{}\n", self.fleet)].into_iter().chain(lines).collect()
    }

    fn control(&self) -> Value {
        let fleet = &self.fleet;
        json!({
            "jetstream": self.storage_limit.map_or(json!("enabled"), |bytes| json!({ "max_file": bytes })),
            "users": [{ "nkey": nkey(&self.reconciler) }],
            "exports": [
                { "service": Topic::Report.all(fleet) },
                { "service": Topic::Heartbeat.all(fleet) },
                { "service": Topic::Output.all(fleet) },
                { "service": Topic::Command.all(fleet) },
                { "service": Topic::Publish.all(fleet) },
                { "service": Topic::Enrol.all(fleet) },
                { "service": Topic::Query.all(fleet), "response_type": "stream" },
                { "service": last_intent(fleet, "*") },
                { "stream": Topic::Notify.all(fleet) },
                { "stream": roll_call(fleet) },
            ],
        })
    }
}

fn prefix(fleet: &FleetName, kind: &str) -> String {
    format!("nixfleet-{fleet}:{kind}:")
}

/// The host of this fleet that an account is for.
pub(crate) fn host_of_account(fleet: &FleetName, account: &str) -> Option<HostName> {
    account.strip_prefix(&prefix(fleet, "host"))?.replace('~', ".").parse().ok()
}

/// The accounts of a configuration; the reconciler's comes first.
fn entries(config: &str) -> impl Iterator<Item = Value> {
    config.lines().filter_map(|line| serde_json::from_str(line.split_once("\": ")?.1).ok())
}

impl Guest {
    fn to_json(&self, key: &SshKey, control: &str) -> Value {
        let import =
            |kind: &str, subject| json!({ kind: { "account": control, "subject": subject } });
        let services = self.sends.iter().map(|subject| import("service", subject));
        let streams = self.hears.iter().map(|subject| import("stream", subject));
        let hears: Vec<_> = self.hears.iter().map(String::as_str).chain(["_INBOX.>"]).collect();
        // The server imports this subject itself. A renamed host asks it for its new name.
        let own_account = (!self.hears.is_empty()).then_some(OWN_ACCOUNT);
        let sends: Vec<_> = self.sends.iter().map(String::as_str).chain(own_account).collect();
        json!({
        "users": [{
        "nkey": nkey(key),
        "permissions": { "publish": sends, "subscribe": hears },
            }],
            "imports": services.chain(streams).collect::<Vec<_>>(),
            "limits": { "max_connections": 64, "max_subscriptions": 256, "max_payload": self.max_payload },
        })
    }
}
