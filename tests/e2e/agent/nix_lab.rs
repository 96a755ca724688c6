//! Real Nix with no network: a builder, a signed file cache, and hosts with a store each.

use std::{ffi::OsString, fs, os::unix::fs::symlink, path::PathBuf};

use crate::harness::Sandbox;

const SYSTEMCTL: &str = r#"#!/bin/sh
cd "$NIXFLEET_ROOT"
case $1 in
list-units) sed 's/$/ loaded failed failed A unit/' failed-units ;;
show) cat "unit-$4" 2>/dev/null || echo ActiveState=inactive ;;
reboot) echo reboot >>calls ;;
*) exit 1 ;;
esac
"#;

/// An entry's ID is the path of its system.
const BOOTCTL: &str = r#"#!/bin/sh
cd "$NIXFLEET_ROOT"
case $1 in
list)
    default=$(cat boot/once boot/default | grep -m1 .)
    for id in $(cat boot/entries); do
        [ "$id" = "$default" ] && chosen=true || chosen=false
        printf '{"id":"%s","options":"init=%s/init quiet","isDefault":%s}\n' "$id" "$id" $chosen
    done
    echo '{"id":"firmware"}'
    ;;
set-oneshot) echo "$2" >boot/once ;;
*) exit 1 ;;
esac
"#;

const JOURNALCTL: &str = r#"#!/bin/sh
for unit; do :; done
cat "$NIXFLEET_ROOT/journal-${unit#--unit=}"
"#;

const LOADER_INFO: &str =
    "sys/firmware/efi/efivars/LoaderInfo-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";
const BOOT_ID: &str = "proc/sys/kernel/random/boot_id";

/// Points the sandbox's Nix at a store and a cache of its own. Do so before any agent starts.
pub fn set_up(sandbox: &Sandbox) {
    for (name, folder) in
        [("NIX_STORE_DIR", "store"), ("NIX_STATE_DIR", "var"), ("NIX_LOG_DIR", "log")]
    {
        sandbox.set_env(name, sandbox.path("builder").join(folder));
    }
    sandbox.write("system.nix", include_str!("system.nix"));
    sandbox.write("system.sh", include_str!("system.sh"));
    sandbox.shell("nix-store --generate-binary-cache-key test-1 cache.key cache.pub").ok();
    let key = fs::read_to_string(sandbox.path("cache.pub")).unwrap();
    let cache = format!("file://{}?compression=none", sandbox.path("cache").display());
    sandbox.set_env("CACHE", &cache);
    // These two settings are unsafe on purpose: the agent's own options must override them.
    let settings = format!("substituters = {cache}\ntrusted-public-keys = {key}\n");
    sandbox.set_env(
        "NIX_CONFIG",
        settings + "require-sigs = false\nnarinfo-cache-negative-ttl = 3600",
    );
}

/// Builds a system, and gives its closure. `setup` is shell that runs in its folder.
pub fn build(sandbox: &Sandbox, version: &str, setup: &str) -> String {
    let mut command = sandbox.command("nix-build");
    command.args(["system.nix", "--no-out-link", "--option", "substituters", ""]);
    command.args(["--argstr", "version", version, "--argstr", "setup", setup]);
    sandbox.run(&mut command).ok().stdout.trim().rsplit('/').next().unwrap().to_owned()
}

/// Signs a closure into the cache.
pub fn publish(sandbox: &Sandbox, closure: &str) {
    sandbox
        .shell(&format!("nix copy --to \"$CACHE&secret-key=cache.key\" $NIX_STORE_DIR/{closure}"))
        .ok();
}

/// Builds and publishes a system.
pub fn system(sandbox: &Sandbox, version: &str, setup: &str) -> String {
    let closure = build(sandbox, version, setup);
    publish(sandbox, &closure);
    closure
}

/// A host under `roots/NAME`, with systemd-boot. Its answers name systems by their versions.
pub struct NixHost {
    pub root: PathBuf,
    store: PathBuf,
}

impl NixHost {
    /// Installs and boots a published closure, as another tool would.
    pub fn install(sandbox: &Sandbox, name: &str, closure: &str) -> Self {
        let root = sandbox.path("roots").join(name);
        let host = Self { root, store: sandbox.path("builder/store") };
        sandbox.script(host.root.join("bin/systemctl"), SYSTEMCTL);
        sandbox.script(host.root.join("bin/bootctl"), BOOTCTL);
        sandbox.script(host.root.join("bin/journalctl"), JOURNALCTL);
        sandbox.write(host.root.join("boot/limit"), "100");
        let fallback = "nix/var/nix/profiles/system-profiles/nixfleet_fallback";
        sandbox.write(host.root.join("boot/other-profiles"), fallback);
        for file in ["failed-units", "boot/once", "run/systemd/system/.keep", LOADER_INFO, BOOT_ID]
        {
            sandbox.write(host.root.join(file), "");
        }
        host.set_default(sandbox, closure);
        host.boot();
        host
    }

    /// Sets the profile and the boot default, behind the agent's back.
    pub fn set_default(&self, sandbox: &Sandbox, closure: &str) {
        let lines = format!(
            "export NIXFLEET_ROOT={root:?}
            cd {root:?}
            nix-env --store {root:?} --profile nix/var/nix/profiles/system --set $NIX_STORE_DIR/{closure}
            nix/store/{closure}/bin/switch-to-configuration boot
            : >calls",
            root = self.root
        );
        sandbox.shell(&lines).ok();
    }

    pub fn flags(&self, backend: &str) -> Vec<OsString> {
        vec!["--backend".into(), backend.into(), "--root".into(), self.root.clone().into()]
    }

    /// Does what a boot does. Nothing of the host may be running.
    pub fn boot(&self) {
        let system = self.next_system();
        self.write("boot/once", "");
        self.write(BOOT_ID, &fastrand::u64(..).to_string());
        for link in ["run/current-system", "run/booted-system"].map(|link| self.root.join(link)) {
            let _ = fs::remove_file(&link);
            symlink(&system, link).unwrap();
        }
    }

    fn next_system(&self) -> String {
        let once = Some(self.read("boot/once")).filter(|entry| !entry.is_empty());
        once.unwrap_or_else(|| self.read("boot/default"))
    }

    /// What it runs, what its profile says, and what it would boot next.
    pub fn systems(&self) -> [String; 3] {
        let next = self.store.join(self.next_system());
        let paths =
            ["run/current-system", "nix/var/nix/profiles/system"].map(|it| self.root.join(it));
        [&paths[0], &paths[1], &next]
            .map(|path| fs::read_to_string(path.join("version")).unwrap().trim().to_owned())
    }

    /// The systems in its boot menu.
    pub fn menu(&self) -> Vec<String> {
        let version = |system| fs::read_to_string(self.store.join(system).join("version")).unwrap();
        self.read("boot/entries").lines().map(|system| version(system).trim().to_owned()).collect()
    }

    /// The calls that the host has recorded, such as `test v1`, `boot v1` and `reboot`.
    pub fn calls(&self) -> Vec<String> {
        self.read("calls").lines().map(String::from).collect()
    }

    pub fn has(&self, closure: &str) -> bool {
        self.root.join("nix/store").join(closure).exists()
    }

    /// Sets shell lines that run in the host's root at the end of a call such as `test-v1`.
    pub fn after(&self, call: &str, lines: &str) {
        self.write(&format!("after-{call}"), lines);
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.root.join(file)).unwrap().trim().to_owned()
    }

    pub fn write(&self, file: &str, text: &str) {
        fs::write(self.root.join(file), text).unwrap();
    }
}
