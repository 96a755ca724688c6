//! What the Nix backends share: the store, its roots, and the system profile.

use std::{
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::{Closure, Text};
use tokio::{process::Command, task::spawn_blocking, time::timeout};
use tracing::warn;

use super::{Kind, Settings, shell::Shell};
use crate::{Error, files, process::capture_unlimited};

const ROOTS: &str = "/nix/var/nix/gcroots/nixfleet";
const HASH_ALPHABET: &str = "0123456789abcdfghijklmnpqrsvwxyz";
const MAX_LINKS: usize = 16;

/// The store directory as Nix names it, without the `root` prefix.
fn store_dir(settings: &Settings) -> &Path {
    Path::new(settings.environment.get("NIX_STORE_DIR").map_or("/nix/store", String::as_str))
}

/// The closure's path as Nix names it, without the `root` prefix.
pub fn store_path(settings: &Settings, closure: &Closure) -> PathBuf {
    store_dir(settings).join(closure.as_str())
}

/// Where the closure's files are.
pub fn location(settings: &Settings, closure: &Closure) -> PathBuf {
    match settings.root {
        Some(_) => settings.path("/nix/store").join(closure.as_str()),
        None => store_path(settings, closure),
    }
}

pub fn program(settings: &Settings, closure: &Closure, relative: &str) -> Command {
    settings.command(location(settings, closure).join(relative))
}

fn nix(settings: &Settings, tool: &str) -> Command {
    let mut command = settings.command(tool);
    if let Some(root) = &settings.root {
        command.arg("--store").arg(root);
    }
    command
}

pub fn profile(settings: &Settings) -> PathBuf {
    settings.path(match settings.kind {
        Kind::SystemManager => "/nix/var/nix/profiles/system-manager-profiles/system-manager",
        _ => "/nix/var/nix/profiles/system",
    })
}

pub fn nix_env(settings: &Settings, profile: &Path) -> Command {
    let mut command = nix(settings, "nix-env");
    command.arg("--profile").arg(profile);
    command
}

pub async fn set_profile(shell: &Shell<'_>, closure: &Closure) -> Result<(), Outcome> {
    let path = store_path(shell.settings, closure);
    shell.succeed(nix_env(shell.settings, &profile(shell.settings)).arg("--set").arg(path)).await
}

/// What runs, which on NixOS need not be what the profile says.
pub fn current(settings: &Settings) -> Result<Option<Closure>, Text> {
    match settings.kind {
        Kind::SystemManager => closure_at(settings, &profile(settings)),
        _ => closure_at(settings, &settings.path("/run/current-system")),
    }
}

/// The store path that a chain of links leads to; `None` if there is no such link.
pub fn closure_at(settings: &Settings, link: &Path) -> Result<Option<Closure>, Text> {
    let mut path = link.to_owned();
    for _ in 0..MAX_LINKS {
        path = match fs::read_link(&path) {
            Ok(target) => path.parent().unwrap_or(&path).join(target),
            Err(error) if error.kind() == io::ErrorKind::NotFound && path == link => {
                return Ok(None);
            }
            Err(error) => return Err(format!("cannot follow {}: {error}", link.display()).into()),
        };
        if path.parent() == Some(store_dir(settings)) {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            return name.parse().map(Some).map_err(Text::new);
        }
    }
    Err(format!("{} does not lead into the Nix store", link.display()).into())
}

fn is_store_name(closure: &Closure) -> bool {
    let Some((hash, name)) = closure.as_str().split_once('-') else { return false };
    hash.len() == 32
        && hash.chars().all(|c| HASH_ALPHABET.contains(c))
        && !name.is_empty()
        && !name.contains([':', '@'])
        // Realising a derivation would build it.
        && !name.ends_with(".drv")
}

pub async fn fetch(settings: &Settings, operation: &Operation) -> Result<(), Text> {
    if !is_store_name(&operation.closure) {
        let problem = "is not the name of a built store path; check `closureHash` and `--backend`";
        return Err(format!("{} {problem}", operation.closure).into());
    }
    // Add the GC root first, so that a collection cannot delete the fresh download.
    add_root(settings, &operation.closure).map_err(Text::new)?;
    let mut command = nix(settings, "nix-store");
    command.arg("--realise").arg(store_path(settings, &operation.closure));
    command.args(["--no-gc-warning", "--option", "require-sigs", "true"]);
    command.args(["--option", "narinfo-cache-negative-ttl", "0"]);
    // Nix lists a path as valid before its files are on the disk, and never fetches a valid path
    // again: a power cut would leave it damaged for good. Only newer versions know this option.
    command.args(["--option", "fsync-store-paths", "true"]);
    capture_unlimited(&mut command, operation.limit).await?.success()?;
    // Under another root, a flush would wait for all that this machine writes.
    if settings.root.is_none() {
        let store = store_dir(settings).to_owned();
        let flushed = timeout(operation.limit, spawn_blocking(move || flush(&store))).await;
        let flushed = flushed.map_err(|_| "the download was not written to the disk in time")?;
        flushed.map_err(Text::new)?.map_err(Text::new)?;
    }
    Ok(())
}

fn flush(dir: &Path) -> Result<(), Error> {
    let _open = fs::File::open(dir).map_err(Error::file("open", dir))?;
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(&_open).map_err(Error::file("flush", dir))?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    Ok(())
}

fn add_root(settings: &Settings, closure: &Closure) -> Result<(), Error> {
    let roots = settings.path(ROOTS);
    let link = roots.join(closure.as_str());
    match fs::create_dir_all(&roots).and_then(|()| symlink(store_path(settings, closure), &link)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && link.is_symlink() => Ok(()),
        result => result.map_err(Error::file("create the garbage-collection root", &link)),
    }
}

/// The closures that the agent keeps from garbage collection.
pub fn rooted(settings: &Settings) -> Vec<Closure> {
    let mut names = files::names_in(&settings.path(ROOTS));
    names.sort();
    names.iter().filter_map(|name| name.parse().ok()).collect()
}

pub fn keep(settings: &Settings, closures: &[Closure]) {
    for closure in closures.iter().filter(|closure| is_store_name(closure)) {
        if let Err(error) = add_root(settings, closure) {
            warn!("{error}");
        }
    }
    files::remove_others(&settings.path(ROOTS), closures);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_name_of_a_built_path_is_handed_to_nix() {
        let accepts = |name: &str| is_store_name(&name.parse().unwrap());
        let hash = "0c6kzph7l0dcbfmjap64f0czdafn3b7x";
        assert!(accepts(&format!("{hash}-nixos-system-web-01-26.05")));
        assert!(!accepts(&format!("{hash}-nixos-system-web-01.drv")));
        assert!(!accepts(&format!("{}e-system", &hash[1..])));
        assert!(!accepts(&format!("{hash}-")));
        assert!(!accepts("v1"));
    }
}
