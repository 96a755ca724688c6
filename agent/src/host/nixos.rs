//! A live switch of NixOS: whether one is safe, and what its exit status means.

use std::{collections::BTreeMap, fs, path::Path};

use nixfleet_agent_machine::{Job, Outcome};
use nixfleet_proto::Closure;
use serde_json::Value;

use super::{
    Settings, nix,
    shell::Shell,
    units::{self, Units},
};
use crate::process::Ended;

const UNITS_FAILED: i32 = 4;
const NEEDS_REBOOT: i32 = 100;

pub async fn switch_to_configuration(
    shell: &Shell<'_>,
    closure: &Closure,
    action: &str,
) -> Result<Ended, Outcome> {
    shell
        .run(nix::program(shell.settings, closure, "bin/switch-to-configuration").arg(action))
        .await
}

/// The exit code alone does not tell: a timeout of logind half way through has the same one.
pub fn lost_the_lock(ended: &Ended) -> bool {
    !ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains("not acquire lock")
}

pub async fn switch(shell: &Shell<'_>, job: &Job, before: &Units) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    let running = nix::current(settings).ok().flatten();
    if let Some(reason) = reboot_reason(settings, running.as_ref(), &job.closure) {
        return Ok(Outcome::NeedsReboot(reason.into()));
    }
    let ended = switch_to_configuration(shell, &job.closure, "test").await?;
    // While another switch holds the lock, the link may move, but not to this closure.
    let now = nix::current(settings).ok().flatten();
    let untouched = now == running || now.as_ref() != Some(&job.closure);
    match ended.status.code() {
        Some(0) => Ok(Outcome::DONE),
        Some(NEEDS_REBOOT) if untouched => Ok(Outcome::NeedsReboot(ended.failure())),
        Some(UNITS_FAILED) => match units::failed(settings).await {
            Ok(after) if !after.is_empty() => {
                units::judge(before, &after, job).map_err(|detail| shell.failed(detail))
            }
            // Something failed, and nothing shows that it did so before.
            _ => Err(shell.failed(ended.failure())),
        },
        _ if untouched && lost_the_lock(&ended) => {
            Ok(Outcome::Busy("another switch-to-configuration is running".into()))
        }
        _ => Err(shell.failed(ended.failure())),
    }
}

fn reboot_reason(settings: &Settings, running: Option<&Closure>, to: &Closure) -> Option<String> {
    let new = nix::location(settings, to);
    let link_differs = |old: &Path, name: &str| {
        let target = |system: &Path| {
            let link = system.join(name);
            fs::canonicalize(&link).or_else(|_| fs::read_link(&link)).ok()
        };
        target(old) != target(&new)
    };
    let mut changed = Vec::new();
    if let Ok(Some(booted)) = nix::closure_at(settings, &settings.path("/run/booted-system")) {
        let booted = nix::location(settings, &booted);
        let parts = ["kernel", "initrd", "kernel-modules"].into_iter();
        changed.extend(parts.filter(|part| link_differs(&booted, part)).map(String::from));
    }
    if let Some(running) = running.map(|running| nix::location(settings, running)) {
        let both = |name| (fs::read(running.join(name)).ok(), fs::read(new.join(name)).ok());
        if link_differs(&running, "systemd") {
            changed.push("systemd".into());
        }
        let (old_interface, new_interface) = both("init-interface-version");
        if old_interface != new_interface {
            changed.push("init-interface-version".into());
        }
        if let (Some(old), Some(new)) = both("switch-inhibitors") {
            changed.extend(changed_inhibitors(&old, &new));
        }
    }
    (!changed.is_empty()).then(|| format!("it changes {}", changed.join(", ")))
}

fn changed_inhibitors(old: &[u8], new: &[u8]) -> Vec<String> {
    let parse = serde_json::from_slice::<BTreeMap<String, Value>>;
    match (parse(old), parse(new)) {
        (Ok(old), Ok(new)) => (old.into_iter())
            .filter(|(key, value)| new.get(key).is_some_and(|other| other != value))
            .map(|(key, _)| key)
            .collect(),
        _ if old == new => Vec::new(),
        // The file was once a list of paths. What cannot be compared is not known to be safe.
        _ => vec!["switch-inhibitors".into()],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_inhibitor_that_both_systems_have_can_differ() {
        let old = br#"{"dbus-implementation": "dbus", "gone": "1", "same": "1"}"#;
        let new = br#"{"dbus-implementation": "broker", "added": "1", "same": "1"}"#;
        assert_eq!(changed_inhibitors(old, new), ["dbus-implementation"]);
        assert_eq!(changed_inhibitors(b"/nix/store/a", b"/nix/store/a"), [""; 0]);
        assert_eq!(changed_inhibitors(b"/nix/store/a", new), ["switch-inhibitors"]);
    }
}
