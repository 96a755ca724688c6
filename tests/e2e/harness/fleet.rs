//! A fleet file, its releases, and the real processes that roll them out.

use std::{collections::BTreeMap, net::Ipv4Addr, ops::Deref, path::PathBuf, process::Command};

use rustix::process::Signal;
use serde_json::{Value, json};
use toml::Table;

use super::{AGENT, Host, NIXFLEET, Process, Run, Sandbox, wait_for, wait_until};

/// One channel, `stable`, whose policy, `main`, has one wave and halts on a failure.
const BASE: &str = r#"
[channels.stable]
rolloutPolicy = "main"
freshnessWindow = 1440

[rolloutPolicies.main]
healthGate = { failAfterSeconds = 1 }
"#;

/// In its sandbox are `fleet.toml`, `trust.json`, the source `release/`, `server/`, `hosts/NAME/`,
/// and under `keys/` the keys `release`, `ops` (an admin, and the default identity) and `host-NAME`.
pub struct Fleet {
    pub server: Option<Process>,
    pub agents: BTreeMap<String, Process>,
    /// The fleet file, without its closures.
    pub file: Table,
    /// The programs that the next server and the next agents are started from.
    pub server_program: PathBuf,
    pub agent_program: PathBuf,
    listen: String,
    sandbox: Sandbox,
}

impl Fleet {
    /// Starts nothing yet.
    pub fn new(hosts: &[&str]) -> Self {
        let sandbox = Sandbox::new();
        let current = json!({ "algorithm": "ed25519", "public": sandbox.key("release").public });
        let trust = json!({ "schemaVersion": 1, "ciReleaseKey": { "current": current } });
        sandbox.set_env("NIXFLEET_TRUST", sandbox.write("trust.json", trust.to_string()));
        sandbox.set_env("NIXFLEET_IDENTITY", sandbox.key("ops").path);
        // On a loopback address of its own, no other test takes its port during a restart.
        let address = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let (file, listen) = (BASE.parse().unwrap(), format!("{address}:0"));
        let mut fleet = Self {
            server: None,
            agents: BTreeMap::new(),
            server_program: NIXFLEET.into(),
            agent_program: AGENT.into(),
            file,
            listen,
            sandbox,
        };
        fleet.add_operator("ops", "admin");
        for name in hosts {
            fleet.add_host(name);
        }
        fleet
    }

    /// Merges TOML into the fleet file.
    pub fn with(mut self, toml: &str) -> Self {
        self.configure(toml);
        self
    }

    pub fn configure(&mut self, toml: &str) {
        merge(&mut self.file, toml.parse().unwrap());
    }

    /// Gives the policy one wave for each list of hosts.
    pub fn with_waves(self, waves: &[&[&str]]) -> Self {
        let wave = |hosts| format!("{{ selector = {{ hosts = {hosts:?} }} }}");
        let waves: Vec<_> = waves.iter().map(wave).collect();
        self.with(&format!("rolloutPolicies.main.waves = [{}]", waves.join(", ")))
    }

    pub fn with_rollback(self) -> Self {
        self.with("rolloutPolicies.main.onHealthFailure = 'rollback-and-halt'")
    }

    /// Its key is `keys/NAME`.
    pub fn add_operator(&mut self, name: &str, role: &str) {
        let key = self.key(name).public;
        self.configure(&format!("operators.{name} = {{ pubkey = '{key}', roles = ['{role}'] }}"));
    }

    pub fn add_host(&mut self, name: &str) {
        let activator = self.script(self.host(name).activator(), include_str!("activator.sh"));
        self.host(name).set_current(Host::FIRST);
        let key = self.key(&format!("host-{name}")).public;
        self.configure(&format!(
            "[hosts.'{name}']
            channel = 'stable'
            pubkey = '{key}'
            [hosts.'{name}'.healthChecks.service]
            kind = 'exec'
            command = [{activator:?}, 'probe']
            intervalSeconds = 1
            timeoutSeconds = 30"
        ));
    }

    pub fn host(&self, name: &str) -> Host {
        Host { dir: self.path("hosts").join(name) }
    }

    pub fn host_names(&self) -> Vec<String> {
        self.file["hosts"].as_table().unwrap().keys().cloned().collect()
    }

    /// Signs `stable@VERSION` into the source. A host with no closure of its own gets `VERSION`.
    #[track_caller]
    pub fn release(&self, version: &str) {
        self.release_to("release", version);
    }

    #[track_caller]
    pub fn release_to(&self, out: &str, version: &str) {
        let mut file = self.file.clone();
        for (_, host) in file["hosts"].as_table_mut().unwrap() {
            host.as_table_mut().unwrap().entry("closureHash").or_insert(version.into());
        }
        self.write("fleet.toml", file.to_string());
        let sign = ["--key", "keys/release", "--ref", version];
        self.nixfleet(&[["release", "fleet.toml", "--out", out], sign].concat()).ok();
    }

    /// Rolls out `v1` to every host, and leaves everything running.
    #[track_caller]
    pub fn running(mut self) -> Self {
        self.start("v1");
        self.wait("v1").ok();
        self
    }

