//! Closures that need a boot.

use nixfleet_proto::{intent::Order, time::after};

use crate::*;

#[test]
fn a_deferred_closure_soaks_after_its_owners_reboot() {
    let mut host = Host::new();
    assert_eq!(host.activate("kernel", "").wait(9000).stage(), Stage::Deferred("kernel".into()));
    assert_eq!(host.count("Reboot kernel"), 0);
    assert_eq!(host.boot().wait(299).closures(), ["kernel", "v0"]);
    assert_eq!(host.wait(1).stage(), Stage::Converged);
}

#[test]
fn probes_of_the_old_boot_do_not_count_and_a_reboot_that_never_comes_defers() {
    let mut host = Host::after(&["v1"], "");
    assert_eq!(host.activate("kernel", AUTO).wait(899).stage(), Stage::Rebooting);
    assert_eq!((&host.report().health, host.count("Reboot kernel")), (&Health::Unknown, 1));
    assert!(matches!(host.wait(1).stage(), Stage::Deferred(_)));
    assert_eq!(host.count("Commit kernel"), 0);
}

#[test]
fn a_closed_window_defers_a_reboot_until_the_next_order() {
    let mut host = Host::new();
    let mut order = host.activation(&host.draft("kernel", AUTO));
    order.reboot_by = Some(after(host.world.wall, 0));
    assert!(matches!(host.order(Order::Activate(order)).stage(), Stage::Deferred(_)));
    assert_eq!(host.activate("kernel", AUTO).stage(), Stage::Rebooting);
    assert_eq!(host.boot().wait(300).stage(), Stage::Converged);
}

#[test]
fn a_host_that_cannot_confirm_after_the_boot_reboots_into_its_prior() {
    let mut host = Host::new();
    host.activate("kernel-firewall", "").boot().wait(130);
    assert_eq!(host.count("Reboot v0"), 1);
    assert_eq!(host.boot().wait(0).stage(), Stage::Reverted(Some(Fault::Unconfirmed)));
}

#[test]
fn a_revert_that_needs_a_reboot_waits_for_one() {
    let mut host = Host::new();
    let stage = host.activate("kernel-bad", ROLLBACK).boot().wait(1000).stage();
    assert!(matches!(stage, Stage::RevertDeferred(Some(Fault::Probe { .. }))));
    assert!(matches!(host.boot().wait(0).stage(), Stage::Reverted(Some(_))));
    assert_eq!(host.count("Reboot v0"), 0);
}

#[test]
fn a_closure_that_does_not_boot_has_failed() {
    let mut host = Host::new();
    host.activate("kernel", AUTO).next_boot = None;
    assert!(matches!(host.boot().wait(0).stage(), Stage::Reverted(Some(Fault::Interrupted(_)))));
}

#[test]
fn a_staging_is_undone_by_a_revert_and_by_any_other_order() {
    let mut host = Host::after(&["v1"], "");
    assert_eq!(host.activate("kernel", "").report().passed, None);
    let revert = host.revert("v1");
    assert_eq!(host.order(Order::Revert(revert)).stage(), Stage::Reverted(None));
    assert_eq!(host.closures(), ["v1", "v1"]);
    assert_eq!(host.activate("kernel", "").activate("v1", "").closures(), ["v1", "v1"]);
    assert_eq!(host.activate("kernel", "").activate("v2", "").closures(), ["v2", "v1"]);
}
