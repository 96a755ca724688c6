//! Snapshots, and the removal of what lies behind them.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use super::{activations, events, inspector::Inspector, roll_out, wait_for_log_line};
use crate::harness::{Fleet, wait_until};

/// Flags that cause a snapshot for each half second in which the log grew.
const SHORT_MEMORY: [&str; 4] = ["--source", "release", "--keep-log", "2s"];

/// Rolls out `v1`, `v2` and `v3`, holds `b`, and waits until those entries are compacted away.
pub fn fleet_with_a_cut_log() -> (Fleet, Inspector) {
    let mut fleet = Fleet::new(&["a", "b"]);
    Inspector::install_key(&fleet);
    fleet.release("v1");
    fleet.up_with(&SHORT_MEMORY);
    fleet.start_agent("a");
    fleet.start_agent("b");
    fleet.wait("v1").ok();
    roll_out(&fleet, "v2");
    roll_out(&fleet, "v3");
    fleet.nixfleet(&["host", "hold", "b"]).ok();
    let inspector = Inspector::new(fleet.url());
    let count = |stream, field| inspector.stream(stream)["state"][field].as_u64().unwrap();
    let last = count("log", "last_seq");
    wait_until("the log to be cut", || {
        fleet.nixfleet(&["nudge"]).ok();
        count("log", "first_seq") > last && count("reports", "messages") == 0
    });
    (fleet, inspector)
}

/// What a restart must not change.
pub fn memory(fleet: &Fleet) -> [Value; 3] {
    let hold = fleet.query(&["host", "show", "b"])["held"].clone();
    assert_eq!(hold, true);
    let mut rollout = fleet.query(&["rollout", "show", "stable@v2"]);
    [fleet.query(&["rollout", "list"]), rollout["hosts"].take(), hold]
}

#[test]
fn old_entries_releases_and_events_go_and_a_start_with_no_disk_knows_all_the_same() {
    let (mut fleet, inspector) = fleet_with_a_cut_log();
    let before = memory(&fleet);
    wait_until("all that is needless to go", || {
        fleet.nixfleet(&["nudge"]).ok();
        inspector.objects("snapshot").len() == 3
            && inspector.objects("release").len() < 3
            && events(&fleet, "v1").is_empty()
    });

    fleet.down(Signal::KILL);
    fs::remove_file(fleet.path("server/read-model.sqlite")).unwrap();
    fleet.up();
    assert_eq!(memory(&fleet), before);
    fleet.nixfleet(&["host", "unhold", "b"]).ok();
    // A rollback needs a release whose entry is long gone.
    fleet.nixfleet(&["rollout", "rollback", "stable@v3"]).ok();
    fleet.wait_for_state("v3", "Reverted");
    roll_out(&fleet, "v4");
    assert_eq!(activations(&fleet), "a: v1 v2 v3 v2 v4, b: v1 v2 v3 v2 v4");

    // Events keep their numbers, whether they were told as they happened or read afterwards.
    let told = events(&fleet, "v4");
    fleet.down(Signal::TERM).ok();
    fleet.up();
    assert_eq!(events(&fleet, "v4"), told);
}

#[test]
fn damaged_snapshots_are_passed_over_and_replaced_and_with_none_left_nothing_is_guessed() {
    let (mut fleet, inspector) = fleet_with_a_cut_log();
    let before = memory(&fleet);
    // From here on, no snapshot is due for its age.
    fleet.down(Signal::TERM).ok();
    fleet.up();
    fleet.nixfleet(&["nudge"]).ok();
    let (snapshots, checkpoints) = (inspector.objects("snapshot"), inspector.objects("mark"));
    let newest = checkpoints.last().unwrap().replace(".mark~", ".snapshot~");
    inspector.damage(&newest);
    fleet.down(Signal::TERM).ok();
    fleet.up();
    wait_for_log_line(fleet.server.as_ref().unwrap(), "its checksum does not match");
    assert_eq!(memory(&fleet), before);
    wait_until("a new snapshot", || inspector.objects("mark").last() != checkpoints.last());
    wait_until("the oldest to go", || !inspector.objects("snapshot").contains(&snapshots[0]));
    assert!(!fleet.down(Signal::TERM).ok().stderr.contains("ERROR"));
    fleet.up();
    assert!(!fleet.server.as_ref().unwrap().stderr().contains("checksum"));

    for snapshot in inspector.objects("snapshot").iter().filter(|it| **it != newest) {
        inspector.damage(snapshot);
    }
    fleet.down(Signal::TERM).ok();
    let up = ["up", "--dir", "server", "--listen", "0", "--source", "release"];
    fleet.nixfleet(&up).exits(1).warns("no snapshot can be used. To go on, restore a backup");
    assert_eq!(activations(&fleet), "a: v1 v2 v3, b: v1 v2 v3");
}

#[test]
fn a_host_that_was_only_ever_asked_for_a_report_takes_an_order_after_a_snapshot() {
    let mut fleet = Fleet::new(&["a"]);
    Inspector::install_key(&fleet);
    fleet.release("v1");
    fleet.up_with(&SHORT_MEMORY);
    fleet.nixfleet(&["host", "hold", "a"]).ok();
    let inspector = Inspector::new(fleet.url());
    let intents = || inspector.stream("intents")["state"]["messages"].take();
    // A heartbeat that comes before the host's first report.
    let beat = r#"{"version": 1, "at": "NOW", "intent": null, "lastReport": 1}"#;
    let beat = beat.replace("NOW", &jiff::Timestamp::now().to_string());
    inspector.request("nixfleet.default.heartbeats.a", beat.into());
    wait_until("an intent", || intents() == 1);

    let count = |field| inspector.stream("log")["state"][field].as_u64().unwrap();
    let last = count("last_seq");
    wait_until("the log to be cut", || {
        fleet.nixfleet(&["nudge"]).ok();
        count("first_seq") > last
    });
    assert_eq!(intents(), 1);
    fleet.nixfleet(&["host", "unhold", "a"]).ok();
    fleet.start_agent("a");
    wait_until("its switch", || activations(&fleet) == "a: v1");
}
