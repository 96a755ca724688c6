//! A host is a machine, whatever becomes of its name, its state folder or its agent.

use std::fs;

use rustix::process::Signal;

use crate::harness::{Fleet, wait_until};

fn one_at_a_time(hosts: &[&str]) -> Fleet {
    Fleet::new(hosts).with("disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]")
}

fn rename(fleet: &mut Fleet, from: &str, to: &str) {
    let hosts = fleet.file["hosts"].as_table_mut().unwrap();
    let host = hosts.remove(from).unwrap();
    hosts.insert(to.into(), host);
}

#[test]
fn a_host_that_is_renamed_in_its_switch_keeps_its_slot_and_gets_the_release() {
    let mut fleet = one_at_a_time(&["a", "b"]).running();
    fleet.host("a").block("activate");
    fleet.release("v2");
    fleet.host("a").wait_for_call("activate", "v2");
    rename(&mut fleet, "a", "z");
    fleet.release("v3");
    fleet.query_until(&["why", "b"], |why| why.to_string().contains("1/1: z, switching"));

    fleet.host("a").unblock("activate");
    fleet.wait("v3").ok();
    assert_eq!(fleet.host("a").activations(), ["v1", "v2", "v3"]);
    assert!(fleet.host("a").time_of("commit", "v2") < fleet.host("b").time_of("activate", "v2"));

    // The agent is still started under the old name, as after a rollback of its unit.
    fleet.stop_agent("a", Signal::TERM).ok();
    fleet.start_agent("a");
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    wait_until("the renamed host to go back", || fleet.host("a").committed() == "v2");
}

#[test]
fn a_machine_that_was_given_the_key_of_another_host_does_not_become_that_host() {
    let mut fleet = Fleet::new(&["a", "b"]);
    fleet.release("v1");
    fleet.up();
    let mut command = fleet.agent_command("b");
    command.args(["--identity", "keys/host-a", "--activator", "hosts/b/activator"]);
    fleet.start_agent_as("b", &mut command);
    wait_until("the warning", || fleet.agents["b"].stderr().contains("has this key as the host a"));
    fleet.start_agent("a");
    fleet.wait_for_why("a", "up-to-date");
    assert!(fleet.host("b").calls().is_empty());
}

#[test]
fn an_agent_whose_state_is_wiped_in_a_switch_begins_no_second_one_and_keeps_its_slot() {
    let mut fleet = one_at_a_time(&["a", "b"]).running();
    fleet.host("a").block("activate");
    fleet.release("v2");
    fleet.host("a").wait_for_call("activate", "v2");
    fleet.stop_agent("a", Signal::KILL);
    fs::remove_dir_all(fleet.host("a").state_dir()).unwrap();
    fleet.start_agent("a");
    wait_until("the agent to wait", || fleet.agents["a"].stderr().contains("waiting for its end"));

    fleet.host("a").unblock("activate");
    fleet.wait("v2").ok();
    assert_eq!(fleet.host("a").activations(), ["v1", "v2"]);
    assert!(fleet.host("a").time_of("commit", "v2") < fleet.host("b").time_of("activate", "v2"));
}

#[test]
fn a_host_that_cannot_tell_what_it_runs_says_so_from_its_start_and_takes_no_slot() {
    let mut fleet = one_at_a_time(&["a", "b"]);
    fleet.host("a").set_current("not an ID");
    fleet.start("v1");
    fleet.wait("v1").ok();
    let why = fleet.wait_for_why("a", "unobservable");
    assert!(why["reason"].as_str().unwrap().contains("must print one ID"), "{why}");
    fleet.wait_for_alert("unobservable");
    assert!(fleet.host("a").calls().is_empty());

    fleet.host("a").set_current("v0");
    fleet.wait_until_all_run("v1");
}

#[test]
fn the_watchdog_undoes_an_ordered_revert_to_a_closure_with_no_agent() {
    let mut fleet = Fleet::new(&["a"]).running().with("rolloutPolicies.main.confirmSeconds = 10");
    fleet.release("v2");
    fleet.wait("v2").ok();
    fleet.host("a").block("activate");
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    wait_until("the revert", || fleet.host("a").activations().len() == 3);
    fleet.stop_agent("a", Signal::KILL);
    fleet.host("a").unblock("activate");
    wait_until("the watchdog", || fleet.host("a").activations() == ["v1", "v2", "v1", "v2"]);

    fleet.start_agent("a");
    let why = fleet.query_until(&["why", "a"], |why| why.to_string().contains("send it again"));
    assert!(why["reason"].as_str().unwrap().contains("could not reach the bus on v1"), "{why}");
    assert_eq!(fleet.host("a").committed(), "v2");
    fleet.shell(why["command"].as_str().unwrap()).ok();
    wait_until("the second revert", || fleet.host("a").committed() == "v1");
}

#[test]
fn a_git_revert_withdraws_the_live_release_though_its_closures_are_new() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    // As with a flake that puts its revision into each system, only `app` is in git.
    fleet.shell("git init -q && echo 1 >app && git add app && git commit -qm good").ok();
    fleet = fleet.running().with(
        "rolloutPolicies.main.waves = [
            { selector = { hosts = ['a'] } },
            { selector = { hosts = ['b'] }, approval = true },
        ]",
    );
    fleet.shell("echo 2 >app && git commit -qam oops").ok();
    fleet.release("v2");
    fleet.wait_for_why("b", "approval");
    fleet.shell("git revert --no-edit HEAD").ok();
    fleet.release("v3");
    fleet.wait("v3").ok();
    assert_eq!(fleet.host("b").activations(), ["v1", "v3"]);
    fleet.nixfleet(&["rollout", "show", "stable@v2"]).ok().prints("withdrawn by stable@v3");
}
