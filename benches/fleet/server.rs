//! A nats-server that syncs each write, and other processes that print a line when they are ready.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use tokio::process::{Child, Command};

use crate::until;

/// A child process that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    /// Returns once the process has written `ready` to its log, with the rest of that line.
    pub async fn start(command: &mut Command, log: &Path, ready: &str) -> (Self, String) {
        let file = fs::File::create(log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        loop {
            let text = fs::read_to_string(log).unwrap();
            if let Some((line, _)) =
                text.split_once(ready).and_then(|(_, rest)| rest.split_once('\n'))
            {
                return (Self(child), line.trim().to_owned());
            }
            assert!(child.try_wait().unwrap().is_none(), "{command:?} has ended:\n{text}");
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }

    pub async fn kill(&mut self) {
        self.0.kill().await.unwrap();
    }

    /// `field` is `VmRSS`, or `VmHWM` for the peak.
    pub fn megabytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id().unwrap())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024 / 1_000_000
    }

    pub fn cpu_seconds(&self) -> f64 {
        cpu_seconds(self.0.id().unwrap())
    }
}

pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

pub struct Server {
    pub process: Process,
    pub address: String,
    dir: PathBuf,
}

impl Server {
    /// `more` is added to its configuration.
    pub async fn start(dir: &Path, more: &str) -> Self {
        let config = format!(
            "authorization {{ timeout: 10 }}\njetstream {{ store_dir: {dir:?}, sync_interval: always, max_buffered_msgs: 10000 }}\n{more}"
        );
        fs::write(dir.join("nats.conf"), config).unwrap();
        Self::launch(dir, "-1").await
    }

    async fn launch(dir: &Path, port: &str) -> Self {
        let mut command = Command::new("nats-server");
        command.args(["-a", "127.0.0.1", "-p", port, "-c"]).arg(dir.join("nats.conf"));
        let (log, ready) = (dir.join("nats.log"), "Listening for client connections on");
        let (process, address) = Process::start(&mut command, &log, ready).await;
        until("the bus", async || fs::read_to_string(&log).unwrap().contains("is ready")).await;
        Self { process, address, dir: dir.to_owned() }
    }

    pub async fn kill_and_start(&mut self) {
        self.process.kill().await;
        *self = Self::launch(&self.dir, self.address.rsplit_once(':').unwrap().1).await;
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address)
    }
}
