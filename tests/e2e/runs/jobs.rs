//! The queue, lost hosts and draining.

use rustix::process::Signal;

use super::*;

/// A job's script. From the hundredth job on, each waits for the file `restarted`.
const TALLY: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
echo "$1 $NIXFLEET_HOST" >>tally
while [ "$(wc -l <tally)" -ge 100 ] && [ ! -e restarted ]; do sleep 0.1; done
"#;

#[test]
fn two_hundred_jobs_on_five_hosts_each_run_once_through_a_restart() {
    let fleet = Fleet::new(&["a", "b", "c", "d", "e"]);
    let script = fleet.script("count", TALLY);
    let action =
        format!("actions.count = {{ command = [{script:?}, '{{n}}'], args.n = '[0-9]+' }}");
    let mut fleet = fleet.with(&action).running();
    for first in [1, 101] {
        let submit = "xargs -P 10 -I N nixfleet job submit count --target all --arg n=N";
        fleet.shell(&format!("seq {first} {} | {submit}", first + 99)).ok();
    }
    let tally = |fleet: &Fleet| fs::read_to_string(fleet.path("tally")).unwrap_or_default();
    wait_until("a hundred jobs to begin", || tally(&fleet).lines().count() >= 100);

    // Some end while no reconciler is there, and the rest are still queued.
    fleet.down(Signal::KILL);
    assert!(tally(&fleet).lines().count() < 105);
    fleet.write("restarted", "");
    fleet.up();
    let is_done = |job: &Value| job["endedAt"].is_string();
    let jobs =
        fleet.query_until(&["job", "list"], |jobs| jobs.as_array().unwrap().iter().all(is_done));

    let told = jobs.as_array().unwrap().iter().map(|job| {
        assert_eq!(job["state"], "Completed", "{job}");
        format!("{} {}", job["args"]["n"].as_str().unwrap(), job["host"].as_str().unwrap())
    });
    let mut told: Vec<_> = told.collect();
    let mut ran: Vec<_> = tally(&fleet).lines().map(String::from).collect();
    told.sort();
    ran.sort();
    assert_eq!((ran.len(), &ran), (200, &told));
    assert!(
        ["a", "b", "c", "d", "e"].iter().all(|host| ran.iter().any(|line| line.ends_with(host)))
    );
    assert_eq!(fleet.query(&["alerts"]), serde_json::json!([]));
}

#[test]
fn a_host_killed_in_mid_job_loses_it_and_it_is_retried_only_if_asked() {
    let mut fleet = fleet(&["a", "b"]);
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--offline-after", "5s"]);
    // Only `a` takes jobs at first.
    fleet.start_agent_with("a", &["--max-jobs", "2"]);
    fleet.start_agent_with("b", &["--max-jobs", "0"]);
    fleet.wait_until_all_run("v1");
    fleet.make("a", "slow");
    let once = fleet.submit(&["work", "--target", "all"]);
    let twice = fleet.submit(&["work", "--target", "all", "--retries", "1"]);
    wait_until("both jobs to begin", || fleet.began("a").len() == 2);
    let processes = fleet.slow_processes("a");
    for job in [&once, &twice] {
        fleet.query_until(&["job", "show", job], |job| job["hosts"][0]["status"] != "assigned");
    }

    fleet.stop_agent("a", Signal::KILL);
    wait_until_gone(&processes);
    fleet.stop_agent("b", Signal::TERM);
    fleet.start_agent("b");
    assert_eq!(statuses(&fleet.wait_for_job(&twice, "Completed")), "a:lost b:ok");
    assert_eq!(statuses(&fleet.wait_for_job(&once, "Lost")), "a:lost");

    // The host is back, and runs neither again.
    fleet.let_go("a");
    fleet.start_agent("a");
    let is_final = |job: &Value| job["reason"].as_str().unwrap().contains("stopped under it");
    assert_eq!(fleet.query_until(&["job", "show", &once], is_final)["state"], "Lost");
    assert_eq!((fleet.began("a").len(), fleet.began("b")), (2, vec![twice.clone()]));

    fleet.nixfleet(&["job", "retry", &twice]).exits(1).warns("is Completed");
    fleet.nixfleet(&["job", "retry", &once]).ok();
    fleet.wait_for_job(&once, "Completed");
    assert_eq!(fleet.began("a").len() + fleet.began("b").len(), 4);
}

#[test]
fn an_agent_drains_on_sigterm_and_the_queue_goes_by_priority_and_then_age() {
    let mut fleet = fleet(&["a"]).running();
    fleet.make("a", "slow");
    let first = fleet.submit(&["work"]);
    fleet.wait_for_job(&first, "Running");
    let [low, normal, dropped, later, urgent] = ["low", "normal", "high", "normal", "urgent"]
        .map(|priority| fleet.submit(&["work", "--priority", priority]));
    fleet.nixfleet(&["job", "cancel", &dropped]).ok();

    let mut agent = fleet.agents.remove("a").unwrap();
    agent.signal(Signal::TERM);
    let is_draining = |job: &Value| job["reason"].as_str().unwrap().contains("told to stop");
    fleet.query_until(&["job", "show", &urgent], is_draining);
    assert!(agent.is_running());
    fleet.let_go("a");
    agent.finish().ok().warns("drained");
    fleet.wait_for_job(&first, "Completed");
    assert_eq!(fleet.began("a"), [&*first]);

    fleet.start_agent("a");
    fleet.nixfleet(&["job", "show", &low, "--follow"]).ok().prints("a | hello from a");
    assert_eq!(fleet.began("a"), [first, urgent, normal, later, low]);
    fleet.wait_for_job(&dropped, "Cancelled");

    fleet.write("hosts/a/code", "2");
    let failed = fleet.nixfleet(&["job", "submit", "work", "--retries", "2", "--wait", "--json"]);
    assert_eq!(statuses(&json(&failed.exits(1))), "a:err a:err a:err");

    // A second signal does not wait.
    fleet.make("a", "slow");
    let cut = fleet.submit(&["work"]);
    let processes = fleet.slow_processes("a");
    let mut agent = fleet.agents.remove("a").unwrap();
    agent.signal(Signal::TERM);
    wait_until("the agent to drain", || agent.stderr().contains("draining"));
    agent.stop(Signal::TERM).ok();
    wait_until_gone(&processes);
    assert_eq!(statuses(&fleet.wait_for_job(&cut, "Failed")), "a:cancelled");
}
