//! What the NixOS backend leaves in the boot menu, and when it promises one boot.

use nixfleet_proto::report::{Fault, Stage};

use super::{nix_hosts::NixRig, nix_reboots::NEW_KERNEL, rig::assert_is};

fn stage_new_kernel(nix: &mut NixRig, version: &str) -> Stage {
    let closure = nix.system(version, NEW_KERNEL);
    nix.rig.roll_out(&closure)
}

#[test]
fn a_menu_of_one_generation_keeps_the_good_entry_until_the_new_one_has_booted() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host.write("boot/limit", "1");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    let order = nix.rig.activate(&nix.system("v2", NEW_KERNEL));
    assert_is!(nix.rig.outcome(order), Stage::Deferred(_));
    assert_eq!((nix.host.menu(), nix.warning()), (vec!["v2".into(), "v1".into()], String::new()));
    assert!(nix.host.read("boot/default").ends_with("-v1"));

    nix.power_cycle();
    nix.rig.stage_when(order, |stage| *stage == Stage::Converged);
    assert_eq!(nix.host.menu(), ["v2"]);
}

#[test]
fn a_release_fails_if_the_installer_drops_the_last_entry_that_is_known_to_boot() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host.write("boot/limit", "1");
    nix.host.write("boot/other-profiles", "");
    let stage = stage_new_kernel(&mut nix, "v1");
    assert_is!(stage, Stage::Reverted(Some(Fault::Commit(_))), "configurationLimit");
    assert_eq!(nix.host.menu(), ["v0"]);
    assert_eq!(nix.host.systems(), ["v0"; 3]);
}

#[test]
fn one_boot_is_not_promised_where_the_newest_entry_is_always_the_default() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host
        .after("boot-v0", "readlink $(ls -dv nix/var/nix/profiles/*-link | tail -1) >boot/default");
    assert_is!(stage_new_kernel(&mut nix, "v1"), Stage::Deferred(_));
    assert!(nix.warning().contains("default before its soak: the bootloader takes its entry"));
    assert_eq!(nix.host.read("boot/once"), "");
    assert_eq!(nix.host.systems(), ["v0", "v1", "v1"]);
}

#[test]
fn a_default_that_overrules_the_profile_gives_a_warning() {
    let mut nix = NixRig::start("nixos", &[]);
    let pinned = "head -1 boot/entries >boot/default";
    nix.host.after("boot-v1", pinned);
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert!(nix.warning().contains("-v0\" as its default"), "{}", nix.warning());

    assert_is!(stage_new_kernel(&mut nix, "v2"), Stage::Deferred(_));
    assert!(nix.warning().contains("if its boot fails, the host boots the entry"));
    assert_eq!(nix.host.systems(), ["v1", "v1", "v2"]);
}

#[test]
fn the_agent_sets_no_single_boot_where_it_is_told_not_to() {
    for (flag, says) in [
        ("--no-boot-once=GRUB asks for a password", "GRUB asks for a password"),
        ("--bootloader=other", "not known to boot an entry once"),
    ] {
        let mut nix = NixRig::start("nixos", &[]);
        nix.restart_with(&[flag]);
        assert_is!(stage_new_kernel(&mut nix, "v1"), Stage::Deferred(_));
        assert!(nix.warning().contains(says), "{}", nix.warning());
        assert_eq!(nix.host.read("boot/once"), "");
        assert_eq!(nix.host.systems(), ["v0", "v1", "v1"]);
    }
}

#[test]
fn old_generations_leave_the_boot_menu_only_under_a_limit() {
    let mut nix = NixRig::start("nixos", &[]);
    for version in ["v1", "v2"] {
        assert_eq!(nix.roll_out(version), Stage::Converged);
    }
    assert_eq!(nix.host.menu(), ["v0", "v1", "v2"]);
    nix.restart_with(&["--keep-generations=2"]);
    assert_eq!(nix.roll_out("v3"), Stage::Converged);
    assert_eq!(nix.host.menu(), ["v2", "v3"]);
}
