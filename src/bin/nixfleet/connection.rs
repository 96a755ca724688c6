//! Which bus, which fleet, and as whom: from flags, then `NIXFLEET_*`, then the config file.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use nixfleet_bus::{DEFAULT_SERVER, Login};
use nixfleet_client::keys;
use nixfleet_proto::{FleetName, Signer};
use serde::Deserialize;

use crate::exit::Usage;

// The flags of every command that uses the bus, and the keys of the config file.
#[derive(Debug, Default, Clone, clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    /// The bus; commas separate a cluster's servers [env: NIXFLEET_SERVER] [default: nats://127.0.0.1:4222]
    #[arg(long, value_name = "URL", global = true, help_heading = "Connection")]
    pub server: Option<String>,
    /// Insist on TLS, under the authorities in this PEM file [env: NIXFLEET_CA] [default: the machine's, for tls://]
    #[arg(long, value_name = "FILE", global = true, help_heading = "Connection")]
    pub ca: Option<PathBuf>,
    /// The fleet's name [env: NIXFLEET_FLEET] [default: default]
    #[arg(long, value_name = "NAME", global = true, help_heading = "Connection")]
    pub fleet: Option<FleetName>,
    /// Your SSH ed25519 private key, or the public half of one in ssh-agent [env: NIXFLEET_IDENTITY] [default: ~/.ssh/id_ed25519]
    #[arg(long, value_name = "FILE", global = true, help_heading = "Connection")]
    pub identity: Option<PathBuf>,
    /// The pinned release keys, for commands that verify [env: NIXFLEET_TRUST]
    #[arg(long, value_name = "FILE", global = true, help_heading = "Connection")]
    pub trust: Option<PathBuf>,
}

impl Options {
    /// Fills what the flags leave open from the environment, and then from the config file.
    pub fn resolve(self) -> anyhow::Result<Self> {
        Ok(self.or(Self::from_environment()?).or(Self::from_config_file()?))
    }

    /// One URL, or several with commas between them.
    pub fn server(&self) -> &str {
        self.server.as_deref().unwrap_or(DEFAULT_SERVER)
    }

    pub fn fleet(&self) -> FleetName {
        self.fleet.clone().unwrap_or_default()
    }

    /// Reads the key, and asks for its passphrase if it must.
    pub fn identity(&self) -> anyhow::Result<Arc<dyn Signer>> {
        let usual = || Some(env::home_dir()?.join(".ssh/id_ed25519")).filter(|path| path.exists());
        let Some(path) = self.identity.clone().or_else(usual) else {
            let missing =
                || missing("identity", "the private key of an operator in the fleet file");
            return Ok(keys::from_agent()?.ok_or_else(missing)?);
        };
        keys::from_file(&path)
            .with_context(|| format!("cannot use {} as your identity", path.display()))
    }

    pub fn login(&self) -> anyhow::Result<Login> {
        let login = Login::new(self.server(), self.fleet(), self.identity()?);
        Ok(login.map_err(|error| Usage(error.to_string()))?.with_ca(self.ca.as_deref())?)
    }

    pub fn trust(&self) -> anyhow::Result<&Path> {
        Ok(self.trust.as_deref().ok_or_else(|| missing("trust", "the path of trust.json"))?)
    }

    fn or(self, other: Self) -> Self {
        Self {
            server: self.server.or(other.server),
            ca: self.ca.or(other.ca),
            fleet: self.fleet.or(other.fleet),
            identity: self.identity.or(other.identity),
            trust: self.trust.or(other.trust),
        }
    }

    fn from_environment() -> Result<Self, Usage> {
        let text = |name| variable(name).map(|value| value.to_string_lossy().into_owned());
        let fleet = text("NIXFLEET_FLEET").map(|name| name.parse()).transpose();
        Ok(Self {
            server: text("NIXFLEET_SERVER"),
            ca: variable("NIXFLEET_CA").map(PathBuf::from),
            fleet: fleet.map_err(|error| Usage(format!("NIXFLEET_FLEET: {error}")))?,
            identity: variable("NIXFLEET_IDENTITY").map(PathBuf::from),
            trust: variable("NIXFLEET_TRUST").map(PathBuf::from),
        })
    }

    fn from_config_file() -> anyhow::Result<Self> {
        let Some(path) = config_file() else { return Ok(Self::default()) };
        let read = || anyhow::Ok(toml::from_str::<Self>(&nixfleet_files::read_text(&path)?)?);
        let file =
            read().with_context(|| format!("cannot use the config file {}", path.display()))?;
        let locate = |given: PathBuf| match (given.strip_prefix("~"), env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => path.parent().unwrap_or(Path::new("")).join(given),
        };
        Ok(Self {
            ca: file.ca.map(locate),
            identity: file.identity.map(locate),
            trust: file.trust.map(locate),
            ..file
        })
    }
}

/// For a command that needs no bus: the `given` trust file, or else the one that the settings name.
pub fn trust_file(given: Option<PathBuf>) -> anyhow::Result<PathBuf> {
    Ok(Options { trust: given, ..Options::default() }.resolve()?.trust()?.to_owned())
}

fn missing(key: &str, what: &str) -> Usage {
    let name = key.to_uppercase();
    Usage(format!("give {what} with --{key}, NIXFLEET_{name}, or `{key}` in the config file"))
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The file that `NIXFLEET_CONFIG` names must exist; the usual ones need not.
fn config_file() -> Option<PathBuf> {
    variable("NIXFLEET_CONFIG").map(PathBuf::from).or_else(|| {
        let own = variable("XDG_CONFIG_HOME").map(PathBuf::from);
        let own = own.or_else(|| Some(env::home_dir()?.join(".config")));
        let folders = own.into_iter().chain([PathBuf::from("/etc")]);
        folders.map(|folder| folder.join("nixfleet/config.toml")).find(|path| path.exists())
    })
}

/// Moves connection flags that stand before the command behind it, so both orders work while
/// commands that need no bus keep them out of their help.
pub fn options_last(mut args: Vec<OsString>) -> Vec<OsString> {
    const FLAGS: [&str; 5] = ["--server", "--ca", "--fleet", "--identity", "--trust"];
    let mut command = 1;
    while let Some(arg) = args.get(command).map(|arg| arg.to_string_lossy()) {
        match arg.split_once('=') {
            Some((flag, _)) if FLAGS.contains(&flag) => command += 1,
            None if FLAGS.contains(&&*arg) => command += 2,
            _ => break,
        }
    }
    if command < args.len() {
        let end = args.iter().skip(command).position(|arg| arg == "--");
        let end = end.map_or(args.len(), |offset| command + offset);
        args[1..end].rotate_left(command - 1);
    }
    args
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connection_flags_may_stand_before_the_command() {
        let moved =
            |line: &str| options_last(line.split(' ').map(Into::into).collect()).join(" ".as_ref());
        assert_eq!(moved("n --server s --fleet=f why h"), "n why h --server s --fleet=f");
        assert_eq!(moved("n --server s why -- h"), "n why --server s -- h");
        for unchanged in ["n", "n --server", "n --server s", "n status --server s"] {
            assert_eq!(moved(unchanged), unchanged);
        }
    }
}
