//! The bus is lost with no backup, and the fleet is learned from its release and its hosts.

use std::fs;

use rustix::process::Signal;

use super::{
    accept_the_loss, activations, apart::Apart, inspector::Inspector, namespaces::isolated,
    roll_out, wait_for_log_line,
};
use crate::harness::{Fleet, wait_until};

fn lose_the_bus(fleet: &mut Fleet) {
    fleet.down(Signal::TERM).ok();
    fs::remove_dir_all(fleet.path("server")).unwrap();
    fleet.up();
    accept_the_loss(fleet);
}

#[test]
fn no_healthy_host_switches_again_and_each_takes_the_next_release() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).running();
    roll_out(&fleet, "v2");
    lose_the_bus(&mut fleet);
    fleet.wait("v2").ok();
    assert_eq!(fleet.query(&["rollout", "list"]).as_array().unwrap().len(), 1);
    assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
    roll_out(&fleet, "v3");
    assert_eq!(activations(&fleet), "a: v1 v2 v3, b: v1 v2 v3");
}

#[test]
fn a_closure_that_a_host_knows_to_have_failed_goes_to_no_host_until_an_operator_says_so() {
    // `a` is first in line, and never saw the release. Only `b` knows.
    let mut fleet = Fleet::new(&["a", "b"]).with_rollback().running();
    fleet.nixfleet(&["host", "hold", "a"]).ok();
    fleet.host("b").fail("activate", "v2", 1);
    fleet.release("v2");
    fleet.wait_for_state("v2", "Reverted");
    fleet.stop_agent("b", Signal::TERM);

    lose_the_bus(&mut fleet);
    fleet.query_until(&["why", "a"], |why| why["reason"].as_str().unwrap().contains("for b"));
    fleet.start_agent("b");
    fleet.wait("v2").exits(1);
    fleet.wait_for_why("b", "quarantined");
    assert_eq!(activations(&fleet), "a: v1, b: v1 v2 v1");

    fleet.host("b").stop_failing("activate", "v2");
    fleet.nixfleet(&["rollout", "resume", "stable@v2"]).ok();
    fleet.wait("v2").ok();
    assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2 v1 v2");
}

#[test]
fn a_host_that_is_still_in_flight_keeps_its_slot() {
    let budget = "disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]";
    let mut fleet = Fleet::new(&["a", "b"]).with(budget).running();
    fleet.nixfleet(&["host", "hold", "a"]).ok();
    fleet.host("b").block("activate");
    fleet.release("v2");
    fleet.host("b").wait_for_call("activate", "v2");

    lose_the_bus(&mut fleet);
    fleet.wait_for_why("a", "budget");
    assert_eq!(activations(&fleet), "a: v1, b: v1 v2");
    fleet.host("b").unblock("activate");
    fleet.wait("v2").ok();
    assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
    assert!(fleet.host("a").time_of("activate", "v2") > fleet.host("b").time_of("commit", "v2"));
}

#[test]
fn a_running_reconciler_makes_no_new_log_but_follows_one_that_a_start_has_made() {
    isolated(|| {
        let mut fleet = Fleet::new(&["a"]);
        let Apart { server, reconciler } = Apart::start(&mut fleet, "100M");
        fleet.start_agent("a");
        fleet.wait("v1").ok();
        roll_out(&fleet, "v2");
        server.stop(Signal::KILL);
        fs::remove_dir_all(fleet.path("bus")).unwrap();
        let _server = Apart::server(&fleet);
        let inspector = Inspector::new(fleet.url());
        wait_until("the reconciler to listen again", || !inspector.streams().is_empty());
        wait_for_log_line(&reconciler, "restore a backup or start the reconciler again");
        assert_eq!(inspector.streams(), ["nixfleet-heartbeats-default"]);

        let mut second = Apart::reconciler(&fleet, "other");
        second.wait_for_line("fleet: ");
        second.stop(Signal::TERM).ok();
        accept_the_loss(&fleet);
        fleet.query_until(&["rollout", "list"], |all| {
            all.as_array().unwrap().len() == 1 && all[0]["state"] == "Terminal"
        });
        roll_out(&fleet, "v3");
        assert_eq!(activations(&fleet), "a: v1 v2 v3");
    });
}

#[test]
fn a_report_that_was_stored_and_never_reached_the_log_is_asked_for_again() {
    isolated(|| {
        let mut fleet = Fleet::new(&["a"]);
        let mut apart = Apart::start(&mut fleet, "100M");
        fleet.start_agent("a");
        fleet.wait("v1").ok();
        super::cluster::kill(&mut apart.reconciler);

        fleet.write("hosts/a/state/hold", "");
        wait_until("the bus to store the hold", || {
            let status =
                fleet.shell("nixfleet-agent status --state-dir hosts/a/state --json").json();
            status["held"] == true && status["unsentReports"] == 0
        });
        Inspector::new(fleet.url()).purge("reports");
        let mut reconciler = Apart::reconciler_with(&fleet, "cache", &["--offline-after", "3s"]);
        reconciler.wait_for_line("fleet: ");
        fleet.query_until(&["host", "show", "a"], |host| host["held"] == true);
    });
}
