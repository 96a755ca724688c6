//! `rollout wait`, `watch` and `events --follow`.

use crate::harness::{Fleet, NIXFLEET, Process, wait_until};

fn start(fleet: &Fleet, line: &str) -> Process {
    fleet.spawn("follower", fleet.command(NIXFLEET).args(line.split(' ')))
}

fn wait_for_progress(process: &Process, text: &str) {
    wait_until(&format!("{text:?} on stderr"), || process.stderr().contains(text));
}

#[test]
fn wait_awaits_a_rollout_that_has_yet_to_appear_and_takes_no_namesake_for_it() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.start("v1-rc1");
    fleet.wait("v1-rc1").ok();
    let short = ["rollout", "wait", "stable@v9", "--timeout", "1s"];
    fleet.nixfleet(&short).exits(3).warns("stable@v9 has no result after 1s");
    wait_for_progress(&start(&fleet, "rollout wait stabel"), "no channel is called `stabel`");

    let waiter = start(&fleet, "rollout wait stable@v1 --json");
    let watcher = start(&fleet, "rollout watch stable@v1");
    wait_for_progress(&waiter, "has yet to appear");
    wait_for_progress(&watcher, "has yet to appear");
    fleet.release("v1");
    assert_eq!(waiter.finish().json()["id"], "stable@v1");
    assert_eq!(fleet.host("a").committed(), "v1");
    watcher.finish().ok().prints("Pending -> Activating").prints("stable@v1 is Terminal");
}

#[test]
fn wait_does_not_take_an_earlier_attempts_success_for_a_queued_one() {
    let fleet = Fleet::new(&["a"]).running();
    // A return to the last good release would not queue.
    fleet.release("good");
    fleet.wait("good").ok();
    fleet.host("a").block("commit");
    fleet.release("v2");
    fleet.host("a").wait_for_call("commit", "v2");
    fleet.release("v1");
    fleet.query_until(&["status"], |status| status["channels"][0]["queued"]["id"] == "stable@v1");

    let waiter = start(&fleet, "rollout wait stable@v1 --json");
    wait_for_progress(&waiter, "stable@v1 is queued behind stable@v2");
    assert!(!waiter.stderr().contains("is queued:"));
    fleet.nixfleet(&["status"]).ok().prints("queued: behind stable@v2");
    fleet.host("a").unblock("commit");
    assert_eq!(waiter.finish().json()["attempt"], 2);
    assert_eq!(fleet.host("a").activations(), ["v1", "good", "v2", "v1"]);
}

#[test]
fn follow_prints_each_event_once_and_ends_with_the_rollout() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");
    let mut follower = start(&fleet, "rollout events stable --follow --json");
    follower.wait_for_line("Pending -> Activating");
    fleet.host("a").unblock("activate");

    let followed = follower.finish().json_lines();
    let ends = |event: &&serde_json::Value| event["transition"].to_string().contains("-> Terminal");
    assert_eq!(followed.iter().filter(ends).count(), 1);
    let all = fleet.nixfleet(&["rollout", "events", "stable", "--json"]).json_lines();
    assert_eq!(followed, all[..followed.len()]);
}
