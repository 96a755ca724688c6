//! Which switches of NixOS and system-manager pass, and what a failed one reports.

use std::fs;

use nixfleet_proto::report::{Fault, Stage};

use super::{nix_hosts::NixRig, rig::assert_is};

const PATIENT: &str = "rolloutPolicies.main.healthGate.failAfterSeconds = 100";

/// The reason and the output of a switch that was undone.
#[track_caller]
fn failure(stage: Stage) -> (String, String) {
    match stage {
        Stage::Reverted(Some(Fault::Activation { detail, output })) => {
            (detail.to_string(), output.as_str().to_owned())
        }
        other => panic!("the switch did not fail: {other:?}"),
    }
}

fn with_an_old_failed_unit(parts: &[&str]) -> NixRig {
    let nix = NixRig::start("nixos", parts);
    nix.host.write("failed-units", "old.service\n");
    nix
}

#[test]
fn exit_4_passes_only_for_units_that_were_failed_before() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host.after("test-v1", "exit 4");
    assert_is!(nix.roll_out("v1"), Stage::Reverted(Some(_)), "exited with 4");

    nix.host.write("failed-units", "old.service\n");
    nix.host.after("test-v1", "echo 'Failed to start old.service'; exit 4");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.warning(), "failed before the switch: old.service");

    nix.host.write("journal-new.service", &format!("{}port 80 is in use", "\tnoise\n".repeat(900)));
    nix.host.after("test-v2", "seq 9000; echo new.service >>failed-units; exit 4");
    let (reason, output) = failure(nix.roll_out("v2"));
    assert_eq!(reason, "units failed in the switch: new.service");
    assert!(output.ends_with("port 80 is in use\n"), "{output}");
    assert_eq!(nix.host.systems(), ["v1"; 3]);
}

#[test]
fn a_failed_activation_script_fails_the_release_however_early_its_line_came() {
    let mut nix = with_an_old_failed_unit(&[]);
    let lines = r#"echo "cannot decrypt db-password"
        echo "Activation script snippet 'secrets' failed (1)"
        seq 9000; echo "Failed to run activate script"; seq 9000; exit 4"#;
    nix.host.after("test-v1", lines);
    let (reason, output) = failure(nix.roll_out("v1"));
    assert_eq!(reason, "the activation script failed in the snippet secrets");
    assert!(output.contains("cannot decrypt db-password"), "{output}");

    nix.host.after("test-v2", "yes | head -c 20000000; exit 4");
    assert!(failure(nix.roll_out("v2")).0.contains("more than 16 MiB"));
}

#[test]
fn a_failed_job_fails_the_release_though_it_leaves_no_failed_unit() {
    let mut nix = with_an_old_failed_unit(&[]);
    for job in ["start", "restart", "reload"] {
        nix.host
            .after(&format!("test-{job}"), &format!("echo Failed to {job} web.service; exit 4"));
        let (reason, output) = failure(nix.roll_out(job));
        assert!(reason.ends_with("in the switch: web.service"), "{reason}");
        assert!(output.contains("The journal of web.service"), "{output}");
    }
}

#[test]
fn a_users_own_activation_gives_only_a_warning() {
    let mut nix = NixRig::start("nixos", &[]);
    nix.host.after("test-v1", "echo 'warning: user activation for ada failed'; exit 4");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.warning(), "the activation of the user ada failed");
}

#[test]
fn a_unit_that_heals_in_its_time_passes() {
    let mut nix = NixRig::start("nixos", &[PATIENT]);
    // The unit stays failed until the agent has listed it once.
    let systemctl = nix.host.read("bin/systemctl") + "\n[ $1 != list-units ] || : >failed-units";
    nix.rig.fleet.script(nix.host.root.join("bin/systemctl"), &systemctl);
    nix.host.after("test-v1", "echo racy.service >failed-units; exit 4");
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.warning(), "failed in the switch and recovered: racy.service");
}

#[test]
fn the_wait_for_a_unit_ends_before_the_switch_runs_out_of_time() {
    let mut nix = NixRig::start("nixos", &[PATIENT, "rolloutPolicies.main.activateSeconds = 10"]);
    nix.host.after("test-v1", "echo web.service >failed-units; exit 4");
    assert_eq!(failure(nix.roll_out("v1")).0, "units failed in the switch: web.service");
}

#[test]
fn system_manager_is_judged_by_its_log_and_its_units_as_it_exits_0_anyway() {
    let mut nix = NixRig::start("system-manager", &[]);
    assert_eq!(nix.rig.report_when(|_| true).running, None);
    fs::create_dir(nix.host.root.join("nix/var/nix/profiles/system-manager-profiles")).unwrap();
    let log = |level, message| format!("echo '[2026-05-01T10:00:00Z {level:5} engine] {message}'");
    nix.host.after("activate-v1", &log("WARN", "Specified user ada not found"));
    assert_eq!(nix.roll_out("v1"), Stage::Converged);
    assert_eq!(nix.host.calls(), ["register-profile v1", "activate v1"]);
    assert_eq!(nix.warning(), "system-manager: Specified user ada not found");

    let skipped = log("WARN", "Error while creating file in /etc: Unmanaged path: /etc/motd");
    // The same file is in the way of the revert, which must still succeed.
    nix.host.after("activate-v1", &skipped);
    for (version, lines, says) in [
        ("v2", log("ERROR", "Timeout waiting for systemd jobs") + "; seq 9000", "Timeout"),
        ("v3", skipped, "/etc/motd"),
        ("v4", "echo web.service >failed-units".into(), "web.service"),
    ] {
        nix.host.after(&format!("activate-{version}"), &lines);
        let (reason, _) = failure(nix.roll_out(version));
        assert!(reason.contains(says), "{reason}");
        assert!(nix.host.calls().ends_with(&["register-profile v1".into(), "activate v1".into()]));
    }
}
