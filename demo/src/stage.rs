//! The demo's processes: the real binaries, started as a user would start them.

use std::{
    env, fs,
    path::{Path, PathBuf, absolute},
    process::{Child, Command},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use tempfile::TempDir;

use crate::{Processes, files};

const POLL: Duration = Duration::from_millis(25);

/// One host. The first is the canary.
#[derive(Debug, Clone)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

impl Host {
    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/", self.port)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Good,
    /// It activates, and then fails every request.
    Broken,
}

/// Dropping it ends its processes and removes its folder.
pub struct DemoFleet {
    // Declared first, so the processes end before their folder goes.
    processes: Processes,
    dir: TempDir,
    /// The folder that holds `nixfleet` and `nixfleet-agent`.
    programs: PathBuf,
    hosts: Vec<Host>,
    children: Vec<(String, Child)>,
}

impl DemoFleet {
    /// Starts the hosts' web services, and writes the keys and the fleet file.
    pub async fn build(programs: &Path, hosts: u16) -> anyhow::Result<Self> {
        ensure!(
            programs.join("nixfleet-agent").exists(),
            "the demo needs nixfleet-agent beside nixfleet, in {}",
            programs.display()
        );
        let dir =
            TempDir::with_prefix("nixfleet-demo-").context("cannot make the demo's folder")?;
        let processes = Processes::new(dir.path())?;
        let programs = programs.to_owned();
        let mut stage = Self { processes, dir, programs, hosts: vec![], children: vec![] };
        fs::create_dir(stage.dir().join("logs"))?;
        for name in (1..=hosts).map(|number| format!("web-{number:02}")) {
            let (folder, log) = (format!("hosts/{name}"), format!("service-{name}"));
            files::install_host(&stage.dir().join(&folder))?;
            stage.spawn(&log, stage.programs.join("nixfleet"), &["demo", "--serve", &folder])?;
            let port = stage.line_after(&log, "port: ").await?.parse()?;
            stage.hosts.push(Host { name, port });
        }
        files::describe_fleet(stage.dir(), &stage.hosts)?;
        files::describe_shell(stage.dir(), &stage.programs, None)?;
        Ok(stage)
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// Builds a version, and signs it into the folder that the reconciler reads.
    pub async fn ship(&self, version: &str, build: Build) -> anyhow::Result<()> {
        let mut command = self.command(self.dir().join("ship"));
        command.arg(version).args((build == Build::Broken).then_some("broken"));
        let output = tokio::process::Command::from(command).output().await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "cannot sign {version}: {complaint}");
        Ok(())
    }

    /// Starts the bus, the reconciler and the agents, and gives the bus's address.
    pub async fn start(&mut self, nats_server: &Path) -> anyhow::Result<String> {
        let up = "up --dir server --trust trust.json --source release --listen 127.0.0.1:0 \
                  --http 0 --poll 300ms --debounce 100ms --nats-server";
        // The processes run in the demo's folder, so make a path absolute. A bare name uses PATH.
        let is_path = nats_server.components().count() > 1;
        let nats_server = if is_path { absolute(nats_server)? } else { nats_server.to_owned() };
        let nats_server = nats_server.to_string_lossy();
        let args: Vec<_> = up.split(' ').chain([&*nats_server]).collect();
        self.spawn("up", self.programs.join("nixfleet"), &args)?;
        let server = self.line_after("up", "bus: ").await?;
        files::describe_shell(self.dir(), &self.programs, Some(&server))?;
        for Host { name, .. } in self.hosts.clone() {
            let args = format!(
                "--host {name} --server {server} --identity keys/{name} --trust trust.json \
                 --state-dir hosts/{name}/state --heartbeat 5s --backend command --activator"
            );
            let activator = self.dir().join(format!("hosts/{name}/activator"));
            let activator = activator.to_string_lossy();
            let args: Vec<_> = args.split(' ').chain([&*activator]).collect();
            self.spawn(&format!("agent-{name}"), self.programs.join("nixfleet-agent"), &args)?;
        }
        Ok(server)
    }

    /// The dashboard's address, once it is started.
    pub async fn dashboard(&mut self) -> anyhow::Result<String> {
        self.line_after("up", "http: ").await
    }

    /// Waits until one of the processes ends, and returns its last output as an error.
    pub async fn first_exit(&mut self) -> anyhow::Error {
        loop {
            if let Err(error) = self.check() {
                return error;
            }
            tokio::time::sleep(POLL * 10).await;
        }
    }

    /// Builds a command without the user's own settings, which could point it at a real fleet.
    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            if name.to_string_lossy().starts_with("NIXFLEET_") {
                command.env_remove(name);
            }
        }
        command.env("NIXFLEET_CONFIG", "/dev/null").env("NIXFLEET_FLEET", "demo");
        command.env_remove("NOTIFY_SOCKET").current_dir(self.dir());
        self.processes.adopt(&mut command);
        command
    }

    fn spawn(&mut self, name: &str, program: PathBuf, args: &[&str]) -> anyhow::Result<()> {
        let log = fs::File::create(self.log(name))?;
        let child = self.command(program).args(args).stdout(log.try_clone()?).stderr(log).spawn();
        self.children.push((name.to_owned(), child.with_context(|| format!("starting {name}"))?));
        Ok(())
    }

    fn log(&self, name: &str) -> PathBuf {
        self.dir().join(format!("logs/{name}.log"))
    }

    /// Waits for a process to print a line that begins with `marker`, and gives the rest.
    async fn line_after(&mut self, name: &str, marker: &str) -> anyhow::Result<String> {
        loop {
            let log = fs::read_to_string(self.log(name))?;
            let mut lines = log.split_inclusive('\n');
            if let Some(rest) = lines.find_map(|line| line.strip_prefix(marker)?.strip_suffix('\n'))
            {
                return Ok(rest.to_owned());
            }
            self.check()?;
            tokio::time::sleep(POLL).await;
        }
    }

    fn check(&mut self) -> anyhow::Result<()> {
        let mut children = self.children.iter_mut();
        let ended =
            children.find_map(|(name, child)| Some((name.clone(), child.try_wait().ok()??)));
        let Some((name, status)) = ended else { return Ok(()) };
        let log = fs::read_to_string(self.log(&name))?;
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(8)..].join("\n");
        bail!("the demo's process `{name}` ended ({status}):\n{tail}")
    }
}
