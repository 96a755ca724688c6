//! The backend of a real host: NixOS, nix-darwin, system-manager, or any other through a program.

mod command;
mod detach;
mod healing;
mod jobs;
mod nix;
mod nixos;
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

use nixfleet_agent_machine::{Job, JobId, Outcome, Task};
use nixfleet_proto::{Closure, Text};

use self::{detach::Launcher, jobs::JobDir, shell::Shell};
pub use self::{
    jobs::work,
    settings::{BootSettings, Bootloader, Kind, Settings},
};
use crate::{Backend, Error, Sight, Supervisor, backend::uptime, files, process::capture};

/// For a program that only has to say how things are.
const QUERY_LIMIT: Duration = Duration::from_secs(30);
const WATCHDOG_SETTINGS: &str = "watchdog.json";

#[derive(Debug)]
pub struct Host {
    pub(crate) settings: Settings,
    pub(crate) boot: Text,
    /// The watchdog has none: it is outside the agent's unit already, and only ever goes back.
    launcher: Option<Launcher>,
}

impl Host {
    /// Jobs and the watchdog run as the subcommands `job` and `watchdog` of this process's binary.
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

    /// With the settings of the agent that began the last switch; `None` if none has.
    pub(crate) async fn for_watchdog(dir: &Path) -> Result<Option<Self>, Error> {
        let Some(settings) = files::read_json(&dir.join(WATCHDOG_SETTINGS))? else {
            return Ok(None);
        };
        Ok(Some(Self { boot: boot_id(&settings).await?, settings, launcher: None }))
    }

    /// Waits for a change that an earlier agent began, and that the state folder knows nothing of.
    /// To report before its end would have the host's slot given away in the middle of it.
    pub async fn await_forgotten_change(&self, supervisor: Supervisor) {
        let dir = &self.settings.state_dir;
        let is_forgotten = || switch_lock::is_held(dir) && !jobs::has_worker(dir);
        if is_forgotten() {
            tracing::warn!("the state folder was wiped during a switch; waiting for its end");
        }
        while is_forgotten() {
            supervisor.during(tokio::time::sleep(Duration::from_millis(100))).await;
        }
    }

    pub(crate) fn is_working_on(&self, job: JobId) -> bool {
        JobDir::new(&self.settings.state_dir, job).has_worker()
    }

    async fn start_watchdog(&self, launcher: &Launcher, job: JobId) -> Result<(), Error> {
        let dir = &self.settings.state_dir;
        files::write_json(&dir.join(WATCHDOG_SETTINGS), &self.settings)?;
        // A unit that runs this link at boot watches a deferred closure with the old binary.
        let link = dir.join("watchdog");
        files::remove(&link);
        std::os::unix::fs::symlink(launcher.binary(), &link)
            .map_err(Error::file("create", &link))?;
        launcher.launch("watchdog", job, &[]).await
    }
}

impl Backend for Host {
    async fn look(&self) -> Result<Sight, Text> {
        let settings = &self.settings;
        let (running, reboot_pending) = match &settings.kind {
            Kind::Command(program) => (command::current(settings, program).await?, None),
            Kind::Nixos => nixos::observe(settings)?,
            _ => (nix::current(settings)?, None),
        };
        Ok(Sight {
            boot: self.boot.clone(),
            running,
            held: is_held(&settings.state_dir),
            reboot_pending,
        })
    }

    async fn run(&self, job: &Job) -> Outcome {
        let settings = &self.settings;
        let in_time = uptime() <= job.start_by;
        let ended = match (job.task, &settings.kind) {
            (Task::Switch | Task::Stage | Task::Commit, _) => return jobs::follow(self, job).await,
            _ if !in_time => return jobs::too_late(),
            (Task::Fetch, Kind::Command(program)) => {
                return command::prepare(settings, program, job).await;
            }
            (Task::Fetch, _) => nix::fetch(settings, job).await,
            (Task::Reboot, kind) => {
                let mut command = match kind {
                    Kind::Command(program) => command::call(settings, program, "reboot", job),
                    Kind::Darwin => settings.system_tool("shutdown", &["-r", "now"]),
                    _ => settings.system_tool("systemctl", &["reboot"]),
                };
                capture(&mut command, job.limit).await.and_then(|ended| ended.success()).map(drop)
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

/// Does a switch, a staging or a commit. An error is an outcome too, and ends the job early.
async fn perform(shell: &Shell<'_>, job: &Job) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    if job.task != Task::Switch {
        return match (&settings.kind, job.task) {
            (Kind::Command(program), Task::Commit) => command::commit(shell, program, job).await,
            (Kind::Nixos, Task::Commit) => nixos::boot::commit(shell, job).await,
            (Kind::Nixos, _) => nixos::boot::stage(shell, job).await,
            // Their switch has done it.
            _ => Ok(Outcome::DONE),
        };
    }
    let before = units::note_before(settings, job).await;
    match &settings.kind {
        Kind::Command(program) => command::activate(shell, program, job).await,
        Kind::Nixos => nixos::switch(shell, job, &before).await,
        Kind::Darwin => {
            nix::set_profile(shell, &job.closure).await?;
            shell.succeed(&mut nix::program(settings, &job.closure, "activate")).await?;
            Ok(Outcome::DONE)
        }
        Kind::SystemManager => system_manager::switch(shell, job, &before).await,
    }
}

/// A success, with these warnings on one line.
fn done(warnings: impl IntoIterator<Item = String>) -> Outcome {
    let line = Vec::from_iter(warnings).join("; ");
    Outcome::Done { warning: (!line.is_empty()).then(|| line.into()) }
}

/// A link counts even if it leads nowhere.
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
