//! Damage to any stored file gives the right state, an alert or a clear refusal.

use std::{fs, path::PathBuf};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{activations, events, inspector::Inspector, roll_out};
use crate::harness::{Fleet, NIXFLEET, wait_for, wait_until};

const STREAMS: &str = "server/bus/jetstream/nixfleet-default/streams";

/// `v3` is paused after `a`, and `c` is held. A log that forgets either switches `b` or `c`.
fn paused_fleet() -> Fleet {
    let mut fleet = Fleet::new(&["a", "b", "c"]).with_waves(&[&["a"], &["b", "c"]]).running();
    roll_out(&fleet, "v2");
    fleet.host("a").block("activate");
    fleet.release("v3");
    fleet.host("a").wait_for_call("activate", "v3");
    fleet.nixfleet(&["rollout", "pause", "stable@v3"]).ok();
    fleet.nixfleet(&["host", "hold", "c"]).ok();
    fleet.host("a").unblock("activate");
    fleet.query_until(&["host", "show", "a"], |host| host["state"] == "Converged");
    fleet.host_names().iter().for_each(|host| drop(fleet.stop_agent(host, Signal::TERM)));
    fleet
}

/// After a power cut the server checks its files, and cuts each short at the first damage.
fn cut_the_power(fleet: &mut Fleet) {
    let pid = fs::read_to_string(fleet.path("server/bus/server.lock")).unwrap();
    fleet.server.as_mut().unwrap().signal(Signal::STOP);
    kill_process(Pid::from_raw(pid.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    fleet.down(Signal::KILL);
}

fn flip_bit(path: PathBuf, place: impl FnOnce(&[u8]) -> usize) {
    let mut bytes = fs::read(&path).unwrap();
    let bit = place(&bytes);
    bytes[bit / 8] ^= 1 << (bit % 8);
    fs::write(path, bytes).unwrap();
}

fn flip_bit_in(fleet: &Fleet, stream: &str, text: &str) {
    let path = fleet.path(format!("{STREAMS}/nixfleet-{stream}-default/msgs/1.blk"));
    flip_bit(path, |bytes| {
        bytes.windows(text.len()).position(|it| it == text.as_bytes()).unwrap() * 8
    });
}

/// Starts on what is stored, and says how that ends.
fn outcome(fleet: &mut Fleet) -> &'static str {
    let mut up = fleet.command(NIXFLEET);
    up.args(["up", "--dir", "server", "--source", "release", "--listen", "127.0.0.1:0"]);
    let mut server = fleet.spawn("up", up.args(["--debounce", "20ms"]));
    wait_until("a start or a refusal", || !server.is_running() || server.stdout().contains('\n'));
    if !server.is_running() {
        let said = server.finish().exits(1).stderr;
        assert!(said.contains("bus restore") || said.contains("delete it"), "{said}");
        return "refusal";
    }
    fleet.use_bus(&server.wait_for_line("bus: nats://"));
    fleet.server = Some(server);
    fleet.host_names().iter().for_each(|host| fleet.start_agent(host));
    // With every host online, the tick that answers this has given any order that it wants to.
    fleet.query_until(&["status"], |status| status["online"] == 3);
    fleet.nixfleet(&["nudge"]).ok();
    let has = |alerts: Value, kind| alerts.as_array().unwrap().iter().any(|it| it["kind"] == kind);
    let is_lost = has(fleet.query(&["alerts"]), "log-lost");
    let is_right = fleet.query(&["rollout", "show", "stable@v3"])["state"] == "Halted"
        && fleet.query(&["host", "show", "c"])["held"] == true;
    assert!(is_lost || is_right, "the log has forgotten something in silence");
    for host in ["b", "c"] {
        assert_ne!(fleet.query(&["why", host])["code"], "in-flight");
    }
    assert_eq!(activations(fleet), "a: v1 v2 v3, b: v1 v2, c: v1 v2");
    fleet.host_names().iter().for_each(|host| drop(fleet.stop_agent(host, Signal::TERM)));
    fleet.down(Signal::KILL);
    if is_lost { "alert" } else { "right" }
}

/// `NIXFLEET_DAMAGE_ROUNDS` damages each file at more places.
fn damage_each_file(stop: impl Fn(&mut Fleet), seed: u64) {
    let (mut fleet, mut rng) = (paused_fleet(), fastrand::Rng::with_seed(seed));
    stop(&mut fleet);
    fleet.shell("flock server/bus/server.lock true; mkdir sound; cp -a server hosts sound").ok();
    let files = fleet.shell("find server -type f -size +0 ! -name '*lock' | sort").ok().stdout;
    let rounds = std::env::var("NIXFLEET_DAMAGE_ROUNDS").map_or(1, |it| it.parse().unwrap());
    let mut outcomes = std::collections::BTreeSet::new();
    for file in (0..rounds).flat_map(|_| files.lines()) {
        let share = rng.f64();
        flip_bit(fleet.path(file), |bytes| (bytes.len() as f64 * 8.0 * share) as usize);
        eprint!("{file} at {share:.3}: ");
        let found = outcome(&mut fleet);
        eprintln!("{found}");
        outcomes.insert(found);
        fleet.shell("flock server/bus/server.lock true; rm -r server hosts; cp -a sound/* .").ok();
    }
    assert!(outcomes.len() > 1, "no damage mattered: {outcomes:?}");
}

#[test]
fn a_flipped_bit_in_any_file_after_a_clean_stop_is_never_a_silent_wrong_decision() {
    damage_each_file(|fleet| drop(fleet.down(Signal::TERM).ok()), 1);
}

#[test]
fn a_flipped_bit_in_any_file_after_a_power_cut_is_never_a_silent_wrong_decision() {
    damage_each_file(cut_the_power, 2);
}

#[test]
fn a_log_that_is_cut_short_gives_no_order_until_an_operator_accepts_the_loss() {
    let mut fleet = paused_fleet();
    fleet.nixfleet(&["bus", "accept-loss"]).exits(1).warns("does not wait to be accepted");
    cut_the_power(&mut fleet);
    flip_bit_in(&fleet, "log", r#""action":{"hold""#);
    // The commands have expired by the time that anyone starts the server again.
    fleet.shell(&format!("rm -r {STREAMS}/nixfleet-commands-default")).ok();
    fleet.up();
    fleet.host_names().iter().for_each(|host| fleet.start_agent(host));
    assert_eq!(fleet.wait_for_alert("log-lost")["command"], "nixfleet bus accept-loss");
    fleet.nixfleet(&["rollout", "resume", "stable@v3"]).ok();
    fleet.wait_for_why("b", "log-lost");

    fleet.nixfleet(&["host", "hold", "c"]).ok();
    fleet.nixfleet(&["bus", "accept-loss", "--reason", "c is held again"]).ok();
    fleet.wait("v3").ok();
    assert_eq!(activations(&fleet), "a: v1 v2 v3, b: v1 v2 v3, c: v1 v2");
    fleet.shell("nixfleet audit export | nixfleet audit verify -").ok().prints("is lost");
}

#[test]
fn damage_to_a_replaced_release_and_to_old_entries_stops_no_start_and_is_named() {
    let mut fleet = Fleet::new(&["a"]);
    Inspector::install_key(&fleet);
    fleet.start("v1");
    fleet.wait("v1").ok();
    ["v2", "v3", "v4"].iter().for_each(|version| roll_out(&fleet, version));
    fleet.down(Signal::TERM).ok();
    flip_bit_in(&fleet, "objects", "stable@v1");
    flip_bit_in(&fleet, "log", "stable@v1");
    fleet.up();
    roll_out(&fleet, "v5");
    fleet.wait_for_alert("history-damaged");
    let old = wait_for("an answer", || {
        Some(fleet.nixfleet(&["rollout", "events", "stable@v1"]))
            .filter(|it| !it.stderr.contains("rebuilt"))
    });
    old.exits(1).warns("its events are incomplete");
    assert!(!events(&fleet, "v5").is_empty());
}
