//! The NixOS backend's jobs for a closure that runs before its kernel does.

use std::{num::NonZeroUsize, time::Duration};

use nixfleet_agent::{
    Backend, BootSettings, Host, Kind, Operation, OperationId, OperationKind, Outcome, Settings,
};
use serde_json::json;
use tokio::runtime::Runtime;

use super::{
    nix_lab::{self, NixHost},
    nix_reboots::NEW_KERNEL,
};
use crate::harness::Sandbox;

/// A host that runs `v0`, with the test in the place of the agent's state machine.
struct Bench {
    host: NixHost,
    settings: Settings,
    jobs: u64,
    sandbox: Sandbox,
}

impl Bench {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        nix_lab::set_up(&sandbox);
        let host = NixHost::install(&sandbox, "a", &nix_lab::system(&sandbox, "v0", ""));
        let command = sandbox.command("true");
        let variables = command.get_envs().filter_map(|(name, value)| {
            Some((name.to_str()?.to_owned(), value?.to_str()?.to_owned()))
        });
        let settings = Settings {
            fleet: Default::default(),
            host: "a".parse().unwrap(),
            state_dir: sandbox.path("state"),
            kind: Kind::Nixos,
            root: Some(host.root.clone()),
            environment: variables.collect(),
            boot: BootSettings::default(),
        };
        Self { host, settings, jobs: 0, sandbox }
    }

    fn fetch(&self, version: &str, setup: &str) -> String {
        let closure = nix_lab::system(&self.sandbox, version, setup);
        let root = &self.host.root;
        self.sandbox.shell(&format!("nix-store --store {root:?} -r $NIX_STORE_DIR/{closure}")).ok();
        closure
    }

    fn run(&mut self, kind: OperationKind, closure: &str) -> Outcome {
        self.jobs += 1;
        let operation = Operation {
            id: OperationId(self.jobs),
            kind,
            closure: closure.parse().unwrap(),
            restores: false,
            start_by: Duration::from_secs(u32::MAX.into()),
            limit: Duration::from_secs(100),
            tolerated_units: 0,
            fail_after: Duration::ZERO,
            leaves_reboot: true,
        };
        let order = json!({ "version": 1, "content": [self.settings, operation] });
        self.sandbox.write(format!("state/jobs/{}/order.json", self.jobs), order.to_string());
        let lines = format!(
            "nixfleet-agent job {0} --state-dir state; cat state/jobs/{0}/outcome.json",
            self.jobs
        );
        serde_json::from_value(self.sandbox.shell(&lines).json()["content"].take()).unwrap()
    }

    fn pending(&self) -> Option<String> {
        let observe =
            async { Host::new(self.settings.clone()).await.unwrap().observe().await.unwrap() };
        Runtime::new().unwrap().block_on(observe).reboot_pending.map(|parts| parts.to_string())
    }
}

#[test]
fn a_closure_that_runs_before_its_kernel_is_pending_and_still_gets_one_boot() {
    let mut bench = Bench::new();
    assert_eq!(bench.pending(), None);
    let setup = format!("{NEW_KERNEL}; ln -s /other systemd; echo quiet >kernel-params");
    let closure = bench.fetch("v1", &setup);
    assert_eq!(bench.run(OperationKind::Switch, &closure), Outcome::DONE);
    assert_eq!(bench.pending().as_deref(), Some("kernel, kernel-params"));

    // It is staged a second time after a reboot that did not happen.
    for _ in 0..2 {
        assert_eq!(bench.run(OperationKind::Stage, &closure), Outcome::DONE);
        assert_eq!(bench.host.systems(), ["v1", "v0", "v1"]);
        assert!(bench.host.read("boot/default").ends_with("-v0"));
    }
    bench.host.boot();
    assert_eq!(bench.pending(), None);
    assert_eq!(bench.run(OperationKind::Commit, &closure), Outcome::DONE);
    assert_eq!(bench.host.systems(), ["v1"; 3]);
}

#[test]
fn a_kernel_that_was_committed_before_its_boot_is_not_promised_as_a_way_back() {
    let mut bench = Bench::new();
    let [first, second] = ["v1", "v2"].map(|version| bench.fetch(version, NEW_KERNEL));
    assert_eq!(bench.run(OperationKind::Commit, &first), Outcome::DONE);
    for (closure, says) in [(&first, "the boot default already"), (&second, "its first boot too")] {
        let outcome = bench.run(OperationKind::Stage, closure);
        let Outcome::Done { warning: Some(warning) } = outcome else { panic!("{outcome:?}") };
        assert!(warning.as_str().contains(says), "{warning}");
    }
    assert_eq!(bench.host.systems(), ["v0", "v1", "v2"]);
}

#[test]
fn a_new_init_interface_needs_a_reboot_even_where_a_new_kernel_does_not() {
    let mut bench = Bench::new();
    let closure = bench.fetch("v1", &format!("{NEW_KERNEL}; echo 3 >init-interface-version"));
    let refusal = Outcome::NeedsReboot("it changes init-interface-version".into());
    assert_eq!(bench.run(OperationKind::Switch, &closure), refusal);
}

#[test]
fn commits_with_no_reboot_never_push_the_booted_system_out_of_the_menu() {
    let mut bench = Bench::new();
    bench.host.write("boot/limit", "1");
    bench.settings.boot.keep_generations = NonZeroUsize::new(1);
    for version in ["v1", "v2", "v3"] {
        let closure = bench.fetch(version, NEW_KERNEL);
        assert_eq!(bench.run(OperationKind::Commit, &closure), Outcome::DONE);
        assert_eq!(bench.host.menu(), [version, "v0"]);
    }
    let generations = bench.sandbox.shell("cat roots/a/nix/var/nix/profiles/system-*-link/version");
    assert_eq!(generations.ok().stdout, "v0\nv2\nv3\n");
}
