//! The generations that NixOS makes its boot menu from.

use std::{fs, num::NonZeroUsize, path::PathBuf};

use nixfleet_agent_machine::Outcome;
use nixfleet_proto::Closure;

use super::{reboot, specialisation};
use crate::{
    files,
    host::{Settings, nix, shell::Shell},
};

/// The installers of systemd-boot and GRUB list each profile in this folder, and apply their
/// `configurationLimit` to each one separately. GRUB's takes only letters, digits and `_`.
const PROFILES: &str = "/nix/var/nix/profiles/system-profiles";
const FALLBACK: &str = "nixfleet_fallback";

/// The numbers of the system profile's generations, newest first.
pub fn numbers(settings: &Settings) -> Vec<u64> {
    let links = nix::profile(settings).parent().map(files::names_in).unwrap_or_default();
    let mut numbers: Vec<_> = links.iter().filter_map(|link| number(link)).collect();
    numbers.sort_by(|a, b| b.cmp(a));
    numbers
}

pub fn closures(settings: &Settings) -> Vec<Closure> {
    numbers(settings).into_iter().filter_map(|number| closure(settings, number)).collect()
}

pub fn current(settings: &Settings) -> Option<u64> {
    number(fs::read_link(nix::profile(settings)).ok()?.file_name()?.to_str()?)
}

pub fn current_closure(settings: &Settings) -> Option<Closure> {
    nix::closure_at(settings, &nix::profile(settings)).ok().flatten()
}

pub async fn switch_to(shell: &Shell<'_>, number: u64) -> Result<(), Outcome> {
    let mut command = nix::nix_env(shell.settings, &nix::profile(shell.settings));
    shell.succeed(command.arg("--switch-generation").arg(number.to_string())).await
}

pub async fn delete(shell: &Shell<'_>, numbers: &[u64]) -> Result<(), Outcome> {
    if numbers.is_empty() {
        return Ok(());
    }
    let mut command = nix::nix_env(shell.settings, &nix::profile(shell.settings));
    shell
        .succeed(command.arg("--delete-generations").args(numbers.iter().map(u64::to_string)))
        .await
}

/// Deletes all but the newest `limit` generations. It spares the current one, the `previous` one,
/// which a failed install returns to, and the newest that is known to boot.
pub async fn prune(
    shell: &Shell<'_>,
    limit: NonZeroUsize,
    previous: Option<u64>,
) -> Result<(), Outcome> {
    let settings = shell.settings;
    let (all, booted) = (numbers(settings), reboot::booted(settings));
    let boots = |closure: Closure| {
        let system = specialisation::matching(settings, &closure, booted.as_ref());
        reboot::is_known_to_boot(settings, &system)
    };
    let proven = all.iter().copied().find(|number| closure(settings, *number).is_some_and(boots));
    let spared = [current(settings), previous, proven];
    let old = all.into_iter().skip(limit.get()).filter(|number| !spared.contains(&Some(*number)));
    delete(shell, &old.collect::<Vec<_>>()).await
}

/// Keeps `system` in the boot menu, however few generations that lists.
pub async fn set_fallback(shell: &Shell<'_>, system: &Closure) -> Result<(), Outcome> {
    let settings = shell.settings;
    fs::create_dir_all(settings.path(PROFILES))
        .map_err(|error| shell.failed(format_args!("cannot create {PROFILES}: {error}")))?;
    let nix_env = || nix::nix_env(settings, &fallback_profile(settings));
    shell.succeed(nix_env().arg("--set").arg(nix::store_path(settings, system))).await?;
    shell.succeed(nix_env().args(["--delete-generations", "old"])).await
}

pub fn has_fallback(settings: &Settings) -> bool {
    fallback_profile(settings).is_symlink()
}

/// The profile's own link goes first, as the installers cannot read a profile with no generation.
pub fn remove_fallback(settings: &Settings) {
    files::remove(&fallback_profile(settings));
    let dir = settings.path(PROFILES);
    for name in files::names_in(&dir).iter().filter(|name| name.starts_with(FALLBACK)) {
        files::remove(&dir.join(name));
    }
}

fn fallback_profile(settings: &Settings) -> PathBuf {
    settings.path(PROFILES).join(FALLBACK)
}

fn closure(settings: &Settings, number: u64) -> Option<Closure> {
    let link = nix::profile(settings).with_file_name(format!("system-{number}-link"));
    nix::closure_at(settings, &link).ok().flatten()
}

/// The number in `system-42-link`.
fn number(link: &str) -> Option<u64> {
    link.strip_prefix("system-")?.strip_suffix("-link")?.parse().ok()
}
