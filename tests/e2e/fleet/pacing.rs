//! Waves, edges and budgets, checked against the hosts' own records and not the reconciler's.

use jiff::SignedDuration;

use crate::harness::{Fleet, wait_until};

const WEBS: [&str; 4] = ["web-1", "web-2", "web-3", "web-4"];

#[test]
fn no_budget_is_exceeded_and_no_wave_starts_early() {
    let mut fleet = Fleet::new(&[&["canary", "db"], &WEBS[..]].concat()).with(&format!(
        "rolloutPolicies.main.waves = [
            {{ selector = {{ hosts = ['canary'] }}, soakSeconds = 2 }},
            {{ selector = {{ all = true }}, soakSeconds = 1 }},
        ]
        edges = [{{ gates = 'db', gated = 'web-1' }}]
        disruptionBudgets = [{{ selector = {{ hosts = {WEBS:?} }}, maxInFlight = 2 }}]"
    ));
    // Holding the first two in flight gives a third every chance to slip through.
    for name in WEBS {
        fleet.host(name).block("commit");
    }
    fleet.start("v1");
    let began = |name| fleet.host(name).time_of("activate", "v1");
    let ended = |name| fleet.host(name).time_of("commit", "v1");
    wait_until("two hosts to reach their commit", || {
        WEBS.into_iter().filter_map(ended).count() >= 2
    });
    fleet.wait_for_why("db", "up-to-date");
    let waiting: Vec<_> = WEBS.into_iter().filter(|name| began(name).is_none()).collect();
    assert_eq!(waiting.len(), 2);
    fleet.wait_for_why(waiting[0], "budget");
    fleet.nixfleet(&["status"]).ok().prints("2/2");
    for name in WEBS {
        fleet.host(name).unblock("commit");
    }
    fleet.wait("v1").ok();

    let (began, ended) = (|name| began(name).unwrap(), |name| ended(name).unwrap());
    assert!(ended("canary").duration_since(began("canary")) >= SignedDuration::from_secs(2));
    for name in WEBS.into_iter().chain(["db"]) {
        assert!(began(name) > ended("canary"), "{name} began before the canary had passed");
        assert_eq!(fleet.host(name).activations(), ["v1"]);
    }
    assert!(began("web-1") > ended("db"));
    let in_flight_at = |at| WEBS.into_iter().filter(|w| (began(w)..ended(w)).contains(&at)).count();
    assert_eq!(WEBS.into_iter().map(began).map(in_flight_at).max(), Some(2));
}

#[test]
fn a_bad_release_reaches_only_the_canary_and_its_fix_needs_no_operator() {
    let fleet = Fleet::new(&["canary", "web"]).with_waves(&[&["canary"], &["web"]]);
    let fleet = fleet.with_rollback().running();

    fleet.release("v2-bad");
    fleet.wait("v2-bad").exits(1).prints("Reverted");
    assert_eq!(fleet.host("canary").activations(), ["v1", "v2-bad", "v1"]);
    assert_eq!(fleet.host("canary").time_of("commit", "v2-bad"), None);
    assert_eq!(fleet.host("web").activations(), ["v1"]);
    fleet.nixfleet(&["why", "canary"]).ok().prints("the service is broken");
    fleet.wait_for_alert("rolled-back");

    fleet.release("v3");
    fleet.wait("v3").ok();
    assert_eq!(["canary", "web"].map(|name| fleet.host(name).committed()), ["v3", "v3"]);
    fleet.nixfleet(&["status"]).ok().prints("Nothing needs you");
}

#[test]
fn a_failure_in_a_later_wave_sends_the_earlier_waves_back_too() {
    let fleet = Fleet::new(&["canary", "web"]).with_waves(&[&["canary"], &["web"]]);
    let mut fleet = fleet.with_rollback().running();

    fleet.configure("hosts.web.closureHash = 'v2-bad'");
    fleet.release("v2");
    fleet.wait("v2").exits(1).prints("Reverted");
    assert_eq!(fleet.host("canary").activations(), ["v1", "v2", "v1"]);
    assert_eq!(["canary", "web"].map(|name| fleet.host(name).committed()), ["v1", "v1"]);
}

#[test]
fn a_host_that_was_away_catches_up_with_the_newest_release_alone() {
    let mut fleet = Fleet::new(&["here", "away"]);
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--offline-after", "8s"]);
    fleet.start_agent("here");
    fleet.wait("v1").ok();
    fleet.release("v2");
    fleet.wait("v2").ok().prints("1 skipped");
    fleet.wait_for_why("away", "offline");
    assert_eq!(fleet.query(&["host", "list", "--offline"])[0]["name"], "away");

    fleet.start_agent("away");
    fleet.wait_for_why("away", "up-to-date");
    assert_eq!(fleet.host("away").activations(), ["v2"]);
}
