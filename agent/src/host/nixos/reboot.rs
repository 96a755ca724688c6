//! The parts of a system that a live switch cannot apply.

use std::{collections::BTreeMap, fs, path::Path};

use nixfleet_proto::Closure;
use serde_json::Value;

use crate::host::{Settings, nix};

pub fn booted(settings: &Settings) -> Option<Closure> {
    nix::closure_at(settings, &settings.path("/run/booted-system")).ok().flatten()
}

/// The boot components of `system` that differ from the booted ones. A container has none.
pub fn unbooted_parts(settings: &Settings, system: &Closure) -> Vec<&'static str> {
    let Some(booted) = booted(settings).filter(|booted| booted != system) else {
        return Vec::new();
    };
    let [old, new] = [&booted, system].map(|closure| nix::location(settings, closure));
    let mut parts = vec!["kernel", "initrd", "kernel-modules"];
    parts.retain(|part| link_differs(&old, &new, part));
    let params = |system: &Path| fs::read(system.join("kernel-params")).unwrap_or_default();
    if params(&old).trim_ascii() != params(&new).trim_ascii() {
        parts.push("kernel-params");
    }
    parts
}

/// Whether this boot has shown that the kernel and the initrd of `system` work.
pub fn is_known_to_boot(settings: &Settings, system: &Closure) -> bool {
    unbooted_parts(settings, system).is_empty()
}

/// The changes that rule out a live switch to `to`. If the switch may leave a reboot pending, only
/// those count that `switch-to-configuration` itself refuses.
pub fn blockers(
    settings: &Settings,
    running: Option<&Closure>,
    to: &Closure,
    leaves_reboot: bool,
) -> Vec<String> {
    let mut changed = Vec::new();
    if !leaves_reboot {
        changed.extend(unbooted_parts(settings, to).into_iter().map(String::from));
    }
    let Some(running) = running else { return changed };
    let [old, new] = [running, to].map(|closure| nix::location(settings, closure));
    if !leaves_reboot && link_differs(&old, &new, "systemd") {
        changed.push("systemd".into());
    }
    let both = |name| (fs::read(old.join(name)).ok(), fs::read(new.join(name)).ok());
    let (old_interface, new_interface) = both("init-interface-version");
    if old_interface != new_interface {
        changed.push("init-interface-version".into());
    }
    if let (Some(old), Some(new)) = both("switch-inhibitors") {
        changed.extend(changed_inhibitors(&old, &new));
    }
    changed
}

fn link_differs(old: &Path, new: &Path, name: &str) -> bool {
    let target = |system: &Path| {
        let link = system.join(name);
        fs::canonicalize(&link).or_else(|_| fs::read_link(&link)).ok()
    };
    target(old) != target(new)
}

fn changed_inhibitors(old: &[u8], new: &[u8]) -> Vec<String> {
    let parse = serde_json::from_slice::<BTreeMap<String, Value>>;
    match (parse(old), parse(new)) {
        (Ok(old), Ok(new)) => (old.into_iter())
            .filter(|(key, value)| new.get(key).is_some_and(|other| other != value))
            .map(|(key, _)| key)
            .collect(),
        _ if old == new => Vec::new(),
        // Old systems list paths in this file. Treat what cannot be compared as unsafe.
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
