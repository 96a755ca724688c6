//! One fleet: its files, a bus with an account for each host, a reconciler, and the agents.

use std::{
    fmt::Write,
    fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    time::{Duration, Instant},
};

use async_nats::{Auth, Client, ConnectOptions, jetstream};
use nixfleet_agent::OperationKind;
use nixfleet_ci_signer::ReleaseKey;
use nixfleet_manifests::Trust;
use nixfleet_proto::{Digest, Identity};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use crate::{
    server::{Process, Server},
    swarm::Swarm,
    until,
};

pub fn host_name(number: usize) -> String {
    format!("host-{number:05}")
}

pub fn identity(name: &str) -> Identity {
    Identity::from_seed(Digest::of(name).as_bytes())
}

pub struct Shape {
    pub hosts: usize,
    /// A line for a budget over all hosts.
    pub budget: &'static str,
    pub waves: &'static str,
    pub debounce: &'static str,
}

pub struct Rig {
    pub swarm: Swarm,
    pub reconciler: Process,
    pub server: Server,
    /// Logged in as the reconciler, to look at the streams.
    pub observer: Client,
    files: Files,
}

struct Files {
    shape: Shape,
    version: usize,
    dir: TempDir,
}

impl Rig {
    /// Returns once a first release is on every host.
    pub async fn start(shape: Shape) -> Self {
        let (hosts, dir) = (shape.hosts, TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        let mut files = Files { shape, version: 0, dir };
        for name in ["release", "ops", "reconciler"] {
            let path = files.dir.path().join(format!("{name}.key"));
            fs::write(&path, identity(name).to_openssh()).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
        }
        let key = ReleaseKey::from_file(&files.dir.path().join("release.key")).unwrap();
        let trust = Trust::of(key.public());
        fs::write(files.dir.path().join("trust.json"), trust.to_json()).unwrap();
        files.sign_next().await;
        let public = identity("reconciler").public().to_string();
        let config =
            ["bus", "config", "release", "--out", "accounts.conf", "--reconciler", &public];
        finish(files.nixfleet().args(config)).await;

        let server = Server::start(files.dir.path(), "accounts { include accounts.conf }").await;
        let reconciler = files.start_reconciler(&server).await;
        let observer = observer(&server).await;
        let swarm = Swarm::start(&server.url(), hosts, &trust);
        let rig = Self { swarm, reconciler, server, observer, files };
        rig.wait().await;
        rig
    }

    pub fn dir(&self) -> &Path {
        self.files.dir.path()
    }

    /// Signs a release that changes every host.
    pub async fn sign_next(&mut self) {
        self.files.sign_next().await;
    }

    /// Gives the instant at which `nixfleet publish` was started.
    pub async fn publish(&self) -> Instant {
        let start = Instant::now();
        self.run(&["publish", "release"]).await;
        start
    }

    /// Waits for the newest release to succeed, and returns when each switch and commit began. It
    /// checks that each host switched once.
    pub async fn wait(&self) -> Vec<(OperationKind, Instant)> {
        self.run(&["rollout", "wait", &self.rollout(), "--timeout", "15m"]).await;
        let task_times = self.swarm.take_task_times();
        let switches = task_times.iter().filter(|(task, _)| *task == OperationKind::Switch).count();
        assert_eq!(switches, self.files.shape.hosts, "hosts were skipped, or switched twice");
        task_times
    }

    pub fn rollout(&self) -> String {
        format!("stable@v{}", self.files.version)
    }

    pub async fn run(&self, args: &[&str]) -> Vec<u8> {
        finish(self.files.nixfleet().args(args).env("NIXFLEET_SERVER", self.server.url())).await
    }

    pub async fn json(&self, args: &[&str]) -> Value {
        serde_json::from_slice(&self.run(&[args, &["--json"]].concat()).await).unwrap()
    }

    /// `None` while the stream is not there.
    pub async fn stream(&self, topic: &str) -> Option<jetstream::stream::State> {
        let context = jetstream::new(self.observer.clone());
        let stream = context.get_stream(format!("nixfleet-{topic}-default")).await.ok()?;
        Some(stream.cached_info().state.clone())
    }

    /// Waits until each host has sent a heartbeat since the bus last started.
    pub async fn until_all_are_heard(&self) {
        let hosts = self.files.shape.hosts as u64;
        let are_heard =
            async || self.stream("heartbeats").await.is_some_and(|it| it.messages == hosts);
        until("every host's heartbeat", are_heard).await;
    }

    /// Gives the time from the start of a reconciler with an empty disk to the end of its first tick.
    pub async fn replace_reconciler(&mut self) -> Duration {
        self.reconciler.kill().await;
        // A standby does not plan, so the dead one's lease must have run out.
        tokio::time::sleep(Duration::from_secs(6)).await;
        fs::remove_dir_all(self.dir().join("cache")).unwrap();
        let start = Instant::now();
        self.reconciler = self.files.start_reconciler(&self.server).await;
        start.elapsed()
    }

    pub async fn stop(mut self) {
        self.swarm.stop().await;
        self.reconciler.kill().await;
        self.server.process.kill().await;
    }
}

impl Files {
    fn nixfleet(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nixfleet"));
        command.env_clear().current_dir(self.dir.path()).env("NIXFLEET_CONFIG", "/dev/null");
        command.envs([("NIXFLEET_TRUST", "trust.json"), ("NIXFLEET_IDENTITY", "ops.key")]);
        command
    }

