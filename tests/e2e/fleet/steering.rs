//! The signed commands, each judged by what the hosts then do.

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::Fleet;

/// `a` is in flight with `v1`, and `b` waits in the next wave.
fn in_mid_rollout() -> Fleet {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");
    fleet
}

fn wait_for_host(fleet: &Fleet, name: &str, state: &str) -> Value {
    fleet.query_until(&["host", "show", name], |host| host["state"] == state)
}

#[test]
fn pause_lets_a_flight_finish_and_resume_goes_on() {
    let fleet = in_mid_rollout();
    fleet.nixfleet(&["rollout", "pause", "stable", "--reason", "lunch \x1b[2J"]).ok();
    // The command has returned, so its result is there to see.
    assert_eq!(fleet.query(&["rollout", "show", "stable"])["state"], "Halted");
    fleet.wait("v1").exits(1).prints("nixfleet rollout resume stable@v1");
    fleet.nixfleet(&["rollout", "events", "stable"]).ok().prints(r"lunch \u{1b}[2J");

    fleet.host("a").unblock("activate");
    wait_for_host(&fleet, "a", "Converged");
    fleet.wait_for_why("b", "halted");
    assert!(fleet.host("b").activations().is_empty());

    assert_eq!(fleet.query(&["rollout", "resume", "stable@v"])["done"], true);
    fleet.wait("v1").ok();
    assert_eq!(fleet.host("b").activations(), ["v1"]);
}

#[test]
fn cancel_ends_a_rollout_and_resume_makes_a_new_attempt() {
    let fleet = in_mid_rollout();
    fleet.nixfleet(&["rollout", "cancel", "stable@v1"]).ok();
    fleet.host("a").unblock("activate");
    fleet.wait("v1").exits(1).prints("Cancelled");
    wait_for_host(&fleet, "a", "Converged");
    fleet.wait_for_why("b", "cancelled");
    assert!(fleet.host("b").activations().is_empty());

    fleet.nixfleet(&["rollout", "cancel", "stable"]).exits(1).warns("was refused");
    let refusal = fleet.nixfleet(&["rollout", "pause", "stable", "--json"]).exits(1);
    assert_eq!(serde_json::from_str::<Value>(&refusal.stdout).unwrap()["done"], false);

    fleet.nixfleet(&["rollout", "resume", "stable"]).ok();
    fleet.wait("v1").ok().prints("attempt 2");
    assert_eq!(["a", "b"].map(|name| fleet.host(name).activations()), [["v1"], ["v1"]]);
}

#[test]
fn rollback_undoes_a_finished_rollout_in_reverse_order_even_under_halt() {
    let fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).running();
    fleet.release("v2");
    fleet.wait("v2").ok();

    fleet.nixfleet(&["rollout", "rollback", "stable", "--reason", "it is slow"]).ok();
    fleet.wait("v2").exits(1).prints("Reverted");
    let went_back = |name| {
        assert_eq!(fleet.host(name).activations(), ["v1", "v2", "v1"]);
        assert_eq!(fleet.host(name).committed(), "v1");
        fleet.host(name).calls().iter().rfind(|call| call.verb == "activate").unwrap().at
    };
    assert!(went_back("b") < went_back("a"));
}

#[test]
fn resume_retries_a_failed_host_or_leaves_it_out() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    fleet.host("a").fail("activate", "v1", 1);
    fleet.start("v1");
    fleet.wait("v1").exits(1).prints("Halted");
    fleet.nixfleet(&["host", "show", "a"]).ok().prints("| cannot activate v1");
    let status = fleet.nixfleet(&["status"]).ok().stdout;
    assert!(status.find("halted").unwrap() < status.find("ROLLOUT").unwrap(), "{status}");

    fleet.host("a").stop_failing("activate", "v1");
    fleet.host("b").fail("activate", "v1", 1);
    fleet.nixfleet(&["rollout", "resume", "stable"]).ok();
    fleet.wait("v1").exits(1).prints("Halted");
    assert_eq!(fleet.host("a").committed(), "v1");

    let tried = fleet.host("b").activations();
    fleet.nixfleet(&["rollout", "resume", "stable", "--skip-failed"]).ok();
    fleet.wait("v1").ok();
    assert_eq!((fleet.host("b").activations(), fleet.host("b").current()), (tried, "v0".into()));
}

