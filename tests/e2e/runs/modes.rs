//! Modes, failure policies, cancel and deadlines.

use rustix::process::Signal;
use serde_json::json;

use super::*;

#[test]
fn a_batch_starts_when_the_last_has_ended_and_none_after_stop_after() {
    let fleet = fleet(&["a", "b", "c", "d"]).running();
    let rolling = ["work", "--target", "all", "--mode", "rolling=2", "--json"];
    fleet.make("b", "slow");
    let (cli, id) = fleet.begin_run(&rolling);
    fleet.wait_for_statuses(&id, "a:ok b:running c:waiting d:waiting");
    assert!(fleet.began("c").is_empty());
    fleet.let_go("b");
    assert_eq!(statuses(&cli.finish().json()), "a:ok b:ok c:ok d:ok");

    fleet.write("hosts/a/code", "7");
    fleet.make("b", "slow");
    let (cli, id) = fleet.begin_run(&[&rolling[..], &["--on-error", "stop-after=1"]].concat());
    fleet.wait_for_statuses(&id, "a:err b:running c:skipped d:skipped");
    fleet.let_go("b");
    let run = json(&cli.finish().exits(1));
    assert_eq!(statuses(&run), "a:err b:ok c:skipped d:skipped");
    assert_eq!((&run["id"], &run["hosts"][0]["exitCode"]), (&json!(id), &json!(7)));
    assert_eq!(run["hosts"][1]["stdout"], "hello from b\n");
    assert_eq!(["ok", "err", "timedOut"].map(|key| &run["summary"][key]), [1, 1, 0]);
    assert_eq!(["a", "b", "c", "d"].map(|host| fleet.began(host).len()), [2, 2, 1, 1]);

    // An action that changes nothing goes on after a failure.
    let run = fleet.act(&["look", "--target", "all", "--mode", "sequential"]).exits(1);
    assert_eq!(statuses(&json(&run)), "a:err b:ok c:ok d:ok");
}

#[test]
fn fail_fast_and_cancel_stop_processes_and_their_children() {
    let fleet = fleet(&["a", "b", "c"]).running();
    fleet.make("a b", "slow");
    fleet.write("hosts/a/code", "1");
    let (cli, _) =
        fleet.begin_run(&["work", "--target", "all", "--max-concurrency", "2", "--json"]);
    let processes = fleet.slow_processes("b");
    fleet.let_go("a");
    assert_eq!(statuses(&json(&cli.finish().exits(1))), "a:err b:cancelled c:skipped");
    assert!(!processes.iter().any(|pid| is_alive(pid)));
    assert!(fleet.began("c").is_empty());

    // One that ignores SIGTERM gets SIGKILL.
    fleet.make("b", "stubborn");
    let (cli, id) = fleet.begin_run(&["work", "--target", "host:b"]);
    let processes = fleet.slow_processes("b");
    fleet.nixfleet(&["run", "--preview", "cancel", &id]).exits(2);
    fleet.nixfleet(&["run", "cancel", &id[..6]]).ok().prints("is cancelled");
    cli.finish().exits(1).prints("b: cancelled (stopped: ops cancelled it)").prints("is Cancelled");
    wait_until_gone(&processes);
    fleet.nixfleet(&["run", "cancel", &id]).exits(1).warns("has already ended");
}

#[test]
fn a_deadline_stops_what_runs_and_skips_the_rest() {
    let fleet = fleet(&["a", "b"]).running();
    fleet.make("a", "slow");
    // On a slow machine, a short deadline can pass before the host has begun.
    let run = (1..).find_map(|step: u32| {
        let deadline = (2 * step * step).to_string();
        let flags = ["--target", "all", "--mode", "sequential", "--json", "--deadline", &deadline];
        let run = json(&fleet.nixfleet(&[&["run", "work"], &flags[..]].concat()).exits(3));
        fleet.path("hosts/a/pids").exists().then_some(run)
    });
    let run = run.unwrap();
    assert_eq!(statuses(&run), "a:timedOut b:skipped");
    assert_eq!(run["summary"]["timedOut"], 1);
    let pids = fs::read_to_string(fleet.path("hosts/a/pids")).unwrap();
    wait_until_gone(&pids.split_whitespace().map(String::from).collect::<Vec<_>>());
    assert!(fleet.began("b").is_empty());
}

#[test]
fn results_and_output_show_as_they_come_and_a_run_outlives_its_cli_and_its_reconciler() {
    let mut fleet = fleet(&["a", "b", "c"]).running();
    fleet.make("b", "slow");
    let (mut cli, id) = fleet.begin_run(&["work", "--target", "all", "--mode", "rolling=2"]);
    cli.wait_for_line("a: ok");
    cli.wait_for_line("b | hello from b");
    let shown = fleet.wait_for_statuses(&id, "a:ok b:running c:waiting");
    assert_eq!(shown["hosts"][1]["stdout"], "hello from b\n");
    cli.stop(Signal::INT).exits(130).warns("goes on");

    fleet.down(Signal::KILL);
    fleet.let_go("b");
    fleet.up();
    let followed =
        fleet.nixfleet(&["run", "show", &id, "--follow"]).ok().prints("is Completed: 3 ok");
    assert_eq!(followed.stdout.matches("b | hello from b").count(), 1);
    assert_eq!(["a", "b", "c"].map(|host| fleet.began(host)), [[&*id]; 3]);
    fleet.nixfleet(&["run", "list"]).ok().prints(&id);

    fleet.shell("nixfleet audit export > audit.jsonl && nixfleet audit verify audit.jsonl").ok();
    let commands =
        fleet.query(&["audit", "verify", "audit.jsonl", "--commands"])["commands"].clone();
    assert!(commands[0]["command"].as_str().unwrap().starts_with("run "), "{commands}");
    assert!(fs::read_to_string(fleet.path("audit.jsonl")).unwrap().contains(&id));
}
