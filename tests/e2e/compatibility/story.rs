//! A short life of a real fleet, in which as much as can happen does.
//!
//! Fixtures of every version are opened against it, so it may grow, but what it has must stay.

use std::fs;

use nixfleet_proto::{Digest, Identity};
use serde_json::{Deserializer, Value, json};

use crate::harness::{Fleet, wait_until};

/// `a` is the canary of `stable`, `b` ends up held, and `c` enrols. `d` is alone in `slow`.
pub const AGENTS: [&str; 4] = ["a", "b", "c", "d"];
/// `e`, alone in `spare`, never comes.
pub const HOSTS: [&str; 5] = ["a", "b", "c", "d", "e"];

const FLEET: &str = r#"
revocations = [{ hostname = "stolen", reason = "it left the building" }]
edges = [{ gates = "a", gated = "b", reason = "the canary goes first" }]
disruptionBudgets = [{ selector = { channel = "stable" }, maxInFlight = 2 }]
hosts.a = { tags = ["canary"], facts = { "ssh.passwordLogin" = false } }
hosts.d = { channel = "slow", closureHash = "v1" }
hosts.e = { channel = "spare", closureHash = "v1" }
channels.slow = { rolloutPolicy = "long", freshnessWindow = 1440, ref = "one" }
channels.spare = { rolloutPolicy = "plain", freshnessWindow = 1440, ref = "one" }
rolloutPolicies = { long = {}, plain = {}, main.onHealthFailure = "rollback-and-halt" }
groups.front = { target = "tags=canary", pinned = ["b"] }

[channels.stable]
compliance = { frameworks = ["baseline"], mode = "permissive" }
windows = [{ start = "00:00", end = "24:00", timezone = "UTC" }]

[controls.no-passwords]
type = "static"
frameworks = ["baseline"]
fact = "ssh.passwordLogin"
equals = false

[actions]
fail.command = ["sh", "-c", "echo 'no luck' >&2; exit 3"]
nap = { command = ["sleep", "3600"], mutating = false }

[actions.greet]
command = ["sh", "-c", 'echo "hello $1, from $NIXFLEET_HOST"', "sh", "{name}"]
args.name = "[a-z]+"
mutating = false
description = "Say hello"
"#;

pub struct Story {
    pub fleet: Fleet,
    /// Each command line that was given `--json`, with one thing that it printed.
    pub printed: Vec<(String, Value)>,
}

impl Story {
    /// Starts nothing. Keys follow from their names, so that no fixture need hold a private one.
    pub fn new() -> Self {
        let mut fleet = Fleet::new(&[]);
        let hosts = HOSTS.map(|name| format!("host-{name}"));
        for name in hosts.iter().map(String::as_str).chain(["release", "ops"]) {
            let identity = Identity::from_seed(Digest::of(name).as_bytes());
            fs::write(fleet.key(name).path, identity.to_openssh()).unwrap();
        }
        let current = json!({ "algorithm": "ed25519", "public": fleet.key("release").public });
        let trust = json!({ "schemaVersion": 1, "ciReleaseKey": { "current": current } });
        fleet.write("trust.json", format!("{trust}\n"));
        fleet.add_operator("ops", "admin");
        for name in HOSTS {
            fleet.add_host(name);
            // The probe uses a variable, so that no path of this sandbox is signed into a fixture.
            let probe = r#"command = ["sh", "-c", '"$ACTIVATOR" probe']"#;
            fleet.configure(&format!("hosts.{name}.healthChecks.service.{probe}"));
        }
        fleet.file["hosts"]["c"].as_table_mut().unwrap().remove("pubkey");
        Self { fleet: fleet.with(FLEET), printed: Vec::new() }
    }

    /// Leaves the server and the agents running.
    pub fn play() -> Self {
        let mut story = Self::new();
        story.roll_out_and_enrol();
        story.steer();
        story.run_actions();
        story.fail_and_go_back();
        story
    }

    /// No host is taken for offline, however slow the machine.
    #[track_caller]
    pub fn up(&mut self, keep_log: &str) {
        self.fleet.set_env("NIXFLEET_LOG", "nixfleet=info,nixfleet_reconciler=debug");
        self.fleet.up_with(&[
            "--source",
            "release",
            "--offline-after",
            "1h",
            "--keep-log",
            keep_log,
        ]);
    }

    /// `boot` stands in for this machine's boot ID.
    pub fn start_agent(&mut self, name: &str, boot: &str) {
        let (fleet, host) = (&self.fleet, self.fleet.host(name));
        fleet.write(host.dir.join("proc/sys/kernel/random/boot_id"), boot);
        let mut agent = fleet.agent_command(name);
        agent.args(["--heartbeat", "1s", "--label", "pool=web", "--enroll-token", "token"]);
        agent.arg("--root").arg(&host.dir).arg("--activator").arg(host.activator());
        self.fleet.start_agent_as(name, agent.env("ACTIVATOR", host.activator()));
    }

