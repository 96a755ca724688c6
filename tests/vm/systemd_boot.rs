//! Releases that need a boot, with systemd-boot on UEFI and a current Nix.

use crate::{image::Kind, lab::Lab};

#[test]
#[ignore = "boots a guest: make test-vm"]
fn with_a_menu_of_one_generation_a_kernel_that_panics_is_undone_and_a_good_one_converges() {
    let mut lab =
        Lab::start_with(Kind::SystemdBoot, "configurationLimit = 1; keepGenerations = 1;");
    let is_current = r#"builtins.compareVersions builtins.nixVersion "2.26" >= 0"#;
    lab.guest.run(&format!("nix-instantiate --eval --expr '{is_current}' | grep -x true"));
    lab.policy("reboot = 'auto'");
    lab.release("v2", r#"kernelParams = "rootfstype=none panic=1";"#);
    assert_eq!(lab.guest.boot(), "v1");
    lab.wait_for_revert("v2");
    let console = std::fs::read(lab.fleet.path("logs/console.log")).unwrap();
    assert_eq!(String::from_utf8_lossy(&console).matches("Kernel panic").count(), 1);
    assert_eq!(lab.systems(), "v1 v1 v1 v1");

    lab.release("v3", "kernelBuild = 2;");
    assert_eq!(lab.guest.boot(), "v3");
    lab.wait_for_host("v3", "Converged");
    assert_eq!(lab.systems(), "v3 v3 v3 v3");
    assert_eq!(lab.guest.run("ls /boot/loader/entries | wc -l"), "1");
    assert_eq!(lab.guest.run("ls -d /nix/var/nix/profiles/system-*-link | wc -l"), "2");
}

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_default_that_matches_the_newest_entry_is_noticed_and_gives_a_warning() {
    let mut lab = Lab::start(Kind::SystemdBoot);
    // lanzaboote writes this default.
    lab.guest.run("echo 'default nixos-system-*' >/etc/loader.conf");
    lab.release("v2", "kernelBuild = 2;");
    lab.wait_for_host("v2", "Deferred");
    let status = lab.agent_status().to_string();
    assert!(status.contains("the bootloader takes its entry as the default"), "{status}");
    assert_eq!(lab.systems(), "v1 v1 v2 v2");
}
