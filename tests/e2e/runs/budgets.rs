//! A mutating run and a rollout, on the same hosts.

use super::*;

#[test]
fn a_run_and_a_rollout_share_budgets_and_take_turns_on_a_host() {
    let budget = "disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]";
    let fleet = fleet(&["a", "b"]).with(budget).running();
    fleet.make("a", "slow");
    let (cli, id) = fleet.begin_run(&["work", "--target", "all", "--json"]);
    fleet.wait_for_statuses(&id, "a:running b:waiting");

    fleet.host("a").block("activate");
    fleet.release("v2");
    let why = fleet.wait_for_why("a", "run");
    assert_eq!(why["command"], format!("nixfleet run cancel {id}"));
    assert!(fleet.wait_for_why("b", "budget")["reason"].as_str().unwrap().contains(&id));
    assert_eq!(["a", "b"].map(|host| fleet.host(host).activations()), [["v1"]; 2]);

    // The rollout gets the slot first, and the run waits for it in turn.
    fleet.let_go("a");
    fleet.host("a").wait_for_call("activate", "v2");
    let run = fleet.wait_for_statuses(&id, "a:ok b:waiting");
    assert_eq!(run["hosts"][1]["reason"], "waiting for a slot in budget all");
    assert!(fleet.began("b").is_empty());
    // An action that is not mutating needs no slot, even on the host that is in flight.
    assert_eq!(statuses(&fleet.act(&["look", "--target", "all"]).json()), "a:ok b:ok");

    fleet.host("a").unblock("activate");
    assert_eq!(statuses(&cli.finish().json()), "a:ok b:ok");
    fleet.wait("v2").ok();
}