    async fn start_reconciler(&self, server: &Server) -> Process {
        let mut command = self.nixfleet();
        command.args(["reconciler", "--identity", "reconciler.key", "--dir", "cache"]);
        command.args(["--bootstrap", "release", "--debounce", self.shape.debounce]);
        command.args(["--server", &server.url()]);
        Process::start(&mut command, &self.dir.path().join("reconciler.log"), "fleet: ").await.0
    }

    async fn sign_next(&mut self) {
        self.version += 1;
        let (Shape { hosts, budget, waves, .. }, version) = (&self.shape, self.version);
        let mut text = format!(
            "operators.ops = {{ pubkey = '{}', roles = ['admin'] }}
             channels.stable = {{ rolloutPolicy = 'main', freshnessWindow = 1440 }}
             actions.nothing = {{ command = ['true'], mutating = false }}
             rolloutPolicies.main.waves = [{waves}]
             disruptionBudgets = [{{ selector = {{ all = true }}, {budget} }}]\n",
            identity("ops").public()
        );
        for name in (0..*hosts).map(host_name) {
            let (key, hash) = (identity(&name).public(), Digest::of(format!("{name} {version}")));
            let closure = format!("{hash:.32}-nixos-system-{name}-26.05");
            let _ = writeln!(
                text,
                "[hosts.{name}]\nchannel = 'stable'\npubkey = '{key}'\nclosureHash = '{closure}'"
            );
        }
        fs::write(self.dir.path().join("fleet.toml"), text).unwrap();
        let release = ["release", "--key", "release.key", "--out", "release", "--ref"];
        finish(self.nixfleet().args(release).arg(format!("v{version}"))).await;
    }
}

async fn finish(command: &mut Command) -> Vec<u8> {
    let output = command.output().await.unwrap();
    let said = String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}:\n{said}");
    output.stdout
}

async fn observer(server: &Server) -> Client {
    let options = ConnectOptions::with_auth_callback(|nonce| async move {
        let key = nkeys::KeyPair::new_from_raw(
            nkeys::KeyPairType::User,
            *Digest::of("reconciler").as_bytes(),
        );
        let (key, mut auth) = (key.unwrap(), Auth::new());
        (auth.nkey, auth.signature) = (Some(key.public_key()), key.sign(&nonce).ok());
        Ok(auth)
    });
    options.connect(server.url()).await.unwrap()
}
