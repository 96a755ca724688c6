//! Releases that queue, wait for another channel, or never pass the gate.

use crate::harness::Fleet;

fn wait_until_queued(fleet: &Fleet, id: &str) {
    fleet.query_until(&["status"], |status| {
        status["channels"].as_array().unwrap().iter().any(|channel| channel["queued"]["id"] == id)
    });
}

#[test]
fn a_queued_ref_that_a_newer_one_replaces_has_failed_even_if_it_once_succeeded() {
    let fleet = Fleet::new(&["a"]).running();
    // A return to the last good release would not queue.
    fleet.release("good");
    fleet.wait("good").ok();
    fleet.host("a").block("commit");
    fleet.release("v2");
    fleet.host("a").wait_for_call("commit", "v2");
    for version in ["v3", "v1", "v4"] {
        fleet.release(version);
        wait_until_queued(&fleet, &format!("stable@{version}"));
    }
    fleet.nixfleet(&["status"]).ok().prints("queued: ");
    fleet.wait("v3").exits(1).prints("Superseded");
    fleet.wait("v1").exits(1).prints("Superseded");

    fleet.host("a").unblock("commit");
    fleet.wait("v4").ok();
    assert_eq!(fleet.host("a").activations(), ["v1", "good", "v2", "v4"]);
}

#[test]
fn a_channel_waits_for_the_one_before_it_until_an_operator_lets_it_pass() {
    let fleet = Fleet::new(&["early", "late"]).with(
        "hosts.early.channel = 'edge'
        channels.edge = { rolloutPolicy = 'main', freshnessWindow = 1440 }
        channelEdges = [{ before = 'edge', after = 'stable' }]",
    );
    let fleet = fleet.running();
    let (early, late) = (fleet.host("early"), fleet.host("late"));
    assert!(early.time_of("commit", "v1").unwrap() < late.time_of("activate", "v1").unwrap());

    early.fail("activate", "v2", 1);
    fleet.release("v2");
    fleet.nixfleet(&["rollout", "wait", "edge@v2"]).exits(1);
    let why = fleet.wait_for_why("late", "channel-edge");
    assert!(why["reason"].as_str().unwrap().contains("edge@v2"), "{why}");
    assert_eq!(late.activations(), ["v1"]);

    fleet.nixfleet(&["rollout", "approve", "stable@v2"]).ok();
    fleet.wait("v2").ok();
    assert_eq!(late.current(), "v2");
}

#[test]
fn a_release_that_breaks_a_required_control_reaches_no_host() {
    let fleet = Fleet::new(&["a"]).with(
        "channels.stable.compliance = { frameworks = ['baseline'], mode = 'enforce' }
        hosts.a.facts = { 'ssh.passwordLogin' = false }
        [controls.no-passwords]
        type = 'static'
        frameworks = ['baseline']
        required = true
        fact = 'ssh.passwordLogin'
        equals = false",
    );
    let mut fleet = fleet.running();
    fleet.configure("hosts.a.facts = { 'ssh.passwordLogin' = true }");
    fleet.release("v2");
    fleet.wait("v2").exits(1).prints("Failed").prints("no-passwords");
    fleet.wait_for_why("a", "compliance");
    assert!(fleet.host("a").calls().iter().all(|call| call.closure == "v1"));
}

#[test]
fn signing_again_reopens_nothing_and_an_unchanged_host_is_left_alone() {
    let mut fleet = Fleet::new(&["a"]).running();
    let first = fleet.query(&["status"])["release"].clone();
    fleet.release("v1");
    fleet.query_until(&["status"], |status| status["release"] != first);
    assert_eq!(fleet.query(&["rollout", "list"]).as_array().unwrap().len(), 1);

    fleet.configure("hosts.a.closureHash = 'v1'");
    fleet.release("v2");
    fleet.wait("v2").ok();
    assert_eq!(fleet.host("a").activations(), ["v1"]);
}
