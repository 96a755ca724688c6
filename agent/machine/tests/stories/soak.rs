//! Probes, and what follows from them.

use nixfleet_proto::{Signed, intent::Order, report::Report};

use crate::*;

#[test]
fn a_failed_probe_goes_back_only_under_rollback_and_halt() {
    let mut host = Host::after(&["v1"], "");
    host.activate("bad", "").wait(59);
    assert!(matches!(host.report().health, Health::Failing(_)));
    assert!(matches!(host.wait(1).stage(), Stage::Failed(Fault::Probe { .. })));
    assert_eq!(host.closures(), ["bad", "v1"]);

    // The prior of the next try is the last good closure, not the one that runs.
    let stage = host.activate("bad-too", ROLLBACK).wait(60).stage();
    assert!(matches!(stage, Stage::Reverted(Some(Fault::Probe { .. }))));
    assert_eq!((host.closures(), &host.report().health), (["v1", "v1"], &Health::Passing));
}

#[test]
fn the_soak_begins_when_the_probes_first_pass() {
    let mut host = Host::new();
    host.sick = true;
    host.activate("v1", ROLLBACK).wait(50).sick = false;
    assert_eq!(host.wait(1).report().health, Health::Passing);
    assert_eq!(host.wait(299).stage(), Stage::Soaking { remaining_seconds: 300 });
    assert_eq!(host.wait(1).stage(), Stage::Converged);
    assert_eq!(host.report().work.as_ref().unwrap().failed_checks, Some(0));
}

#[test]
fn the_commit_rests_on_a_probe_at_the_end_of_the_soak() {
    let mut host = Host::new();
    host.activate("v1", "").wait(290).sick = true;
    assert!(matches!(host.wait(70).stage(), Stage::Failed(_)));
    assert_eq!(host.count("Commit v1"), 0);
}

#[test]
fn an_observed_probe_is_only_reported() {
    let mut host = Host::new();
    let order =
        host.activation(&Draft { probe: "mode = 'observe'", ..host.draft("bad", ROLLBACK) });
    assert_eq!(host.order(Order::Activate(order)).wait(300).stage(), Stage::Converged);
    let Report { health, probes, .. } = host.report();
    assert!(*health == Health::Passing && !probes[0].enforced && probes[0].failure.is_some());
}

#[test]
fn after_the_commit_a_failure_changes_only_the_health_and_only_changes_are_reported() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    let before = host.reports.len();
    host.wait(5000).sick = true;
    host.wait(5000).sick = false;
    let healths: Vec<_> = host.wait(5000).reports[before..].iter().map(|it| &it.health).collect();
    assert!(matches!(healths[..], [Health::Failing(_), Health::Failed(_), Health::Passing]));
    assert_eq!((host.stage(), host.done.len()), (Stage::Converged, 0));
}

#[test]
fn a_host_that_runs_the_target_is_probed_and_not_switched() {
    let mut host = Host::new();
    assert_eq!(host.activate("v0", "").wait(300).stage(), Stage::Converged);
    assert_eq!(host.done, ["Fetch v0", "Commit v0"]);
}

#[test]
fn a_new_order_replaces_a_soak_and_keeps_its_prior() {
    let mut host = Host::new();
    host.activate("v1", "").wait(100).activate("broken", "").wait(1000);
    assert_eq!((host.closures(), host.count("Commit v1")), (["v0", "v0"], 0));
}

#[test]
fn a_switch_by_the_owner_ends_the_soak_and_is_left_alone() {
    let mut host = Host::new();
    host.activate("v1", ROLLBACK).world.running = Some("mine".parse().unwrap());
    assert!(matches!(host.wait(1000).stage(), Stage::Failed(Fault::Interrupted(_))));
    assert_eq!(host.closures(), ["mine", "v0"]);
}

