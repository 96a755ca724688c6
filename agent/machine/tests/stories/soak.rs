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
