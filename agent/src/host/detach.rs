//! Starts processes that outlive the agent, and the stop of its unit.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Stdio,
};

use nixfleet_agent_machine::OperationId;
use rustix::process::geteuid;
use tokio::process::Command;
use tracing::warn;

use super::{QUERY_LIMIT, Settings};
use crate::{Error, files, process::capture};

/// Where the watchdog logs, on a host with no journal.
const LOG: &str = "detached.log";

#[derive(Debug)]
pub struct Launcher {
    binary: PathBuf,
    inode: u64,
    state_dir: PathBuf,
    is_system_service: bool,
}

impl Launcher {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let binary =
            std::env::current_exe().map_err(Error::file("find", Path::new("the agent")))?;
        let inode = fs::metadata(&binary).map_err(Error::file("read", &binary))?.ino();
        let is_system_service = settings.root.is_none()
            && settings.has_systemd()
            && geteuid().is_root()
            && settings.environment.contains_key("INVOCATION_ID");
        Ok(Self { binary, inode, state_dir: settings.state_dir.clone(), is_system_service })
    }

    pub fn binary(&self) -> &Path {
        &self.binary
    }

    /// Runs a subcommand of this very binary, even if a release has replaced its file.
    pub async fn launch(
        &self,
        verb: &str,
        operation: OperationId,
        arguments: &[&str],
    ) -> Result<(), Error> {
        let replaced = !fs::metadata(&self.binary).is_ok_and(|file| file.ino() == self.inode);
        let running = PathBuf::from(format!("/proc/{}/exe", std::process::id()));
        let binary = if replaced && running.exists() { &running } else { &self.binary };
        let finish = |command: &mut Command| {
            command.arg(verb).args(arguments).arg("--state-dir").arg(&self.state_dir);
        };

        if self.is_system_service {
            let mut command = Command::new("systemd-run");
            command.arg(format!(
                "--unit=nixfleet-{verb}-{}-{:04x}",
                operation.0,
                fastrand::u16(..)
            ));
            // With no default dependencies, it starts even while the boot or a switch is stuck.
            command.args(["--quiet", "--collect", "--no-ask-password", "--service-type=exec"]);
            command.args(["--property=DefaultDependencies=no", "--property=IgnoreOnIsolate=yes"]);
            command.args([
                "--property=Conflicts=shutdown.target",
                "--property=Before=shutdown.target",
            ]);
            // Restart the watchdog if it is killed, say for lack of memory: a release may have
            // removed the agent. A restarted worker does not repeat its operation.
            command.args(["--property=Restart=on-failure", "--property=RestartSec=1"]);
            command.arg(format!("--description=nixfleet {verb}"));
            finish(command.arg("--property=KillMode=process").arg("--").arg(binary));
            match capture(&mut command, QUERY_LIMIT).await.and_then(|ended| ended.success()) {
                Ok(_) => return Ok(()),
                // A revert must be tried even on a host whose systemd no longer answers.
                Err(problem) => warn!("{problem}; starting the {verb} as a child instead"),
            }
        }

        // The child leaves this session by itself, with `setsid`.
        let log = files::open_private(&self.state_dir.join(LOG)).map_or(Stdio::null(), Stdio::from);
        let mut command = Command::new(binary);
        finish(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log));
        let mut child = command.spawn().map_err(Error::file("run", binary))?;
        tokio::spawn(async move { child.wait().await });
        Ok(())
    }
}
