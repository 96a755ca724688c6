//! One reconciler leads, and another takes its place.

use std::time::{Duration, Instant};

use nixfleet_bus::BusError;
use nixfleet_proto::{
    FleetName, HostName, Version,
    intent::{Epoch, Intent, Position},
    log::{Entry, Fact},
};
use rustix::process::Signal;

use super::{
    activations,
    cluster::{Cluster, kill, leads},
    events,
    namespaces::{Cut, isolated},
    roll_out,
};
use crate::harness::{Fleet, wait_until};

fn is_takeover(entry: &Entry) -> bool {
    entry.facts.iter().any(|fact| matches!(fact, Fact::Takeover { .. }))
}

#[test]
fn a_standby_takes_over_from_a_frozen_leader_which_changes_nothing_when_it_thaws() {
    isolated(|| {
        let mut cluster = Cluster::running(Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]));
        let (old, history) = (cluster.leader(), events(&cluster.fleet, "v1"));
        let fleet = &cluster.fleet;
        fleet.host("a").block("activate");
        fleet.release("v2");
        fleet.host("a").wait_for_call("activate", "v2");

        // By the frozen leader's stale state, `b` is next once `a` has converged.
        cluster.reconcilers[old].signal(Signal::STOP);
        wait_until("the standby to lead", || leads(&cluster.reconcilers[1 - old]));
        fleet.nixfleet(&["rollout", "pause", "stable@v2"]).ok();
        fleet.host("a").unblock("activate");
        fleet.wait_for_why("a", "up-to-date");
        cluster.reconcilers[old].signal(Signal::CONT);
        wait_until("it to stand by", || !leads(&cluster.reconcilers[old]));
        fleet.nixfleet(&["nudge"]).ok();
        fleet.wait_for_why("b", "halted");
        assert_eq!(activations(fleet), "a: v1 v2, b: v1");

        // The old leader has followed the log since, and so can lead again.
        let new = cluster.leader();
        kill(&mut cluster.reconcilers[new]);
        fleet.nixfleet(&["rollout", "resume", "stable@v2"]).ok();
        fleet.wait("v2").ok();
        assert_eq!(activations(fleet), "a: v1 v2, b: v1 v2");
        assert_eq!(events(fleet, "v1"), history);
        assert!(cluster.inspector.entries().iter().filter(|it| is_takeover(it)).count() >= 2);

        cluster.reconcilers.clear();
        a_writer_that_is_behind_stores_nothing(&cluster);
    });
}

/// A leader may freeze just after it last looked at its lease. No signal can be aimed at that
/// moment, so two clients play the two leaders.
fn a_writer_that_is_behind_stores_nothing(Cluster { inspector, .. }: &Cluster) {
    let (old, new) = (inspector.control(), inspector.control());
    let (mut old_log, mut new_log) = (old.log(), new.log());
    let entry = inspector.read_on(&mut old_log).pop().unwrap();
    inspector.read_on(&mut new_log);
    let bytes = || serde_json::to_vec(&entry).unwrap().into();
    for _ in 0..50 {
        let race = async { tokio::join!(old_log.append(bytes()), new_log.append(bytes())) };
        let (first, second) = inspector.block_on(race);
        let learned = [&mut old_log, &mut new_log].map(|log| inspector.read_on(log).len());
        // At most one entry is new, and a writer whose append was not acknowledged reads it.
        let seen =
            [usize::from(first.is_ok()) + learned[0], usize::from(second.is_ok()) + learned[1]];
        assert!(seen == [1, 1] || seen == [0, 0], "{first:?}, {second:?}, {learned:?}");
        assert!(first.is_err() || second.is_err());
    }

    let hosts: [HostName; 1] = ["b".parse().unwrap()];
    let position = |sequence| Position { epoch: Epoch(1), sequence };
    let intent = |sequence| Intent {
        version: Version,
        fleet: FleetName::default(),
        host: hosts[0].clone(),
        position: position(sequence),
        last_report: 0,
        order: None,
        download: None,
        tasks: Default::default(),
    };
    inspector.retry(async || old.look_up_intents(&hosts).await);
    inspector.retry(async || {
        new.look_up_intents(&hosts).await?;
        new.store_intents(vec![intent(2)]).await
    });
    assert_eq!(inspector.block_on(old.store_intents(vec![intent(1)])), Err(BusError::Conflict));
    let stored = inspector.retry(async || old.look_up_intents(&hosts).await);
    assert_eq!(stored[&hosts[0]], Some(position(2)));
}

/// Measures the time from the fault until the standby's first entry is in the log.
#[test]
#[ignore = "a measurement: run `make bench-takeover`"]
fn how_long_a_takeover_takes() {
    isolated(|| {
        let mut cluster = Cluster::running(Fleet::new(&["a", "b"]));
        for (number, fault) in ["killed", "frozen", "cut off with its server"].iter().enumerate() {
            let mut times: Vec<_> = (0..10).map(|_| take_over(&mut cluster, fault)).collect();
            for (step, what) in ["the standby leads", "its first entry"].iter().enumerate() {
                times.sort_by_key(|times| times[step]);
                let (median, longest) = (times[5][step], times[9][step]);
                println!("leader {fault}, to {what}: median {median:.1?}, longest {longest:.1?}");
            }
            roll_out(&cluster.fleet, &format!("v{}", number + 2));
        }
    });
}

/// The times until the standby holds the lease, and until the log says so.
fn take_over(cluster: &mut Cluster, fault: &str) -> [Duration; 2] {
    let (old, began) = (cluster.leader(), Instant::now());
    match fault {
        "killed" => kill(&mut cluster.reconcilers[old]),
        "frozen" => cluster.reconcilers[old].signal(Signal::STOP),
        _ => cluster.machines[old].cut_off(&cluster.fleet, Cut::Everything),
    }
    let standby = &cluster.reconcilers[1 - old];
    let before = standby.stderr().len();
    let times = [" leading", " takes over"].map(|words| {
        while !standby.stderr()[before..].contains(words) {
            assert!(began.elapsed() < crate::harness::TIMEOUT);
            std::thread::sleep(Duration::from_millis(20));
        }
        began.elapsed()
    });
    cluster.machines[old].reconnect(&cluster.fleet);
    if fault == "frozen" {
        cluster.reconcilers[old].signal(Signal::CONT);
    }
    cluster.restart_the_dead();
    cluster.wait_until_whole();
    times
}
