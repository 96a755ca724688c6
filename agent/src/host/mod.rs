//! The backend of a real host: NixOS, nix-darwin, system-manager, or any other through a program.

mod command;
mod detach;
mod healing;
mod nix;
mod nixos;
mod operations;
mod settings;
mod shell;
mod switch_lock;
mod system_manager;
mod units;

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use nixfleet_agent_machine::{Operation, OperationId, OperationKind, Outcome};
use nixfleet_proto::{Closure, Text};

use self::{detach::Launcher, operations::OperationDir, shell::Shell};
pub use self::{
    operations::work,
    settings::{BootSettings, Bootloader, Kind, Settings},
};
use crate::{Backend, Error, Observation, Supervisor, backend::uptime, files, process::capture};

/// The time limit for a program that only queries the host.
const QUERY_LIMIT: Duration = Duration::from_secs(30);
const WATCHDOG_SETTINGS: &str = "watchdog.json";

#[derive(Debug)]
pub struct Host {
    pub(crate) settings: Settings,
    pub(crate) boot: Text,
    /// `None` in the watchdog, which already runs outside the agent's unit and only reverts.
    launcher: Option<Launcher>,
}

impl Host {
    /// Operations and the watchdog run as this binary's subcommands `job` and `watchdog`.
    pub async fn new(settings: Settings) -> Result<Self, Error> {
        let running = settings.path("/run/current-system");
        if settings.kind == Kind::Nixos && !running.is_symlink() {
            let problem = "this is not NixOS; choose another `--backend`";
            return Err(Error::file("find", &running)(problem));
        }
        let launcher = Some(Launcher::new(&settings)?);
        switch_lock::create(&settings.state_dir);
        Ok(Self { boot: boot_id(&settings).await?, settings, launcher })
    }

    /// Uses the settings of the agent that began the last switch; `None` if there was none.
    pub(crate) async fn for_watchdog(dir: &Path) -> Result<Option<Self>, Error> {
        let Some(settings) = files::read_json(&dir.join(WATCHDOG_SETTINGS))? else {
            return Ok(None);
        };
        Ok(Some(Self { boot: boot_id(&settings).await?, settings, launcher: None }))
    }

    /// Waits for a change that an earlier agent began before the state folder was wiped. A report
    /// sent sooner would make the reconciler give the host's slot away in mid-change.
    pub async fn await_forgotten_change(&self, supervisor: Supervisor) {
        let dir = &self.settings.state_dir;
        let is_forgotten = || switch_lock::is_held(dir) && !operations::has_worker(dir);
        if is_forgotten() {
            tracing::warn!("the state folder was wiped during a switch; waiting for its end");
        }
        while is_forgotten() {
            supervisor.during(tokio::time::sleep(Duration::from_millis(100))).await;
        }
    }

    pub(crate) fn is_working_on(&self, operation: OperationId) -> bool {
        OperationDir::new(&self.settings.state_dir, operation).has_worker()
    }

    async fn start_watchdog(
        &self,
        launcher: &Launcher,
        operation: OperationId,
    ) -> Result<(), Error> {
        let dir = &self.settings.state_dir;
        files::write_json(&dir.join(WATCHDOG_SETTINGS), &self.settings)?;
        // A unit that runs this link at boot watches a deferred closure with the old binary.
        let link = dir.join("watchdog");
        files::remove(&link);
        std::os::unix::fs::symlink(launcher.binary(), &link)
            .map_err(Error::file("create", &link))?;
        launcher.launch("watchdog", operation, &[]).await
    }
}

impl Backend for Host {
    async fn observe(&self) -> Result<Observation, Text> {
        let settings = &self.settings;
        let (running, reboot_pending) = match &settings.kind {
            Kind::Command(program) => (command::current(settings, program).await?, None),
            Kind::Nixos => nixos::observe(settings)?,
            _ => (nix::current(settings)?, None),
        };
        Ok(Observation {
            boot: self.boot.clone(),
            running,
            held: is_held(&settings.state_dir),
            reboot_pending,
        })
    }

