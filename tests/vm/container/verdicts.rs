//! Switches in which real units, or the activation script, fail.

use crate::{
    image::Kind,
    lab::{HOST, Lab},
};

/// Its `old.service` is failed from the start, and fails again in each switch.
fn host_with_a_failed_unit() -> Lab {
    let mut lab = Lab::start_with(Kind::Container, r#"always = [ "old" "reloadable" ];"#);
    lab.guest.run("systemctl is-failed old");
    lab.policy("healthGate.failAfterSeconds = 2");
    lab
}

#[track_caller]
fn assert_reverts(lab: &mut Lab, version: &str, changes: &str, reason: &str, shown: &str) {
    lab.release(version, changes);
    let why = lab.wait_for_revert(version);
    assert!(why.contains(reason), "{why}");
    lab.fleet.nixfleet(&["host", "show", HOST]).ok().prints(shown);
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn an_old_failed_unit_hides_no_failed_snippet_reload_or_start() {
    let mut lab = host_with_a_failed_unit();
    let snippet = r#"snippet = "cat /run/missing-secret";"#;
    assert_reverts(&mut lab, "v2", snippet, "in the snippet test", "missing-secret: No such file");
    let reload = r#"faults = [ "bad-reload" ];"#;
    assert_reverts(
        &mut lab,
        "v3",
        reload,
        "reload in the switch: reloadable.service",
        "bad syntax",
    );
    // `app` is stopped, and is then neither started nor failed.
    let start = r#"faults = [ "app-needs-old" ];"#;
    assert_reverts(&mut lab, "v4", start, "in the switch: app.service", "Dependency failed");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_unit_that_keeps_crashing_fails_the_release_with_its_journal() {
    let mut lab = Lab::start(Kind::Container);
    lab.policy("healthGate.failAfterSeconds = 4");
    let changes = r#"faults = [ "crash-loop" ];"#;
    assert_reverts(&mut lab, "v2", changes, "in the switch: crash-loop.service", "port is in use");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_unit_that_waits_to_restart_counts_only_after_a_failure_even_if_the_switch_exits_0() {
    let mut lab = Lab::start(Kind::Container);
    lab.policy("healthGate.failAfterSeconds = 2");
    let changes = r#"faults = [ "bad-check" ];"#;
    assert_reverts(&mut lab, "v2", changes, "in the switch: bad-check.service", "bad syntax");
    lab.guest.run("! grep 'following units failed' /var/lib/nixfleet-agent/jobs/*/output");

    lab.release("v3", r#"faults = [ "periodic" ];"#);
    lab.wait_for_host("v3", "Converged");
    lab.guest.wait_until("systemctl list-units --state=auto-restart | grep periodic");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_unit_that_heals_and_a_users_activation_only_warn() {
    let mut lab = host_with_a_failed_unit();
    lab.policy("healthGate.failAfterSeconds = 300");
    lab.release("v2", r#"faults = [ "racy" ]; userActivation = "exit 1";"#);
    // The unit can start only once the switch has ended, and has reported it as failed.
    lab.guest.wait_until("grep 'units failed: .*racy' /var/lib/nixfleet-agent/jobs/*/output");
    lab.guest.run("touch /run/race-is-over");
    lab.wait_for_host("v2", "Converged");
    let events = lab.fleet.nixfleet(&["rollout", "events", "stable@v2"]).ok();
    events.prints("before the switch: old.service").prints("recovered: racy").prints("user nobody");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_failed_snippet_on_a_clean_host_is_undone_and_a_new_init_interface_is_staged() {
    let mut lab = Lab::start(Kind::Container);
    assert_reverts(&mut lab, "v2", r#"snippet = "false";"#, "in the snippet test", "failed (1)");
    lab.release("v3", "initInterface = 3;");
    lab.wait_for_host("v3", "Deferred");
    assert_eq!(lab.systems(), "v1 v1 v3 v3");
    let refusal =
        "/nix/var/nix/profiles/system/bin/switch-to-configuration test 2>/dev/null || echo $?";
    assert_eq!(lab.guest.run(refusal), "100");
}