#[test]
fn many_failing_probes_still_fit_in_a_report() {
    let probe = |n| format!("[healthChecks.p{n}]\nkind = 'exec'\ncommand = ['check']\n");
    let (mut host, probes) = (Host::new(), (0..60).map(probe).collect::<String>());
    let order = host.activation(&Draft { probe: &probes, ..host.draft("bad-loud", "") });
    let report = host.order(Order::Activate(order)).report().clone();
    assert_eq!(report.probes.len(), 48);
    let signed = serde_json::to_vec(&Signed::new(report, &identity(STRANGER))).unwrap();
    assert!(signed.len() < Report::MAX_BYTES);
}

/// A host that is 5 s into a soak of 300 s, with a probe that runs every 10 s.
fn soaking(more_keys: &str) -> Host {
    let mut host = Host::after(&["v1"], "");
    let often =
        "mode = 'disabled'\n[healthChecks.often]\nkind = 'tcp'\nport = 1\nintervalSeconds = 10";
    let order = host.activation(&Draft { probe: often, host: more_keys, ..host.draft("v2", "") });
    host.order(Order::Activate(order)).wait(5);
    host
}

#[test]
fn a_failed_check_lengthens_the_soak_by_its_interval_and_is_counted() {
    let mut host = soaking("");
    host.blips = 2;
    assert!(matches!(host.wait(314).stage(), Stage::Soaking { .. }));
    assert_eq!(host.wait(1).stage(), Stage::Converged);
    assert_eq!(host.report().work.as_ref().unwrap().failed_checks, Some(2));
}

#[test]
fn failed_checks_add_up_to_a_failure_though_passes_come_between() {
    let mut host = soaking("");
    for _ in 0..5 {
        host.blips = 1;
        assert!(matches!(host.wait(30).stage(), Stage::Soaking { .. }));
        // The count is on the disk.
        host.restart();
        host.wait(0);
    }
    host.blips = 1;
    let Stage::Failed(fault) = host.wait(10).stage() else { panic!("{:?}", host.stage()) };
    assert!(fault.to_string().ends_with("(6 failed checks in the soak)"), "{fault}");
}

#[test]
fn one_failed_check_fails_no_host_even_if_the_interval_is_longer_than_fail_after() {
    let mut host = Host::new();
    host.activate("v1", "").blips = 1;
    assert_eq!(host.wait(360).stage(), Stage::Converged);
}

#[test]
fn simultaneous_failures_of_several_probes_count_once_in_a_soak() {
    let probe = |n| format!("[healthChecks.p{n}]\nkind = 'tcp'\nport = 1\nintervalSeconds = 100\n");
    let (mut host, probes) = (Host::new(), (0..4).map(probe).collect::<String>());
    let order = host.activation(&Draft { probe: &probes, ..host.draft("v1", "") });
    host.order(Order::Activate(order)).blips = 5;
    assert_eq!(host.wait(360).stage(), Stage::Converged);
}

#[test]
fn time_while_the_agent_was_frozen_or_stopped_does_not_count_towards_a_soak() {
    let mut frozen = soaking("");
    frozen.freeze(1000, 1000);
    let mut stopped = soaking("");
    stopped.wait(5).world.uptime += std::time::Duration::from_secs(1000);
    stopped.restart();
    for mut host in [frozen, stopped] {
        assert!(matches!(host.wait(280).stage(), Stage::Soaking { .. }));
        assert_eq!(host.wait(20).stage(), Stage::Converged);
    }
}

#[test]
fn an_optional_host_that_has_slept_soaks_from_the_start() {
    // The uptime stands still in a suspend on Linux, and goes on in one on macOS.
    for uptime in [0, 3600] {
        let mut host = soaking(", optional = true");
        host.wait(280).freeze(3600, uptime);
        assert_eq!(host.stage(), Stage::Soaking { remaining_seconds: 300 });
        assert_eq!(host.wait(300).stage(), Stage::Converged);
    }
}

#[test]
fn an_optional_host_goes_back_by_itself_even_under_halt() {
    let mut host = soaking(", optional = true");
    host.blips = 6;
    assert!(matches!(host.wait(70).stage(), Stage::Reverted(Some(Fault::Probe { .. }))));
    assert_eq!(host.closures(), ["v1", "v1"]);
}
