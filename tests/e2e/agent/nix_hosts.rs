//! The Nix backends, with real Nix and a stand-in for each activation program.

use std::fs::{self, File};

use nixfleet_proto::report::{Decline, Fault, Health, Stage};
use rustix::process::Signal;

use super::{
    nix_lab::{self, NixHost},
    rig::{LONG_SOAK, ROLLBACK, Rig, assert_is},
};

/// A rig whose host runs `v0`, which another tool installed.
pub struct NixRig {
    pub rig: Rig,
    pub host: NixHost,
    pub first: String,
}

impl NixRig {
    pub fn start(backend: &str, parts: &[&str]) -> Self {
        let mut rig = Rig::new(parts);
        nix_lab::set_up(&rig.fleet);
        let first = nix_lab::system(&rig.fleet, "v0", "");
        let host = NixHost::install(&rig.fleet, "a", &first);
        rig.backend = host.flags(backend);
        rig.start_agent();
        Self { rig, host, first }
    }

    pub fn system(&self, version: &str, setup: &str) -> String {
        nix_lab::system(&self.rig.fleet, version, setup)
    }

    pub fn roll_out(&mut self, version: &str) -> Stage {
        let closure = self.system(version, "");
        self.rig.roll_out(&closure)
    }

    /// The warning of the latest report.
    pub fn warning(&self) -> String {
        let work = self.rig.report_when(|_| true).work.unwrap();
        work.warning.unwrap_or_default().to_string()
    }

    pub fn restart_with(&mut self, flags: &[&str]) {
        self.rig.backend.extend(flags.iter().map(Into::into));
        self.rig.restart_agent(Signal::TERM);
    }

    pub fn power_cycle(&mut self) {
        self.rig.cut_power();
        self.host.boot();
        self.rig.start_agent();
    }

    fn collect_garbage(&self) {
        self.rig.fleet.shell(&format!("nix-store --store {:?} --gc", self.host.root)).ok();
    }
}

#[test]
fn nixos_is_tested_then_committed_and_goes_back_to_what_another_tool_installed() {
    let mut nix = NixRig::start("nixos", &[ROLLBACK]);
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.host.systems(), ["v1"; 3]);
    let revert = nix.rig.revert(&nix.first);
    assert_eq!(nix.rig.outcome(revert), Stage::Reverted(None));
    assert_eq!(nix.host.calls(), ["test v1", "boot v1", "test v0", "boot v0"]);
    assert_eq!(nix.host.systems(), ["v0"; 3]);
}

#[test]
fn a_closure_must_be_signed_and_one_that_the_cache_lacked_is_asked_for_again() {
    let NixRig { mut rig, host, .. } = NixRig::start("nixos", &[]);
    assert_is!(rig.roll_out("v1"), Stage::Declined(Decline::Download(_)), "store path");
    let [late, unsigned] = ["v1", "v2"].map(|version| nix_lab::build(&rig.fleet, version, ""));
    rig.fleet.shell(&format!("nix copy --to \"$CACHE\" $NIX_STORE_DIR/{unsigned}")).ok();
    for closure in [&unsigned, &late] {
        assert_is!(rig.roll_out(closure), Stage::Declined(Decline::Download(_)));
        assert!(!host.has(closure));
    }
    nix_lab::publish(&rig.fleet, &late);
    rig.converge(&late);
}

#[test]
fn target_and_prior_survive_garbage_collection_with_the_cache_gone() {
    let mut nix = NixRig::start("nixos", &[ROLLBACK]);
    let [prior, dropped, target] = ["v1", "v2", "v3"].map(|version| nix.system(version, ""));
    nix.rig.converge(&prior);
    assert_eq!([&dropped, &target].map(|closure| nix.rig.download(closure)), [None, None]);
    nix.rig.fleet.shell("rm -r cache roots/a/nix/var/nix/profiles/system*").ok();
    nix.collect_garbage();
    assert!(nix.host.has(&target) && !nix.host.has(&dropped));

    nix.rig.fleet.configure(LONG_SOAK);
    let order = nix.rig.activate(&target);
    nix.rig.wait_for_soak(order);
    nix.collect_garbage();
    assert!(nix.host.has(&target) && nix.host.has(&prior));
    nix.rig.host().set_sick(true);
    assert_is!(nix.rig.outcome(order), Stage::Reverted(Some(Fault::Probe { .. })));
    assert_eq!(nix.host.systems(), ["v1"; 3]);
}

