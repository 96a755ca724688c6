//! Who gets in, what each can reach, and what an auditor can prove.

mod anomalies;
mod audit;
mod enrolment;
mod export;
mod fleets;
mod floods;
mod keys;
mod reloads;
mod roles;
mod tampering;
mod tls;

use std::{ffi::OsStr, process::Command};

use nixfleet_bus::{HostClient, HostEvent, HostEvents, Login};
use nixfleet_proto::{
    FleetName, Version,
    report::{Health, Report},
    time::Timestamp,
};
use serde_json::Value;

use crate::harness::{Fleet, NIXFLEET, Run, TIMEOUT, block_on, wait_for, wait_until};

/// With `keys/KEY`.
fn login(fleet: &Fleet, key: &str) -> Login {
    Login::new(&fleet.url(), FleetName::default(), fleet.key(key).identity).unwrap()
}

/// Speaks for a host, in place of its agent.
async fn as_host(fleet: &Fleet, name: &str) -> (HostClient, HostEvents) {
    let login = login(fleet, &format!("host-{name}"));
    let (client, mut events) = HostClient::start(login, name.parse().unwrap());
    while !matches!(events.next().await, HostEvent::Connected) {}
    (client, events)
}

/// A client that sends whatever it is told, with `keys/KEY`.
async fn bare(url: &str, fleet: &Fleet, key: &str) -> async_nats::Client {
    let seed = nats_user(fleet, key).seed().unwrap();
    async_nats::ConnectOptions::with_nkey(seed).connect(url).await.unwrap()
}

fn nats_user(fleet: &Fleet, key: &str) -> nkeys::KeyPair {
    let pem = std::fs::read_to_string(fleet.key(key).path).unwrap();
    let key = ssh_key::PrivateKey::from_openssh(pem).unwrap();
    let seed = key.key_data().ed25519().unwrap().private.to_bytes();
    nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed).unwrap()
}

/// Of a healthy host that runs `v0`.
fn report(host: &str, sequence: u64) -> Report {
    let report = serde_json::json!({
        "version": Version::<1>, "fleet": "default", "host": host, "sequence": sequence,
        "at": Timestamp::now(), "boot": "first", "running": "v0", "kept": [], "held": false,
        "health": Health::Passing, "probes": [],
    });
    serde_json::from_value(report).unwrap()
}

impl Fleet {
    /// Runs `nixfleet` with words that hold no spaces.
    #[track_caller]
    fn line(&self, words: &str) -> Run {
        self.run(self.command(NIXFLEET).args(words.split(' ')))
    }

    fn fingerprint(&self, key: &str) -> String {
        self.key(key).identity.public().fingerprint()
    }

    /// Takes a host's key out of the fleet file.
    fn without_key(mut self, host: &str) -> Self {
        self.file["hosts"][host].as_table_mut().unwrap().remove("pubkey");
        self
    }

    fn agent_with(&self, host: &str, flags: &[impl AsRef<OsStr>]) -> Command {
        let mut command = self.agent_command(host);
        command.args(["--heartbeat", "200ms", "--activator"]).arg(self.host(host).activator());
        command.args(flags);
        command
    }

    /// Its token is the file `token-HOST`.
    fn start_enrolling(&mut self, host: &str) {
        let mut command = self.agent_with(host, &["--enroll-token", &format!("token-{host}")]);
        self.start_agent_as(host, &mut command);
    }

    #[track_caller]
    fn issue_token(&self, host: &str) -> String {
        let token = self.line(&format!("host token {host}")).ok().stdout;
        self.write(format!("token-{host}"), &token);
        token.trim().to_owned()
    }

    #[track_caller]
    fn enrol(&mut self, host: &str) {
        self.issue_token(host);
        self.start_enrolling(host);
        self.wait_for_standing(host, "pending-approval");
        self.line(&format!("host approve {host}")).ok();
    }

    #[track_caller]
    fn wait_for_standing(&self, host: &str, standing: &str) -> Value {
        self.query_until(&["host", "show", host], |host| host["standing"] == standing)
    }

    /// Waits until `nixfleet-agent status` gives these words as its problem with the bus.
    #[track_caller]
    fn wait_for_agent_to_say(&self, host: &str, words: &str) -> Value {
        wait_for(&format!("the agent of {host} to say {words:?}"), || {
            let mut command = self.command(crate::harness::AGENT);
            command.args(["status", "--json", "--state-dir"]).arg(self.host(host).state_dir());
            let run = self.run(&mut command);
            let status: Value = serde_json::from_str(&run.stdout).ok()?;
            status["busProblem"].as_str()?.contains(words).then_some(status)
        })
    }

    #[track_caller]
    fn wait_until_it_runs(&self, host: &str, closure: &str) {
        self.query_until(&["host", "show", host], |host| {
            host["closure"] == closure && host["state"] == "Converged"
        });
        assert_eq!(self.host(host).current(), closure);
    }
}
