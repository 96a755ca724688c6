//! A full disk is an alert, and loses nothing.

use nixfleet_proto::Digest;
use rustix::process::Signal;

use super::{
    activations,
    apart::Apart,
    events,
    inspector::Inspector,
    namespaces::{Disk, isolated},
    roll_out,
};
use crate::harness::{Fleet, NIXFLEET, wait_until};

fn has_alert(fleet: &Fleet, words: &str) -> bool {
    fleet.nixfleet(&["alerts"]).stdout.contains(words)
}

/// Adds 4 KB to the log, or gives up soon.
fn scribble(fleet: &Fleet) {
    let nudge = ["2", NIXFLEET, "nudge", "--reason", &"x".repeat(4000)];
    fleet.run(fleet.command("timeout").args(nudge));
}

fn wait_for_no_alerts(fleet: &Fleet) {
    fleet.query_until(&["alerts"], |alerts| alerts.as_array().unwrap().is_empty());
}

fn two_waves() -> Fleet {
    Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).with_rollback()
}

/// Rolls out `v1`, and begins `v2`, in which `a` hangs.
fn get_under_way(fleet: &mut Fleet) {
    fleet.start_agent("a");
    fleet.start_agent("b");
    fleet.wait("v1").ok();
    fleet.host("a").block("activate");
    fleet.release("v2");
    fleet.host("a").wait_for_call("activate", "v2");
}

#[test]
fn a_rollout_waits_while_the_disk_of_up_is_full_and_then_goes_on_by_itself() {
    isolated(|| {
        let mut fleet = two_waves();
        let disk = Disk::mount(&fleet, "server");
        fleet.release("v1");
        fleet.up_with(&["--source", "release", "--tick", "1s"]);
        get_under_way(&mut fleet);
        let history = events(&fleet, "v1");

        wait_until("the alert", || {
            disk.fill();
            scribble(&fleet);
            has_alert(&fleet, "Nothing is decided")
        });
        fleet.host("a").unblock("activate");
        assert_eq!(fleet.query(&["status"])["attention"][0]["kind"], "disk-full");

        disk.make_room();
        fleet.wait("v2").ok();
        assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
        assert_eq!(events(&fleet, "v1"), history);
        wait_for_no_alerts(&fleet);
    });
}

#[test]
fn a_start_on_a_full_disk_lets_operators_in_to_hear_that_it_is_full() {
    isolated(|| {
        let mut fleet = two_waves();
        let disk = Disk::mount(&fleet, "server");
        fleet.start("v1");
        fleet.wait("v1").ok();
        fleet.down(Signal::TERM).ok();
        disk.fill();
        fleet.up();
        wait_until("the alert", || {
            disk.fill();
            has_alert(&fleet, "disk-full")
        });
        disk.make_room();
        roll_out(&fleet, "v2");
    });
}

#[test]
fn a_server_that_drops_reports_in_silence_is_found_out_and_no_host_is_blamed() {
    isolated(|| {
        let mut fleet = two_waves();
        let disk = Disk::mount(&fleet, "bus");
        let apart = Apart::start(&mut fleet, "100M");
        get_under_way(&mut fleet);
        // A stream that has met the full disk stays stuck when there is room again.
        disk.fill();
        wait_until("a write to fail", || {
            scribble(&fleet);
            apart.server.stderr().contains("no space left")
        });
        disk.make_room();
        wait_until("the alert", || has_alert(&fleet, "make room and restart that server"));

        fleet.host("a").unblock("activate");
        apart.server.stop(Signal::TERM);
        let _server = Apart::server(&fleet);
        fleet.wait("v2").ok();
        assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
        wait_for_no_alerts(&fleet);
    });
}

#[test]
fn a_fleet_at_its_storage_limit_drops_what_it_can_and_else_waits_for_more_room() {
    isolated(|| {
        let mut fleet = two_waves();
        let mut apart = Apart::start(&mut fleet, "1M");
        get_under_way(&mut fleet);
        let inspector = Inspector::new(fleet.url());
        let control = inspector.control();
        inspector
            .fill(async |number, bytes| control.store_release(Digest::of(number), &bytes).await);
        wait_until("unused releases to go", || inspector.objects("release").len() <= 2);

        inspector.fill(async |number, mut bytes| {
            bytes.truncate(1000);
            control.store_bookmark(&number, bytes).await
        });
        fleet.host("a").unblock("activate");
        let alert = fleet.wait_for_alert("disk-full");
        assert!(alert["message"].as_str().unwrap().contains("raise its limit"), "{alert}");

        Apart::set_limit(&fleet, "100M");
        apart.server.signal(Signal::HUP);
        fleet.wait("v2").ok();
        assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
        wait_for_no_alerts(&fleet);
    });
}

#[test]
fn a_reconciler_whose_own_disk_is_full_says_so_and_still_rolls_out_and_obeys() {
    isolated(|| {
        let mut fleet = two_waves();
        let disk = Disk::mount(&fleet, "cache");
        let _apart = Apart::start(&mut fleet, "100M");
        get_under_way(&mut fleet);
        let history = events(&fleet, "v1");
        wait_until("the alert", || {
            disk.fill();
            scribble(&fleet);
            has_alert(&fleet, "events cannot be listed")
        });
        fleet.nixfleet(&["rollout", "pause", "stable@v2"]).ok();
        fleet.host("a").unblock("activate");
        fleet.nixfleet(&["rollout", "resume", "stable@v2"]).ok();
        fleet.wait("v2").ok();

        disk.make_room();
        roll_out(&fleet, "v3");
        assert_eq!(events(&fleet, "v1"), history);
        wait_for_no_alerts(&fleet);
    });
}