#[test]
fn a_held_lock_is_busy_but_exit_11_half_way_goes_back() {
    let mut nix = NixRig::start("nixos", &[]);
    let lock = File::create(nix.host.root.join("run/switch.lock")).unwrap();
    lock.lock().unwrap();
    assert_is!(nix.roll_out("v1"), Stage::Declined(Decline::Busy(_)));
    assert!(nix.host.calls().is_empty());
    lock.unlock().unwrap();

    nix.host.after("test-v1", "echo 'logind timed out' >&2; exit 11");
    assert_is!(nix.roll_out("v1"), Stage::Reverted(Some(Fault::Activation { .. })), "logind");
    assert_eq!(nix.host.calls(), ["test v1", "test v0"]);
}

#[test]
fn the_gate_counts_the_units_that_failed_since_the_switch() {
    let gate = "rolloutPolicies.main.healthGate.systemdFailedUnits.max = 1";
    let mut nix = NixRig::start("nixos", &[gate]);
    nix.host.write("failed-units", "old.service\n");
    nix.host.after("test-v1", "echo one.service >>failed-units");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.rig.report_when(|_| true).health, Health::Passing);

    // These two fail only once the switch has been judged.
    let later = "\n[ ! -e later ] || { cat later >>failed-units; rm later; }";
    nix.rig
        .fleet
        .script(nix.host.root.join("bin/systemctl"), &(nix.host.read("bin/systemctl") + later));
    nix.host.after("test-v2", "printf 'three.service\\ntwo.service\\n' >later");
    let fault = Fault::FailedUnits("three.service, two.service".into());
    assert_eq!(nix.roll_out("v2"), Stage::Failed(fault.clone()));
    // On a retry, those units must not count as having failed before the switch.
    assert_eq!(nix.roll_out("v2"), Stage::Failed(fault));
}

#[test]
fn a_commit_that_fails_leaves_profile_and_boot_default_as_they_were() {
    let mut nix = NixRig::start("nixos", &[]);
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    let profiles = nix.host.root.join("nix/var/nix/profiles");

    let broken = nix.rig.fleet.script("broken/nix-env", "#!/bin/sh\nexit 1\n");
    let path = nix.rig.fleet.shell("printf %s \"$PWD/broken:$PATH\"").ok().stdout;
    nix.rig.fleet.set_env("PATH", path);
    nix.rig.restart_agent(Signal::TERM);
    assert_is!(nix.roll_out("v2"), Stage::Reverted(Some(Fault::Commit(_))), "nix-env");
    assert_eq!(nix.host.systems(), ["v1"; 3]);
    fs::remove_file(broken).unwrap();

    nix.host.write("boot/full", "");
    assert_is!(nix.roll_out("v2"), Stage::Reverted(Some(Fault::Commit(_))), "No space left");
    assert_eq!(nix.host.systems(), ["v1"; 3]);
    assert!(profiles.join("system-2-link").is_symlink());
    assert!(!profiles.join("system-3-link").is_symlink());
}

#[test]
fn the_prior_is_what_runs_and_not_what_the_profile_says() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host.set_default(&nix.rig.fleet, &nix.system("v1", ""));
    nix.rig.restart_agent(Signal::TERM);
    nix.host.after("test-v2", "exit 2");
    assert_is!(nix.roll_out("v2"), Stage::Reverted(Some(_)));
    assert_eq!(nix.rig.reports()[0].running, nix.first.parse().ok());
    assert_eq!(nix.host.systems(), ["v0"; 3]);
}

#[test]
fn darwin_sets_the_profile_and_then_activates() {
    let mut nix = NixRig::start("darwin", &[]);
    nix.host.after("activate-v1", "[ $(cat nix/var/nix/profiles/system/version) = v1 ]");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    nix.host.after("activate-v2", "exit 1");
    assert_is!(nix.roll_out("v2"), Stage::Reverted(Some(Fault::Activation { .. })));
    assert_eq!(nix.host.calls(), ["activate v1", "activate v2", "activate v1"]);
    assert_eq!(nix.host.systems()[..2], ["v1"; 2]);
}