    /// Runs a line of shell with `--json` added, and gives the last thing that it printed.
    #[track_caller]
    pub fn exits(&mut self, code: i32, line: &str) -> Value {
        let run = self.fleet.shell(&format!("{line} --json")).exits(code);
        let values = Deserializer::from_str(&run.stdout).into_iter().map(Result::unwrap);
        let values: Vec<Value> = values.collect();
        self.printed.extend(values.iter().map(|value| (line.to_owned(), value.clone())));
        values.last().expect("it prints JSON").clone()
    }

    #[track_caller]
    pub fn say(&mut self, words: &str) -> Value {
        self.exits(0, &format!("nixfleet {words}"))
    }

    #[track_caller]
    pub fn wait_for_host(&self, name: &str, state: &str, closure: &str) {
        let is_there = |host: &Value| host["state"] == state && host["closure"] == closure;
        self.fleet.query_until(&["host", "show", name], is_there);
    }

    fn set_waves(&mut self, approval: bool) {
        self.fleet.configure(&format!(
            "rolloutPolicies.main.waves = [
                {{ selector.tags = ['canary'], minHealthy = 1 }},
                {{ selector.all = true, approval = {approval} }},
            ]"
        ));
    }

    fn roll_out_and_enrol(&mut self) {
        self.set_waves(false);
        self.fleet
            .shell("git init && echo '*' >.gitignore && git commit --allow-empty -m fleet")
            .ok();
        self.fleet.release("v1");
        self.up("90d");
        let token = self.say("host token c");
        self.fleet.write("token", token["token"].as_str().unwrap());
        AGENTS.into_iter().for_each(|name| self.start_agent(name, "first"));
        self.fleet.wait_for_alert("pending-approval");
        for words in ["status", "alerts", "host show c", "host approve c"] {
            self.say(words);
        }
        self.say("rollout wait stable@v1 --timeout 110s");
        AGENTS.into_iter().for_each(|name| self.wait_for_host(name, "Converged", "v1"));
    }

    fn steer(&mut self) {
        self.say("rollout pause spare --reason 'not yet'");
        self.say("rollout resume spare");
        self.say("rollout cancel spare");
        self.say("host skip e");
        self.exits(1, "nixfleet host clear e");

        self.set_waves(true);
        self.fleet.release("v2");
        self.fleet.wait_for_why("b", "approval");
        self.say("rollout approve stable@v2");
        self.fleet.wait("v2").ok();
        self.say("rollout rollback stable@v2 --reason 'too slow'");
        self.fleet.wait_for_state("v2", "Reverted");
    }

    fn run_actions(&mut self) {
        self.say("run greet --arg name=world --target all --deadline 1h --max-concurrency 3");
        self.say("job submit greet --arg name=job --target pool:web --priority high --wait");
        let id = |printed: Value| printed["id"].as_str().unwrap().to_owned();

        let job = id(self.exits(1, "nixfleet job submit fail --target host:b --wait"));
        self.say(&format!("job retry {job}"));
        self.exits(1, &format!("nixfleet job show {job} --follow"));
        let job = id(self.say("job submit nap --target host:c"));
        let run = id(self.say("run nap --target group:front --deadline 1h --detach"));
        for (noun, id) in [("job", job), ("run", run)] {
            self.fleet
                .query_until(&[noun, "show", &id], |it| it["hosts"][0]["status"] == "running");
            self.say(&format!("{noun} cancel {id}"));
            self.fleet.query_until(&[noun, "show", &id], |it| it["state"] == "Cancelled");
        }
    }

    /// Meanwhile `d` begins a soak of ten hours, behind which another ref waits.
    fn fail_and_go_back(&mut self) {
        self.set_waves(false);
        self.fleet.configure(
            "rolloutPolicies.long.waves = [{ selector.all = true, soakMinutes = 600 }]
            channels.slow.ref = 'two'
            hosts.d.closureHash = 'v2'",
        );
        self.fleet.release("v3-bad");
        self.fleet.wait_for_state("v3-bad", "Reverted");
        self.wait_for_host("d", "Soaking", "v2");
        self.fleet.configure("channels.slow.ref = 'three'");
        self.fleet.release("v3-bad");
        self.fleet.query_until(&["status"], |status| status.to_string().contains("slow@three"));
        for words in ["host hold b", "host unhold b", "host hold b --reason 'a disk is failing'"] {
            self.say(words);
        }
        wait_until("every probe to pass", || {
            AGENTS.iter().all(|name| {
                let probes = self.fleet.query(&["host", "show", name])["probes"].take();
                probes[0].get("failure") == Some(&Value::Null)
            })
        });
    }
}
