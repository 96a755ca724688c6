//! A new kernel under `whenRebootNeeded = "switch"`, and reboots that do not happen.

use nixfleet_agent_machine::{OperationKind, Outcome};
use nixfleet_proto::{intent::Order, time::after};

use crate::{
    crashes::{CRASHES, at_every_step},
    *,
};

const SWITCH: &str = "whenRebootNeeded = 'switch'";
const SWITCH_AUTO: &str =
    "whenRebootNeeded = 'switch'\nreboot = 'auto'\nonHealthFailure = 'rollback-and-halt'";

fn warning(host: &Host) -> String {
    host.report().work.clone().unwrap().warning.unwrap_or_default().to_string()
}

fn refuse_reboots(host: &mut Host, times: usize) {
    host.outcomes = vec![(OperationKind::Reboot, Outcome::failed("a backup runs")); times];
}

#[test]
fn a_host_converges_on_a_new_kernel_without_a_reboot_and_reports_that_one_is_pending() {
    let mut host = Host::new();
    assert_eq!(host.activate("kernel", SWITCH).wait(300).stage(), Stage::Converged);
    assert_eq!(host.done, ["Fetch kernel", "Switch kernel", "Commit kernel"]);
    assert_eq!(host.report().reboot_pending, Some("kernel".into()));
    assert_eq!(host.activate("kernel-fix", SWITCH).wait(300).stage(), Stage::Converged);
    assert_eq!(host.boot().wait(0).report().reboot_pending, None);
}

#[test]
fn under_auto_a_host_switches_live_then_boots_once_and_soaks_on_the_new_kernel() {
    let mut host = Host::new();
    assert_eq!(host.activate("kernel", SWITCH_AUTO).stage(), Stage::Rebooting);
    assert_eq!(host.done, ["Fetch kernel", "Switch kernel", "Stage kernel", "Reboot kernel"]);
    assert_eq!(host.boot().wait(299).closures(), ["kernel", "v0"]);
    assert_eq!(host.wait(1).stage(), Stage::Converged);
}

#[test]
fn a_kernel_that_was_switched_live_is_booted_before_its_commit_under_a_later_policy_too() {
    let mut host = Host::new();
    host.activate("kernel", SWITCH).activate("kernel", "reboot = 'auto'").wait(300);
    assert_eq!((host.count("Reboot kernel"), host.count("Commit kernel")), (1, 0));
}

#[test]
fn a_kernel_that_does_not_boot_after_a_live_switch_is_undone() {
    let mut host = Host::new();
    host.activate("kernel", SWITCH_AUTO).next_boot = None;
    assert!(matches!(host.boot().wait(0).stage(), Stage::Reverted(Some(Fault::Interrupted(_)))));
    assert_eq!(host.closures(), ["v0", "v0"]);
}

#[test]
fn a_closure_that_fails_live_is_never_booted() {
    let mut host = Host::after(&["v1"], "");
    assert!(matches!(
        host.activate("kernel-bad", SWITCH_AUTO).wait(300).stage(),
        Stage::Reverted(Some(_))
    ));
    assert_eq!(host.done, ["Fetch kernel-bad", "Switch kernel-bad", "Switch v1", "Commit v1"]);
}

#[test]
fn a_host_that_fails_on_its_new_kernel_reboots_into_the_old_one() {
    let mut host = Host::after(&["v1"], "");
    host.activate("kernel", SWITCH_AUTO).sick = true;
    assert_eq!(host.boot().wait(100).count("Reboot v1"), 1);
    host.sick = false;
    assert!(matches!(host.boot().wait(0).stage(), Stage::Reverted(Some(Fault::Probe { .. }))));
}

#[test]
fn a_host_that_may_not_reboot_goes_back_live_from_the_kernel_that_it_runs() {
    let policy = format!("{SWITCH}\n{ROLLBACK}");
    let mut host = Host::after(&["v1", "kernel"], &policy);
    let revert = host.boot().revert("v1");
    assert_eq!(host.order(Order::Revert(revert)).wait(1).stage(), Stage::Reverted(None));
    assert_eq!(host.report().reboot_pending, Some("kernel".into()));
}

#[test]
fn a_host_whose_window_has_closed_soaks_live_and_boots_on_its_next_order() {
    let mut host = Host::new();
    let mut order = host.activation(&host.draft("kernel", SWITCH_AUTO));
    order.reboot_by = Some(after(host.world.wall, 0));
    assert!(matches!(host.order(Order::Activate(order)).wait(299).stage(), Stage::Soaking { .. }));
    assert_eq!(host.wait(1).stage(), Stage::Deferred("it changes kernel".into()));
    assert_eq!((host.default.as_str(), &host.report().health), ("v0", &Health::Passing));
    assert_eq!(host.activate("kernel", SWITCH_AUTO).stage(), Stage::Rebooting);
    assert_eq!(host.boot().wait(300).stage(), Stage::Converged);
    assert_eq!(host.count("Switch kernel"), 1);
}

#[test]
fn a_reboot_that_stays_pending_after_the_boot_is_not_repeated() {
    let mut host = Host::new();
    host.activate("kernel", SWITCH_AUTO).boot().world.reboot_pending = Some("kernel-params".into());
    assert_eq!((host.wait(300).stage(), host.count("Reboot kernel")), (Stage::Converged, 1));
}

#[test]
fn a_hosts_own_reboot_setting_replaces_the_policys() {
    let mut host = Host::new();
    let order =
        host.activation(&Draft { host: ", reboot = 'manual'", ..host.draft("kernel", AUTO) });
    assert!(matches!(host.order(Order::Activate(order)).wait(100).stage(), Stage::Deferred(_)));
    assert_eq!(host.count("Reboot kernel"), 0);
}

#[test]
fn a_reboot_command_that_fails_is_tried_again_and_its_error_is_reported() {
    let mut host = Host::new();
    refuse_reboots(&mut host, 1);
    assert_eq!(host.activate("kernel", AUTO).stage(), Stage::Rebooting);
    assert_eq!(warning(&host), "the reboot failed: a backup runs");
    assert_eq!(host.wait(5).count("Reboot kernel"), 1);

    let mut host = Host::new();
    refuse_reboots(&mut host, 3);
    assert!(matches!(host.activate("kernel", AUTO).wait(20).stage(), Stage::Deferred(_)));
    assert_eq!(warning(&host), "the reboot failed: a backup runs");
}

#[test]
fn a_live_closure_whose_reboot_keeps_failing_soaks_before_it_gives_up_its_slot() {
    let mut host = Host::new();
    refuse_reboots(&mut host, 6);
    assert!(matches!(
        host.activate("kernel", SWITCH_AUTO).wait(319).stage(),
        Stage::Soaking { .. }
    ));
    assert!(matches!(host.wait(21).stage(), Stage::Deferred(_)));
    assert_eq!(host.count("Commit kernel"), 0);
}

#[test]
fn no_crash_makes_a_live_switch_with_a_reboot_commit_before_its_boot() {
    for crash in CRASHES {
        let story = |host: &mut Host| {
            assert_eq!(host.activate("kernel", SWITCH_AUTO).wait(600).default.as_str(), "v1");
            host.boot().wait(300);
        };
        at_every_step(crash, story, |host| {
            assert_eq!((host.stage(), host.closures()), (Stage::Converged, ["kernel"; 2]));
        });
    }
}
