//! Releases that need a boot, and boots that nobody asked for, with GRUB.

use crate::{image::Kind, lab::Lab};

const NEW_KERNEL: &str = "kernelBuild = 2;";

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_new_kernel_is_deferred_and_converges_after_a_reboot_by_hand() {
    let mut lab = Lab::start(Kind::Grub);
    lab.release("v2", NEW_KERNEL);
    lab.wait_for_host("v2", "Deferred");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    assert_eq!(lab.guest.boots(), 1);

    lab.guest.send("systemctl reboot");
    assert_eq!(lab.guest.boot(), "v2");
    lab.wait_for_host("v2", "Converged");
    assert_eq!(lab.systems(), "v2 v2 v2 v2");
    assert_eq!(lab.switches(), ["boot v1 by job", "boot v2 by job"]);
}

#[test]
#[ignore = "boots a guest: make test-vm"]
fn with_auto_the_agent_reboots_into_a_new_kernel_and_converges() {
    let mut lab = Lab::start(Kind::Grub);
    lab.policy("reboot = 'auto'");
    lab.release("v2", NEW_KERNEL);
    assert_eq!(lab.guest.boot(), "v2");
    lab.wait_for_host("v2", "Converged");
    assert_eq!(lab.systems(), "v2 v2 v2 v2");
    assert_eq!(lab.guest.boots(), 2);
    let events = lab.fleet.nixfleet(&["rollout", "events", "stable@v2"]).ok().stdout;
    assert!(!events.contains("Deferred"), "it gave up its slot:\n{events}");
}

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_new_kernel_whose_boot_never_reaches_the_agent_is_undone() {
    let mut lab = Lab::start(Kind::Grub);
    lab.policy("reboot = 'auto'\nconfirmSeconds = 20");
    lab.release("v2", &format!(r#"{NEW_KERNEL} faults = [ "stuck-boot" ];"#));
    assert_eq!(lab.guest.boot(), "v2");
    assert_eq!(lab.guest.boot(), "v1");
    lab.wait_for_revert("v2");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    assert_eq!(lab.guest.boots(), 3);
}

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_power_cut_in_the_soak_comes_back_on_the_old_system() {
    let mut lab = Lab::start(Kind::Grub);
    lab.policy("waves = [{ selector = { all = true }, soakMinutes = 60 }]");
    lab.release("v2", "agentBuild = 2;");
    lab.wait_for_host("v2", "Soaking");
    assert_eq!(lab.systems(), "v1 v2 v1 v1");

    let mut lab = lab.cut_power();
    assert_eq!(lab.guest.boot(), "v1");
    let reason = lab.wait_for_revert("v2");
    assert!(reason.contains("restarted before the commit"), "{reason}");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    // Nix would never download a path again that it lists as valid, however damaged.
    lab.guest.run("nix-store --verify-path /nix/store/*-2 /nix/store/*-system-v2");
}
