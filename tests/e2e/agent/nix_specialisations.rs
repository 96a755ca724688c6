//! A NixOS host that runs a specialisation of its closure.

use nixfleet_proto::report::Stage;

use super::{nix_hosts::NixRig, nix_reboots::NEW_KERNEL, rig::assert_is};

/// A closure whose specialisation `gpu` is the system `variant`.
fn with_gpu(nix: &NixRig, version: &str, variant: &str, setup: &str) -> String {
    let variant = nix.system(variant, setup);
    let root = &nix.host.root;
    // A real closure refers to its variants, and so brings them along.
    nix.rig.fleet.shell(&format!("nix-store --store {root:?} -r $NIX_STORE_DIR/{variant}")).ok();
    let link = format!("mkdir specialisation; ln -s $NIX_STORE/{variant} specialisation/gpu");
    nix.system(version, &format!("{link}\n{setup}"))
}

/// A host whose owner has picked `v1-gpu` in the boot menu.
fn laptop() -> NixRig {
    let mut nix = NixRig::start("nixos", &[]);
    let closure = with_gpu(&nix, "v1", "v1-gpu", "");
    nix.rig.converge(&closure);
    let boot = nix.rig.report_when(|_| true).boot;
    nix.host.write("boot/once", nix.host.read("boot/entries").lines().last().unwrap());
    nix.power_cycle();
    assert_eq!(nix.host.systems(), ["v1-gpu", "v1", "v1"]);
    assert_eq!(nix.rig.report_when(|report| report.boot != boot).running, closure.parse().ok());
    nix
}

#[test]
fn a_switch_and_a_revert_stay_in_the_specialisation() {
    let mut nix = laptop();
    nix.rig.converge(&with_gpu(&nix, "v2", "v2-gpu", ""));
    assert_eq!(nix.host.systems(), ["v2-gpu", "v2", "v2"]);
    // This release changes nothing in the variant.
    nix.rig.converge(&with_gpu(&nix, "v3", "v2-gpu", ""));
    assert_eq!(nix.host.systems(), ["v2-gpu", "v3", "v3"]);

    nix.host.after("test-v4-gpu", "exit 2");
    assert_is!(nix.rig.roll_out(&with_gpu(&nix, "v4", "v4-gpu", "")), Stage::Reverted(Some(_)));
    assert_eq!(nix.host.systems(), ["v2-gpu", "v3", "v3"]);
}

#[test]
fn a_release_without_the_specialisation_warns_and_its_revert_returns_to_it() {
    let mut nix = laptop();
    nix.host.after("test-v2", "exit 2");
    assert_is!(nix.roll_out("v2"), Stage::Reverted(Some(_)));
    assert_eq!(nix.host.systems(), ["v1-gpu", "v1", "v1"]);

    assert_eq!(nix.roll_out("v3"), Stage::Converged);
    assert!(nix.warning().contains("no specialisation gpu"), "{}", nix.warning());
    assert_eq!(nix.host.systems(), ["v3"; 3]);
}

#[test]
fn a_staged_release_boots_into_the_specialisation_and_converges_there() {
    let mut nix = laptop();
    let order = nix.rig.activate(&with_gpu(&nix, "v2", "v2-gpu", NEW_KERNEL));
    assert_is!(nix.rig.outcome(order), Stage::Deferred(_));
    assert_eq!(nix.host.systems(), ["v1-gpu", "v1", "v2-gpu"]);
    nix.power_cycle();
    nix.rig.stage_when(order, |stage| *stage == Stage::Converged);
    assert_eq!(nix.host.systems(), ["v2-gpu", "v2", "v2"]);
}

#[test]
fn a_specialisation_that_is_the_boot_default_stays_so() {
    let mut nix = laptop();
    nix.host.write("boot/default", nix.host.read("boot/entries").lines().last().unwrap());
    nix.rig.converge(&with_gpu(&nix, "v2", "v2-gpu", ""));
    assert_eq!(nix.host.systems(), ["v2-gpu", "v2", "v2-gpu"]);
}
