//! NixOS through boots and power cuts. A boot here is a new boot ID and new links.

use std::fs;

use nixfleet_proto::report::{Fault, Health, Stage};

use super::{
    nix_hosts::NixRig,
    proxy::ProxyMode,
    rig::{LONG_SOAK, NO_SOAK, ROLLBACK, SHORT_CONFIRM, assert_is},
};
use crate::harness::wait_until;

pub const NEW_KERNEL: &str = "ln -sfn /kernels/2 kernel";

#[test]
fn a_power_cut_before_the_commit_and_after_a_revert_boots_the_last_good_system() {
    let mut nix = NixRig::start("nixos", &[ROLLBACK, LONG_SOAK]);
    let closure = nix.system("v1", "");
    let order = nix.rig.activate(&closure);
    nix.rig.wait_for_soak(order);
    assert_eq!(nix.host.systems(), ["v1", "v0", "v0"]);
    nix.power_cycle();
    assert_is!(nix.rig.outcome(order), Stage::Reverted(Some(Fault::Interrupted(_))));

    nix.rig.fleet.configure(NO_SOAK);
    nix.rig.converge(&closure);
    let revert = nix.rig.revert(&nix.first);
    assert_eq!(nix.rig.outcome(revert), Stage::Reverted(None));
    nix.power_cycle();
    assert_eq!(nix.host.systems(), ["v0"; 3]);
}

#[test]
fn each_part_that_cannot_be_switched_live_defers_and_a_later_order_unstages() {
    let mut nix = NixRig::start("nixos", &[]);
    let bus = |name: &str| format!("echo '{{\"dbus\": \"{name}\"}}' >switch-inhibitors");
    nix.rig.converge(&nix.system("v1", &bus("dbus")));
    for (part, setup) in [
        ("initrd", "ln -s /other initrd"),
        ("kernel-modules", "ln -s /other kernel-modules"),
        ("kernel-params", "echo iommu=off >kernel-params"),
        ("systemd", "ln -s /other systemd"),
        ("init-interface-version", "echo 3 >init-interface-version"),
        ("dbus", &bus("broker")),
    ] {
        let stage = nix.rig.roll_out(&nix.system(part, setup));
        assert_eq!(stage, Stage::Deferred(format!("it changes {part}").into()));
        assert_eq!(nix.host.systems(), ["v1", "v1", part]);
    }
    nix.rig.fleet.configure(LONG_SOAK);
    let order = nix.rig.activate(&nix.system("v2", ""));
    nix.rig.wait_for_soak(order);
    assert_eq!(nix.host.systems(), ["v2", "v1", "v1"]);
}

#[test]
fn a_new_kernel_gets_one_boot_and_the_old_boots_probes_do_not_count() {
    let mut nix = NixRig::start("nixos", &["rolloutPolicies.main.reboot = 'auto'"]);
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    let order = nix.rig.activate(&nix.system("v2", NEW_KERNEL));
    wait_until("a reboot", || nix.host.calls().contains(&"reboot".into()));
    let report = nix.rig.stage_when(order, |stage| *stage == Stage::Rebooting);
    assert_eq!((report.health, report.probes), (Health::Unknown, vec![]));
    assert!(nix.host.read("boot/default").ends_with("-v1"));

    nix.power_cycle();
    assert_eq!(nix.rig.outcome(order), Stage::Converged);
    assert_eq!(nix.host.systems(), ["v2"; 3]);
    assert_ne!(nix.rig.report_when(|_| true).boot, report.boot);
}

#[test]
fn a_host_that_is_cut_off_after_the_boot_reboots_into_its_prior() {
    let mut nix = NixRig::start("nixos", &[SHORT_CONFIRM]);
    let order = nix.rig.activate(&nix.system("v1", NEW_KERNEL));
    assert_is!(nix.rig.outcome(order), Stage::Deferred(_), "kernel");
    nix.rig.proxy.set(ProxyMode::Shut);
    nix.power_cycle();
    wait_until("a reboot", || nix.host.calls().contains(&"reboot".into()));
    assert_eq!(nix.host.systems(), ["v1", "v0", "v0"]);
    nix.power_cycle();
    nix.rig.proxy.set(ProxyMode::Open);
    let back = Stage::Reverted(Some(Fault::Unconfirmed));
    nix.rig.stage_when(order, |stage| *stage == back);
}

#[test]
fn with_no_one_shot_boot_the_watchdog_at_boot_still_takes_the_host_back() {
    let mut nix = NixRig::start("nixos", &[SHORT_CONFIRM]);
    fs::remove_dir_all(nix.host.root.join("sys")).unwrap();
    let order = nix.rig.activate(&nix.system("v1", NEW_KERNEL));
    let report = nix.rig.stage_when(order, |stage| matches!(stage, Stage::Deferred(_)));
    assert!(report.work.unwrap().warning.unwrap().as_str().contains("default before its soak"));
    assert_eq!(nix.host.systems(), ["v0", "v1", "v1"]);

    // The new system has no agent.
    nix.rig.cut_power();
    nix.host.boot();
    let mut command = nix.rig.fleet.command("hosts/a/state/watchdog");
    let _watchdog =
        nix.rig.fleet.spawn("watchdog", command.args(["watchdog", "--state-dir", "hosts/a/state"]));
    wait_until("a reboot", || nix.host.calls().contains(&"reboot".into()));
    assert_eq!(nix.host.systems(), ["v1", "v0", "v0"]);
}

#[test]
fn grub_is_told_to_boot_the_entry_once_and_the_commit_clears_that() {
    let mut nix = NixRig::start("nixos", &[]);
    let (fleet, root) = (&nix.rig.fleet, &nix.host.root);
    fs::remove_dir_all(root.join("sys")).unwrap();
    fleet.write(root.join("boot/grub/grub.cfg"), "");
    fleet.script(root.join("bin/grub-editenv"), "#!/bin/sh\necho \"$2 $3\" >\"$1\"\n");
    let menu = r#"sed 's|.*|menuentry "&" {\nlinux k init=&/init\n}|' boot/entries"#;
    nix.host.after("boot-v0", &format!("{menu} >boot/grub/grub.cfg"));
    let closure = nix.system("v1", NEW_KERNEL);
    let order = nix.rig.activate(&closure);
    assert_is!(nix.rig.outcome(order), Stage::Deferred(_));
    let chosen = nix.host.read("boot/grub/grubenv");
    let entry = chosen.strip_prefix("set next_entry=").unwrap();
    assert!(entry.ends_with(&closure) && nix.host.read("boot/default").ends_with("-v0"));

    nix.host.write("boot/once", entry);
    nix.power_cycle();
    nix.rig.stage_when(order, |stage| *stage == Stage::Converged);
    assert_eq!(nix.host.read("boot/grub/grubenv"), "set next_entry=");
}
