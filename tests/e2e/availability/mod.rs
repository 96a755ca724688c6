//! What a fleet survives: the loss of reconcilers, servers, networks, disks and its log.

mod apart;
mod backup;
mod cluster;
mod damage;
mod disk;
mod faults;
mod inspector;
mod limits;
mod namespaces;
mod rebuild;
mod snapshots;
mod standby;

use serde_json::Value;

use crate::harness::{Fleet, Process, wait_for, wait_until};

#[track_caller]
fn wait_for_log_line(process: &Process, words: &str) {
    wait_until(&format!("a log line with {words:?}"), || process.stderr().contains(words));
}

/// What each host has activated, by its own record: `a: v1 v2, b: v1`.
fn activations(fleet: &Fleet) -> String {
    let line = |name: String| format!("{name}: {}", fleet.host(&name).activations().join(" "));
    fleet.host_names().into_iter().map(line).collect::<Vec<_>>().join(", ")
}

/// Waits until the events of `stable@VERSION` can be listed, and gives them.
#[track_caller]
fn events(fleet: &Fleet, version: &str) -> Vec<Value> {
    let list = ["rollout", "events", &format!("stable@{version}"), "--json"];
    wait_for("the events", || Some(fleet.nixfleet(&list)).filter(|run| run.code == 0)).json_lines()
}

#[track_caller]
fn accept_the_loss(fleet: &Fleet) {
    fleet.wait_for_alert("log-lost");
    fleet.query_until(&["status"], |status| status["release"].is_object());
    fleet.nixfleet(&["bus", "accept-loss"]).ok();
}

/// Signs a release, and sees it through.
#[track_caller]
fn roll_out(fleet: &Fleet, version: &str) {
    fleet.release(version);
    fleet.wait(version).ok();
}
