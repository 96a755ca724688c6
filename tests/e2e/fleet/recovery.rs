//! What a fleet lives through: killed processes, and a release that was tampered with.

use std::{fs, thread, time::Duration};

use rustix::process::Signal;

use crate::harness::{Fleet, NIXFLEET, wait_until};

#[test]
fn a_killed_reconciler_with_no_read_model_ends_the_rollout_and_activates_no_host_twice() {
    let mut fleet = Fleet::new(&["a", "b", "c"]).with_waves(&[&["a"], &["b"], &["c"]]);
    fleet.host("b").block("activate");
    fleet.start("v1");
    let wait = ["rollout", "wait", "stable@v1"];
    let waiter = fleet.spawn("wait", fleet.command(NIXFLEET).args(wait));
    fleet.host("b").wait_for_call("activate", "v1");
    let before = fleet.nixfleet(&["rollout", "events", "stable", "--json"]).json_lines();

    fleet.down(Signal::KILL);
    fs::remove_file(fleet.path("server/read-model.sqlite")).unwrap();
    wait_until("`wait` to miss the reconciler", || waiter.stderr().contains("Trying again"));
    fleet.host("b").unblock("activate");
    fleet.up();

    waiter.finish().ok().prints("Terminal");
    for name in ["a", "b", "c"] {
        assert_eq!(fleet.host(name).activations(), ["v1"], "{name}");
        assert_eq!(fleet.host(name).committed(), "v1");
    }
    let after = fleet.nixfleet(&["rollout", "events", "stable", "--json"]).json_lines();
    assert_eq!(after[..before.len()], before);
}

#[test]
fn a_tampered_release_is_rejected_and_the_last_good_one_stays_in_force() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");
    let in_force = fleet.query(&["status"])["release"].clone();

    fleet.configure("hosts.a.closureHash = 'honest'");
    fleet.release_to("forged", "v2");
    fleet
        .shell(
            "sed -i s/honest/forged/g forged/fleet.resolved.json forged/rollouts/*.json
            grep -q forged forged/rollouts/stable@v2.json
            mv release replaced && mv forged release",
        )
        .ok();
    let alert = fleet.wait_for_alert("release-rejected");
    assert!(alert["message"].as_str().unwrap().contains("signature"), "{alert}");

    fleet.host("a").unblock("activate");
    fleet.wait("v1").ok();
    assert_eq!(fleet.query(&["status"])["release"], in_force);
    assert_eq!(fleet.query(&["rollout", "list"]).as_array().unwrap().len(), 1);
    for name in ["a", "b"] {
        assert!(fleet.host(name).calls().iter().all(|call| call.closure == "v1"), "{name}");
    }

    fleet.release("v2");
    fleet.wait("v2").ok();
    assert_eq!(fleet.host("a").current(), "honest");
    assert_eq!(fleet.query(&["alerts"]), serde_json::json!([]));
}

#[test]
fn rollouts_and_rollbacks_end_right_while_agents_and_the_server_are_killed_at_random() {
    let names = ["a", "b", "c"];
    let fleet = Fleet::new(&names).with_waves(&[&["a"], &["b", "c"]]).with_rollback();
    let mut fleet = fleet.running();
    let mut random = fastrand::Rng::with_seed(1);
    for (version, last_host_gets, leaves) in [("v2", "v2", "v2"), ("v3", "v3-bad", "v2")] {
        fleet.configure(&format!("hosts.c.closureHash = '{last_host_gets}'"));
        fleet.release(version);
        for _ in 0..6 {
            // This sleep picks the moment of the fault. The test must pass for any moment.
            thread::sleep(Duration::from_millis(random.u64(50..700)));
            if let Some(name) = names.get(random.usize(..5)) {
                fleet.stop_agent(name, Signal::KILL);
                fleet.start_agent(name);
            } else {
                fleet.down(Signal::KILL);
                fleet.up();
            }
        }
        fleet.wait(version).exits(i32::from(version != leaves));
        for host in names.map(|name| fleet.host(name)) {
            assert_eq!([host.current(), host.committed()], [leaves, leaves]);
            let tries = host.activations().iter().filter(|to| to.starts_with(version)).count();
            assert!(tries <= 1, "{:?}", host.calls());
        }
    }
}

#[test]
fn a_rollout_goes_on_after_it_restarts_the_server_on_its_own_host() {
    let mut fleet = Fleet::new(&["server", "web"]).with_waves(&[&["server"], &["web"]]).running();
    fleet.host("server").block("activate");
    fleet.release("v2");
    fleet.host("server").wait_for_call("activate", "v2");
    // The switch stops the bus and the reconciler, and ends before they are back.
    fleet.down(Signal::TERM).ok();
    fleet.host("server").unblock("activate");
    wait_until("the switch", || fleet.host("server").current() == "v2");
    fleet.up();
    fleet.wait("v2").ok();
    assert_eq!(["server", "web"].map(|name| fleet.host(name).activations()), [["v1", "v2"]; 2]);
}