#[test]
fn a_wave_waits_for_approval_by_someone_who_may_give_it() {
    let mut fleet = Fleet::new(&["a", "b"]).with(
        "rolloutPolicies.main.waves = [
            { selector = { hosts = ['a'] } },
            { selector = { all = true }, approval = true },
        ]",
    );
    fleet.add_operator("guest", "viewer");
    fleet.start("v1");
    let why = fleet.wait_for_why("b", "approval");
    fleet.wait_for_alert("approval");

    fleet.nixfleet(&["--identity", "keys/guest", "status"]).ok().prints("approve");
    let approve_as = |key| fleet.nixfleet(&["rollout", "approve", "stable", "--identity", key]);
    approve_as("keys/guest").exits(1).warns("operator");
    fleet.key("stranger");
    approve_as("keys/stranger").exits(1).warns("does not know the key");
    assert!(fleet.host("b").activations().is_empty());

    fleet.shell(why["command"].as_str().unwrap()).ok();
    fleet.wait("v1").ok();
    assert_eq!(fleet.host("b").current(), "v1");
}

#[test]
fn a_held_host_is_left_out_until_it_is_let_go() {
    let fleet = Fleet::new(&["a", "b"]).running();
    fleet.nixfleet(&["host", "hold", "b", "--reason", "debugging a leak"]).ok();
    fleet.nixfleet(&["host", "hold", "nobody"]).exits(1).warns("nobody");
    fleet.release("v2");
    fleet.wait("v2").ok();
    assert_eq!(["a", "b"].map(|name| fleet.host(name).current()), ["v2", "v1"]);
    fleet.nixfleet(&["why", "b"]).ok().prints("(held)").prints("nixfleet host unhold b");
    fleet.nixfleet(&["host", "list"]).ok().prints("online,held");

    fleet.nixfleet(&["host", "unhold", "b"]).ok();
    fleet.host("b").wait_for_call("commit", "v2");
}

#[test]
fn skip_frees_the_hosts_that_a_dead_one_gates() {
    let mut fleet = Fleet::new(&["db", "web"]).with("edges = [{ gates = 'db', gated = 'web' }]");
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--offline-after", "8s"]);
    fleet.start_agent("web");
    fleet.wait_for_why("db", "offline");
    let why = fleet.wait_for_why("web", "edge");
    assert!(why["reason"].as_str().unwrap().contains("db"), "{why}");
    assert!(fleet.host("web").activations().is_empty());

    fleet.nixfleet(&["host", "skip", "db"]).ok();
    fleet.wait("v1").ok();
    assert_eq!(fleet.host("web").current(), "v1");
}

#[test]
fn nudge_reads_the_source_now_and_no_command_is_left_behind_while_the_server_is_down() {
    let mut fleet = Fleet::new(&["a"]);
    let rarely = ["--source", "release", "--poll", "1h", "--tick", "1h"];
    fleet.release("v1");
    fleet.up_with(&rarely);
    fleet.start_agent("a");
    fleet.wait("v1").ok();

    fleet.down(Signal::TERM).ok();
    fleet.nixfleet(&["host", "hold", "a"]).exits(1).warns("cannot reach the bus");
    fleet.up_with(&rarely);
    fleet.wait("v1").ok();

    fleet.release("v2");
    fleet.nixfleet(&["nudge"]).ok();
    fleet.wait("v2").ok();
    assert_eq!(fleet.host("a").current(), "v2");
}
