//! One real agent on a real bus, with the test in the reconciler's place.

use std::{cell::RefCell, ffi::OsString, fs, path::PathBuf, process::Command};

use jiff::Timestamp;
use nixfleet_bus::{
    Accounts, Login,
    control::ControlClient,
    server::{LocalServer, ServerOptions},
};
use nixfleet_ci_signer::ReleaseKey;
use nixfleet_manifests::{Trust, VerifiedRelease, sign_fleet};
use nixfleet_proto::{
    Attempt, Digest, FleetName, Signed, Version,
    intent::{Activation, Download, Epoch, Intent, Order, Position, Revert},
    report::{Report, Stage},
    runs::Tasks,
    seal::Proof,
    time::after,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::runtime::Runtime;

use super::proxy::Proxy;
use crate::harness::{AGENT, Fleet, Host, Process, Sandbox, wait_for, wait_until};

pub const ROLLBACK: &str = "rolloutPolicies.main.onHealthFailure = 'rollback-and-halt'";
/// Longer than any test.
pub const LONG_SOAK: &str =
    "rolloutPolicies.main.waves = [{ selector = { all = true }, soakSeconds = 3600 }]";
pub const NO_SOAK: &str = "rolloutPolicies.main.waves = [{ selector = { all = true } }]";
/// A confirmation deadline short enough to wait out. Tests that must confirm do not use it.
pub const SHORT_CONFIRM: &str = "rolloutPolicies.main.confirmSeconds = 3";

/// The agent is that of the host `a`. The host `b` is only a name.
pub struct Rig {
    pub proxy: Proxy,
    /// The flags that choose the agent's backend.
    pub backend: Vec<OsString>,
    /// The sequence of the last logged report, as the next intent will state it.
    pub last_report: u64,
    control: ControlClient,
    _server: LocalServer,
    pub runtime: Runtime,
    /// The position in the stream of reports, and the reports read so far.
    reports: RefCell<(u64, Vec<Report>)>,
    sequence: u64,
    latest_activation: u64,
    pub fleet: Fleet,
}

pub fn release_key(name: &str) -> ReleaseKey {
    ReleaseKey::from_seed(Digest::of(name).as_bytes())
}

fn position(sequence: u64) -> Position {
    Position { epoch: Epoch(1), sequence }
}

fn sign(fleet: &Fleet, closure: &str, signed_at: Timestamp, key: &str) -> VerifiedRelease {
    let mut file = fleet.file.clone();
    for (_, host) in file["hosts"].as_table_mut().unwrap() {
        host.as_table_mut().unwrap().insert("closureHash".into(), closure.into());
    }
    sign_fleet(&file.to_string(), &closure.parse().unwrap(), signed_at, &release_key(key)).unwrap()
}

impl Rig {
    /// With these parts of a fleet file, and the agent running.
    pub fn start(parts: &[&str]) -> Self {
        let mut rig = Self::new(parts);
        rig.start_agent();
        rig
    }

    pub fn new(parts: &[&str]) -> Self {
        let fleet = parts.iter().fold(Fleet::new(&["a", "b"]), |fleet, part| fleet.with(part));
        fleet.write("trust.json", Trust::of(release_key("ci").public()).to_json());
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let reconciler = fleet.key("reconciler").identity;
        let first = sign(&fleet, Host::FIRST, Timestamp::now(), "ci");
        let program = fleet.shell("command -v nats-server").ok().stdout.trim().into();
        let options = ServerOptions {
            program,
            dir: fleet.path("bus"),
            listen: ([127, 0, 0, 1], 0).into(),
            tls: None,
        };
        let (server, control, proxy) = runtime.block_on(async {
            let accounts = Accounts::of(first.release(), reconciler.public());
            let server = LocalServer::start(options, accounts).await.unwrap();
            let login = Login::new(&server.url(), FleetName::default(), reconciler).unwrap();
            let control = ControlClient::connect(login, 1).await.unwrap();
            let proxy = Proxy::to(server.address(), fleet.host("a")).await;
            (server, control, proxy)
        });
        Self {
            proxy,
            backend: vec!["--activator".into(), fleet.host("a").activator().into()],
            last_report: 0,
            control,
            _server: server,
            runtime,
            reports: RefCell::default(),
            sequence: 0,
            latest_activation: 0,
            fleet,
        }
    }

    pub fn host(&self) -> Host {
        self.fleet.host("a")
    }

    pub fn agent_command(&self) -> Command {
        let mut command = self.fleet.command(AGENT);
        command.args(["--host", "a", "--identity", "keys/host-a", "--trust", "trust.json"]);
        command.args(["--server", &format!("nats://{}", self.proxy.address)]);
        command.args(["--heartbeat", "1s", "--state-dir", "hosts/a/state"]).args(&self.backend);
        command
    }

    pub fn start_agent(&mut self) {
        let mut command = self.agent_command();
        self.fleet.start_agent_as("a", &mut command);
    }

    pub fn agent(&mut self) -> &mut Process {
        self.fleet.agents.get_mut("a").expect("the agent runs")
    }

    pub fn restart_agent(&mut self, signal: Signal) {
        self.fleet.stop_agent("a", signal);
        self.start_agent();
    }

    /// Ends the agent and all that it started.
    pub fn cut_power(&mut self) {
        self.fleet.stop_agent("a", Signal::KILL);
        // A process shows no environment while it execs, so one empty scan is not enough.
        let mut empty_looks = 0;
        wait_until("the host's processes to end", || {
            let running = Sandbox::running(&self.fleet);
            empty_looks = if running.is_empty() { empty_looks + 1 } else { 0 };
            running.into_iter().for_each(|pid| _ = kill_process(pid, Signal::KILL));
            empty_looks > 2
        });
    }

    /// This test's processes whose arguments hold these words.
    pub fn processes(&self, words: &str) -> Vec<Pid> {
        let line =
            |pid: &Pid| fs::read_to_string(format!("/proc/{}/cmdline", pid.as_raw_nonzero()));
        let holds = |pid: &Pid| line(pid).is_ok_and(|line| line.replace('\0', " ").contains(words));
        Sandbox::running(&self.fleet).into_iter().filter(holds).collect()
    }

    /// `nixfleet-agent status --json`, once it passes `test`.
    #[track_caller]
    pub fn status_when(&self, test: impl Fn(&Value) -> bool) -> Value {
        wait_for("the right status", || {
            let run = self.fleet.shell("nixfleet-agent status --json --state-dir hosts/a/state");
            (run.code == 0).then(|| run.json()).filter(&test)
        })
    }

    /// Puts a shell script before the host's activator, which it calls as `real "$@"`.
    pub fn wrap_activator(&mut self, lines: &str) -> PathBuf {
        let head = "#!/bin/sh\ncd \"$(dirname \"$0\")\"\nreal() { ./activator \"$@\"; }\n";
        let wrapper = self.fleet.script("hosts/a/wrapper", &format!("{head}{lines}\n"));
        self.backend = vec!["--activator".into(), wrapper.clone().into()];
        wrapper
    }

    pub fn proof(&self, closure: &str, host: &str, signed_at: Timestamp, key: &str) -> Proof {
        let release = sign(&self.fleet, closure, signed_at, key);
        release.proof(&"stable".parse().unwrap(), &host.parse().unwrap()).unwrap()
    }

    fn next_position(&mut self) -> Position {
        self.sequence += 1;
        position(self.sequence)
    }

    /// Returns a valid order, which a test can then make invalid.
    pub fn activation(&mut self, closure: &str) -> Activation {
        let (id, now) = (self.next_position(), Timestamp::now());
        self.latest_activation = id.sequence;
        let rollout = format!("stable@{closure}").parse().unwrap();
        Activation {
            way_back: None,
            last_good: None,
            id,
            rollout: Attempt { id: rollout, number: id.sequence.try_into().unwrap() },
            wave: 0,
            start_by: after(now, 300),
            reboot_by: None,
            proof: self.proof(closure, "a", now, "ci"),
        }
    }

    pub fn activate(&mut self, closure: &str) -> Position {
        let activation = self.activation(closure);
        self.order(Order::Activate(activation))
    }

    /// Orders an activation, and gives the stage in which that comes to rest.
    #[track_caller]
    pub fn roll_out(&mut self, closure: &str) -> Stage {
        let order = self.activate(closure);
        self.outcome(order)
    }

    #[track_caller]
    pub fn converge(&mut self, closure: &str) {
        assert_eq!(self.roll_out(closure), Stage::Converged);
    }

    pub fn revert(&mut self, to: &str) -> Position {
        let (id, undoes) = (self.next_position(), position(self.latest_activation));
        let to = to.parse().unwrap();
        self.order(Order::Revert(Revert { id, undoes, to, seal: None, command: None }))
    }

    pub fn order(&mut self, order: Order) -> Position {
        let id = order.id();
        self.intend(Some(order), None);
        id
    }

    /// Has the host download ahead, and gives the failure if there is one.
    #[track_caller]
    pub fn download(&mut self, closure: &str) -> Option<String> {
        let (id, proof) = (self.next_position(), self.proof(closure, "a", Timestamp::now(), "ci"));
        self.intend(None, Some(Download { id, proof }));
        let report = self.report_when(|it| it.download.as_ref().is_some_and(|it| it.id == id));
        report.download.unwrap().failure.map(|failure| failure.to_string())
    }

    pub fn intend(&mut self, order: Option<Order>, download: Option<Download>) {
        self.send_intent(order, download, Tasks::default());
    }

    pub fn assign(&mut self, tasks: Tasks) {
        self.send_intent(None, None, tasks);
    }

    fn send_intent(&mut self, order: Option<Order>, download: Option<Download>, tasks: Tasks) {
        let intent = Intent {
            version: Version,
            fleet: FleetName::default(),
            host: "a".parse().unwrap(),
            position: self.next_position(),
            last_report: self.last_report,
            order,
            download,
            tasks,
        };
        self.runtime.block_on(self.control.store_intents(vec![intent])).unwrap();
    }

    /// All that the bus has stored, each checked against the host's key.
    pub fn reports(&self) -> Vec<Report> {
        let (position, reports) = &mut *self.reports.borrow_mut();
        let batch = self.runtime.block_on(self.control.reports(*position, 1000)).unwrap();
        *position = batch.position;
        for (_, bytes) in batch.messages {
            let report: Signed<Report> = serde_json::from_slice(&bytes).unwrap();
            report.verify(&self.fleet.key("host-a").identity.public()).unwrap();
            reports.push(Report::clone(&report));
        }
        reports.clone()
    }

    /// The newest report, once it passes `test`.
    #[track_caller]
    pub fn report_when(&self, test: impl Fn(&Report) -> bool) -> Report {
        wait_for("the right report", || self.reports().pop().filter(&test))
    }

    #[track_caller]
    pub fn stage_when(&self, order: Position, test: impl Fn(&Stage) -> bool) -> Report {
        self.report_when(|it| {
            it.work.as_ref().is_some_and(|it| it.order == order && test(&it.stage))
        })
    }

    /// Waits until the switch is confirmed, and the probes pass.
    #[track_caller]
    pub fn wait_for_soak(&self, order: Position) {
        self.stage_when(order, |stage| matches!(stage, Stage::Soaking { .. }));
        self.report_when(|report| report.health == nixfleet_proto::report::Health::Passing);
    }

    /// The stage in which an order comes to rest.
    #[track_caller]
    pub fn outcome(&self, order: Position) -> Stage {
        use Stage::{Accepted, Rebooting, Reverting, Soaking, Switching};
        let rests = |stage: &Stage| {
            !matches!(stage, Accepted | Switching | Rebooting | Soaking { .. } | Reverting(_))
        };
        self.stage_when(order, rests).work.unwrap().stage
    }
}

/// Asserts that a value fits a pattern, and that its debug form holds some words.
macro_rules! assert_is {
    ($value:expr, $pattern:pat $(, $words:expr)*) => {{
        let value = $value;
        assert!(matches!(&value, $pattern) $(&& format!("{value:?}").contains($words))*, "{value:?}");
    }};
}
pub(super) use assert_is;