    /// Signs a first release, and starts the server and every agent.
    #[track_caller]
    pub fn start(&mut self, version: &str) {
        self.release(version);
        self.up();
        for name in self.host_names() {
            self.start_agent(&name);
        }
    }

    /// Starts `nixfleet up` on the folder `release`, on the same address each time.
    #[track_caller]
    pub fn up(&mut self) {
        self.up_with(&["--source", "release"]);
    }

    /// `args` name the source. They may also replace the short times that tests run with.
    #[track_caller]
    pub fn up_with(&mut self, args: &[&str]) {
        let mut command = self.command(&self.server_program);
        command.args(["up", "--dir", "server", "--trust", "trust.json", "--listen", &self.listen]);
        for pair in [["--debounce", "50ms"], ["--poll", "300ms"]] {
            if !args.contains(&pair[0]) {
                command.args(pair);
            }
        }
        let mut server = self.spawn("up", command.args(args));
        self.listen = server.wait_for_line("bus: nats://");
        self.set_env("NIXFLEET_SERVER", self.url());
        self.server = Some(server);
    }

    #[track_caller]
    pub fn down(&mut self, signal: Signal) -> Run {
        self.server.take().expect("the server runs").stop(signal)
    }

    /// Has agents and commands use a bus that the test runs. `address` is what follows `nats://`.
    pub fn use_bus(&mut self, address: &str) {
        self.listen = address.to_owned();
        self.set_env("NIXFLEET_SERVER", self.url());
    }

    /// The bus, once it has been started.
    pub fn url(&self) -> String {
        format!("nats://{}", self.listen)
    }

    /// The command line of a host's agent, without its backend and heartbeat.
    pub fn agent_command(&self, name: &str) -> Command {
        let mut command = self.command(&self.agent_program);
        command.args(["--host", name, "--server", &self.url()]);
        command.arg("--identity").arg(self.key(&format!("host-{name}")).path);
        command.arg("--trust").arg(self.path("trust.json"));
        command.arg("--state-dir").arg(self.host(name).state_dir());
        command
    }

    pub fn start_agent(&mut self, name: &str) {
        let mut command = self.agent_command(name);
        command.args(["--heartbeat", "1s", "--backend", "command", "--activator"]);
        self.start_agent_as(name, command.arg(self.host(name).activator()));
    }

    pub fn start_agent_as(&mut self, name: &str, command: &mut Command) {
        let agent = self.spawn(&format!("agent-{name}"), command);
        self.agents.insert(name.to_owned(), agent);
    }

    #[track_caller]
    pub fn stop_agent(&mut self, name: &str, signal: Signal) -> Run {
        self.agents.remove(name).expect("the agent runs").stop(signal)
    }

    /// Kills the watchdogs that this fleet's agents have started.
    pub fn kill_watchdogs(&self) {
        for pid in self.sandbox.running() {
            let words = std::fs::read(format!("/proc/{}/cmdline", pid.as_raw_nonzero()))
                .unwrap_or_default();
            if words.split(|byte| *byte == 0).nth(1) == Some(b"watchdog") {
                let _ = rustix::process::kill_process(pid, Signal::KILL);
            }
        }
    }

    /// Runs `rollout wait` on `stable@VERSION`.
    #[track_caller]
    pub fn wait(&self, version: &str) -> Run {
        self.nixfleet(&["rollout", "wait", &format!("stable@{version}"), "--timeout", "110s"])
    }

    /// Runs a query with `--json`.
    #[track_caller]
    pub fn query(&self, args: &[&str]) -> Value {
        self.nixfleet(&[args, &["--json"]].concat()).json()
    }

    /// Runs a query with `--json` until it succeeds and its answer passes `test`.
    #[track_caller]
    pub fn query_until(&self, args: &[&str], test: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("the right answer to {args:?}"), || {
            let run = self.nixfleet(&[args, &["--json"]].concat());
            (run.code == 0).then(|| run.json()).filter(&test)
        })
    }

    /// Waits for `stable@VERSION` to be in a state, and gives its `rollout show`.
    #[track_caller]
    pub fn wait_for_state(&self, version: &str, state: &str) -> Value {
        let id = format!("stable@{version}");
        self.query_until(&["rollout", "show", &id], |rollout| rollout["state"] == state)
    }

    /// Waits for `why` to give a code, and gives the whole answer.
    #[track_caller]
    pub fn wait_for_why(&self, host: &str, code: &str) -> Value {
        self.query_until(&["why", host], |why| why["code"] == code)
    }

    /// Waits for an alert of a kind, and gives it.
    #[track_caller]
    pub fn wait_for_alert(&self, kind: &str) -> Value {
        let find = |alerts: &Value| alerts.as_array()?.iter().find(|a| a["kind"] == kind).cloned();
        find(&self.query_until(&["alerts"], |alerts| find(alerts).is_some())).unwrap()
    }

    /// Waits until every host, by its own account, runs a closure.
    #[track_caller]
    pub fn wait_until_all_run(&self, closure: &str) {
        let names = self.host_names();
        wait_until(&format!("every host to run {closure}"), || {
            names.iter().all(|name| self.host(name).current() == closure)
        });
    }
}

impl Deref for Fleet {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}
