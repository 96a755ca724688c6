//! The agent's settings, which its workers and its watchdog need too.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use nixfleet_proto::{FleetName, HostName, Text};
use serde::{Deserialize, Serialize};
use tokio::process::Command;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Nixos,
    Darwin,
    SystemManager,
    /// Holds the path of the activator program.
    Command(PathBuf),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Bootloader {
    SystemdBoot,
    Grub,
    /// A bootloader on which the agent cannot set a one-shot entry.
    Other,
}

/// What the `nixos` backend is told about how the host boots.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct BootSettings {
    /// `None` means that the agent detects the bootloader.
    pub loader: Option<Bootloader>,
    /// Why the bootloader must not be asked to boot an entry once.
    pub once_is_unsafe: Option<Text>,
    pub keep_generations: Option<NonZeroUsize>,
}

/// All paths in the settings are absolute.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub fleet: FleetName,
    pub host: HostName,
    pub state_dir: PathBuf,
    pub kind: Kind,
    /// Stands in for `/`, so that nothing of this machine's own system is touched.
    pub root: Option<PathBuf>,
    /// The environment of programs that change the host. A transient unit inherits none.
    pub environment: BTreeMap<String, String>,
    #[serde(default)]
    pub boot: BootSettings,
}

impl Settings {
    /// Resolves an absolute path of the host under `root`.
    pub(super) fn path(&self, absolute: &str) -> PathBuf {
        self.root.as_deref().unwrap_or(Path::new("/")).join(absolute.trim_start_matches('/'))
    }

    pub(super) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.environment);
        command.envs(self.root.iter().map(|root| ("NIXFLEET_ROOT", root)));
        command
    }

    /// A machine-wide tool, such as `systemctl`. With a `root`, only that root's copy is used.
    pub(super) fn system_tool(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = match &self.root {
            Some(root) => self.command(root.join("bin").join(name)),
            None => self.command(name),
        };
        command.args(arguments);
        command
    }

    pub(super) fn has_systemd(&self) -> bool {
        self.path("/run/systemd/system").is_dir()
    }
}
