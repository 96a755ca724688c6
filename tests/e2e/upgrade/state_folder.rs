//! The agent and the watchdog of the last release on a state folder that this agent wrote, as
//! after a rollback of the release that upgraded it.

use rustix::process::Signal;

use super::old;
use crate::harness::{Fleet, wait_until};

fn downgrade(fleet: &mut Fleet) {
    fleet.stop_agent("a", Signal::KILL);
    fleet.agent_program = old("nixfleet-agent");
    fleet.start_agent("a");
}

/// `v2` has converged, and its rollback is in the middle of its switch.
fn in_a_revert() -> Fleet {
    let fleet = Fleet::new(&["a"]).running();
    fleet.release("v2");
    fleet.wait("v2").ok();
    fleet.host("a").block("activate");
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    wait_until("the revert", || fleet.host("a").activations().len() == 3);
    fleet
}

#[track_caller]
fn assert_is_back_and_goes_on(fleet: &Fleet) {
    assert_eq!(fleet.wait_for_state("v2", "Reverted")["hosts"][0]["state"], "Reverted");
    assert_eq!(fleet.host("a").committed(), "v1");
    fleet.release("v3");
    fleet.wait("v3").ok();
    assert_eq!(fleet.host("a").activations(), ["v1", "v2", "v1", "v3"]);
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn the_old_agent_finishes_a_revert_whose_switch_brought_it_back() {
    let mut fleet = in_a_revert();
    downgrade(&mut fleet);
    fleet.host("a").unblock("activate");
    assert_is_back_and_goes_on(&fleet);
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn the_old_agent_commits_a_revert_that_was_waiting_for_its_confirmation() {
    let mut fleet = in_a_revert();
    fleet.down(Signal::TERM).ok();
    fleet.host("a").unblock("activate");
    wait_until("the revert to await its confirmation", || {
        let state = fleet.shell("cat hosts/a/state/state.sqlite*").stdout;
        state.contains(r#""confirmation":{"awaited""#)
    });
    downgrade(&mut fleet);
    fleet.up();
    assert_is_back_and_goes_on(&fleet);
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn the_old_agent_finishes_a_soak_and_shows_its_status() {
    let waves = "rolloutPolicies.main.waves = [{ selector = { all = true }, soakSeconds = 5 }]";
    let mut fleet = Fleet::new(&["a"]).running().with(waves);
    fleet.release("v2");
    fleet.query_until(&["why", "a"], |why| why["state"] == "Soaking");
    downgrade(&mut fleet);
    fleet.wait("v2").ok();
    let mut status = fleet.command(old("nixfleet-agent"));
    fleet.run(status.args(["status", "--state-dir", "hosts/a/state"])).ok().prints("converged");
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn the_old_watchdog_undoes_a_switch_that_this_agent_began() {
    let mut fleet = Fleet::new(&["a"]).running().with("rolloutPolicies.main.confirmSeconds = 1");
    fleet.host("a").block("activate");
    fleet.release("v2");
    fleet.host("a").wait_for_call("activate", "v2");
    fleet.stop_agent("a", Signal::KILL);
    fleet.kill_watchdogs();
    fleet.host("a").unblock("activate");

    let mut watchdog = fleet.command(old("nixfleet-agent"));
    fleet.run(watchdog.args(["watchdog", "--state-dir"]).arg(fleet.host("a").state_dir())).ok();
    assert_eq!(fleet.host("a").activations(), ["v1", "v2", "v1"]);
    fleet.start_agent("a");
    fleet.wait_for_why("a", "reverted");
}