    async fn run(&self, operation: &Operation) -> Outcome {
        let settings = &self.settings;
        let in_time = uptime() <= operation.start_by;
        let ended = match (operation.kind, &settings.kind) {
            (OperationKind::Switch | OperationKind::Stage | OperationKind::Commit, _) => {
                return operations::follow(self, operation).await;
            }
            _ if !in_time => return operations::too_late(),
            (OperationKind::Fetch, Kind::Command(program)) => {
                return command::prepare(settings, program, operation).await;
            }
            (OperationKind::Fetch, _) => nix::fetch(settings, operation).await,
            (OperationKind::Reboot, kind) => {
                let mut command = match kind {
                    Kind::Command(program) => command::call(settings, program, "reboot", operation),
                    Kind::Darwin => settings.system_tool("shutdown", &["-r", "now"]),
                    _ => settings.system_tool("systemctl", &["reboot"]),
                };
                capture(&mut command, operation.limit)
                    .await
                    .and_then(|ended| ended.success())
                    .map(drop)
            }
        };
        ended.map_or_else(Outcome::failed, |()| Outcome::DONE)
    }

    fn keep(&self, closures: &[Closure]) {
        units::keep(&self.settings, closures);
        if !matches!(self.settings.kind, Kind::Command(_)) {
            nix::keep(&self.settings, closures);
        }
    }

    async fn check_units(&self, closure: &Closure, max: u32) -> Result<(), Text> {
        units::check(&self.settings, closure, max).await
    }
}

/// Performs a switch, staging or commit. `Err` is also an outcome, so that `?` can end it early.
async fn perform(shell: &Shell<'_>, operation: &Operation) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    if operation.kind != OperationKind::Switch {
        return match (&settings.kind, operation.kind) {
            (Kind::Command(program), OperationKind::Commit) => {
                command::commit(shell, program, operation).await
            }
            (Kind::Nixos, OperationKind::Commit) => nixos::boot::commit(shell, operation).await,
            (Kind::Nixos, _) => nixos::boot::stage(shell, operation).await,
            // On the other backends, the switch has already made the closure the default.
            _ => Ok(Outcome::DONE),
        };
    }
    let before = units::note_before(settings, operation).await;
    match &settings.kind {
        Kind::Command(program) => command::activate(shell, program, operation).await,
        Kind::Nixos => nixos::switch(shell, operation, &before).await,
        Kind::Darwin => {
            nix::set_profile(shell, &operation.closure).await?;
            shell.succeed(&mut nix::program(settings, &operation.closure, "activate")).await?;
            Ok(Outcome::DONE)
        }
        Kind::SystemManager => system_manager::switch(shell, operation, &before).await,
    }
}

/// A success, with these warnings on one line.
fn done(warnings: impl IntoIterator<Item = String>) -> Outcome {
    let line = Vec::from_iter(warnings).join("; ");
    Outcome::Done { warning: (!line.is_empty()).then(|| line.into()) }
}

/// Whether the `hold` file exists. A dangling symlink counts.
pub(crate) fn is_held(state_dir: &Path) -> bool {
    state_dir.join("hold").symlink_metadata().is_ok()
}

async fn boot_id(settings: &Settings) -> Result<Text, Error> {
    const ACTION: &str = "read the boot ID from";
    const LINUX: &str = "/proc/sys/kernel/random/boot_id";
    let id = if cfg!(target_os = "macos") {
        let sysctl = PathBuf::from("/usr/sbin/sysctl");
        let mut command = settings.command(&sysctl);
        let ended = capture(command.args(["-n", "kern.bootsessionuuid"]), QUERY_LIMIT).await;
        ended.and_then(|ended| ended.success()).map_err(Error::file(ACTION, &sysctl))?
    } else {
        let read = fs::read_to_string(settings.path(LINUX)).or_else(|_| fs::read_to_string(LINUX));
        read.map_err(Error::file(ACTION, Path::new(LINUX)))?
    };
    Ok(id.trim().into())
}
