//! The agents and the command line of the last release, with this server.

use rustix::process::Signal;

use super::{old, pair, ship_fail_and_roll_back};
use crate::harness::{AGENT, Fleet};

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn old_agents_and_the_old_command_line_work_with_this_server() {
    let mut fleet = pair();
    fleet.agent_program = old("nixfleet-agent");
    fleet.set_cli(old("nixfleet"));
    ship_fail_and_roll_back(&mut fleet);
    for query in ["status", "alerts", "host list", "host show a", "why b", "rollout list"] {
        fleet.nixfleet(&query.split(' ').collect::<Vec<_>>()).ok();
    }
    fleet.nixfleet(&["rollout", "events", "stable@v2"]).ok().prints("Converged -> Activating");
    fleet.nixfleet(&["audit", "export", "--out", "audit.jsonl"]).ok();
    fleet.nixfleet(&["audit", "verify", "audit.jsonl"]).ok();
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn the_revert_of_an_old_agent_holds_its_slot_until_the_probes_pass() {
    let mut fleet = Fleet::new(&["a", "b"]).with(
        "disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]
        rolloutPolicies.main.healthGate.failAfterSeconds = 600",
    );
    fleet.agent_program = old("nixfleet-agent");
    let fleet = fleet.running();
    fleet.release("v2");
    fleet.wait("v2").ok();
    fleet.host("a").set_sick(true);
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    fleet.host("a").wait_for_call("activate", "v1");
    fleet.query_until(&["why", "b"], |why| why.to_string().contains("waiting for its probes"));
    assert_eq!(fleet.host("b").current(), "v2");
    fleet.host("a").set_sick(false);
    fleet.wait_until_all_run("v1");
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn an_old_agent_is_not_given_a_leaf_that_it_would_misread_until_an_operator_allows_it() {
    let mut fleet = Fleet::new(&["laptop"]);
    fleet.agent_program = old("nixfleet-agent");
    let mut fleet = fleet.running().with("hosts.laptop.optional = true");
    fleet.release("v2");
    let why = fleet.wait_for_why("laptop", "old-agent");
    assert_eq!(fleet.host("laptop").activations(), ["v1"]);
    // The old command line does not know the code, and shows the sentence all the same.
    fleet.run(fleet.command(old("nixfleet")).args(["why", "laptop"])).ok().prints("`optional`");

    fleet.shell(why["command"].as_str().unwrap()).ok();
    fleet.wait_for_why("laptop", "up-to-date");
    fleet.stop_agent("laptop", Signal::TERM).ok();
    fleet.agent_program = AGENT.into();
    fleet.start_agent("laptop");
    fleet.release("v3");
    fleet.wait_until_all_run("v3");
    let version = &fleet.query(&["host", "show", "laptop"])["agent"]["version"];
    assert_eq!(version, env!("CARGO_PKG_VERSION"));
}
