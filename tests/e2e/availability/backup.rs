//! `bus backup` and `bus restore`, and files that are put back by hand.

use std::fs;

use nixfleet_proto::Digest;
use rustix::process::Signal;

use super::{
    activations,
    apart::Apart,
    cluster::{Cluster, kill},
    events,
    inspector::Inspector,
    namespaces::isolated,
    roll_out,
    snapshots::{fleet_with_a_cut_log, memory},
};
use crate::harness::{Fleet, Run};

fn back_up(fleet: &Fleet) {
    let backup = ["bus", "backup", "fleet.backup", "--identity", Inspector::KEY];
    fleet.nixfleet(&backup).ok().prints("Backed up the fleet default up to entry");
}

fn restore(fleet: &Fleet, flags: &str) -> Run {
    fleet.shell(&format!("nixfleet bus restore {flags}"))
}

#[test]
fn a_backup_of_a_cut_log_brings_everything_back_to_an_empty_folder() {
    let (mut fleet, _) = fleet_with_a_cut_log();
    let before = memory(&fleet);
    back_up(&fleet);
    fleet.down(Signal::KILL);
    fleet.shell("mv server lost").ok();
    restore(&fleet, "fleet.backup --dir server").ok().prints("Restored");
    fleet.up();
    assert_eq!(memory(&fleet), before);
    roll_out(&fleet, "v4");
    assert_eq!(activations(&fleet), "a: v1 v2 v3 v4, b: v1 v2 v3");
}

#[test]
fn an_invalid_restore_is_refused_and_changes_nothing() {
    let mut fleet = Fleet::new(&["a"]).running();
    let history = events(&fleet, "v1");
    back_up(&fleet);
    let whole = fs::read(fleet.path("fleet.backup")).unwrap();
    fleet.nixfleet(&["bus", "backup", "fleet.backup"]).exits(1).warns("the reconcilers' key");
    assert_eq!(fs::read(fleet.path("fleet.backup")).unwrap(), whole);
    let to_a_pipe = format!("mkfifo pipe; nixfleet bus backup pipe --identity {}", Inspector::KEY);
    fleet.shell(&to_a_pipe).exits(1).warns("not a regular file");

    let live = format!("fleet.backup --replace --identity {}", Inspector::KEY);
    restore(&fleet, &live).exits(1).warns("stop every one first");
    restore(&fleet, "fleet.backup --replace --dir server").exits(1).warns("another nixfleet");
    fleet.down(Signal::TERM).ok();
    restore(&fleet, "fleet.backup --dir server").exits(1).warns("give `--replace`");
    fleet.write("short", &whole[..whole.len() - 70]);
    for (flags, complaint) in [
        ("short", "damaged, or cut short"),
        ("fleet.toml", "not a file that `nixfleet bus backup` wrote"),
        ("nowhere", "cannot restore nowhere"),
        ("fleet.backup --fleet other", "give `--fleet default`"),
    ] {
        restore(&fleet, &format!("{flags} --replace --dir server")).exits(1).warns(complaint);
    }
    fleet.up();
    assert_eq!(events(&fleet, "v1"), history);
}

#[test]
fn no_reconciler_starts_on_a_restore_that_broke_off_until_it_is_done_again() {
    isolated(|| {
        let mut fleet = Fleet::new(&["a"]);
        let Apart { server, reconciler } = Apart::start(&mut fleet, "100M");
        fleet.nixfleet(&["host", "hold", "a"]).ok();
        let inspector = Inspector::new(fleet.url());
        let (control, large) = (inspector.control(), vec![0; 2 << 20]);
        inspector.retry(async || control.store_release(Digest::of(&large), &large).await);
        back_up(&fleet);
        reconciler.stop(Signal::TERM).ok();
        server.stop(Signal::TERM);
        fs::remove_dir_all(fleet.path("bus")).unwrap();

        let restore_within = |limit| {
            Apart::set_limit(&fleet, limit);
            let server = Apart::server(&fleet);
            super::wait_for_log_line(&server, "Server is ready");
            (server, restore(&fleet, &format!("fleet.backup --identity {}", Inspector::KEY)))
        };
        let (server, run) = restore_within("1M");
        run.exits(1).warns("no room");
        Apart::reconciler(&fleet, "cache").finish().exits(1).warns("restore` again");
        server.stop(Signal::TERM);
        let (_server, run) = restore_within("100M");
        run.ok();
        let _reconciler = Apart::reconciler(&fleet, "cache");
        fleet.query_until(&["host", "show", "a"], |host| host["held"] == true);
    });
}

/// Since the copy was made, `v2` has succeeded and `v3-bad` has failed on the canary.
fn go_back_in_time(copy: impl Fn(&mut Fleet), put_back: impl Fn(&mut Fleet)) {
    let fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    let mut fleet = fleet.with_rollback().running();
    let history = events(&fleet, "v1");
    copy(&mut fleet);
    roll_out(&fleet, "v2");
    fleet.release("v3-bad");
    fleet.wait_for_state("v3-bad", "Reverted");

    fleet.down(Signal::TERM).ok();
    put_back(&mut fleet);
    fleet.wait("v3-bad").exits(1);
    fleet.wait_for_why("a", "quarantined");
    assert_eq!(events(&fleet, "v1")[..history.len()], history);
    roll_out(&fleet, "v4");
    assert_eq!(activations(&fleet), "a: v1 v2 v3-bad v2 v4, b: v1 v2 v4");
}

#[test]
fn after_an_old_backup_no_host_switches_again_or_goes_deaf_and_a_failure_is_not_repeated() {
    let put_back = |fleet: &mut Fleet| {
        restore(fleet, "fleet.backup --dir server --replace").ok();
        fleet.up();
    };
    go_back_in_time(|fleet| back_up(fleet), put_back);
}

#[test]
fn after_an_old_copy_of_the_folder_is_put_back_no_host_switches_again_or_repeats_a_failure() {
    let copy = |fleet: &mut Fleet| {
        fleet.down(Signal::TERM).ok();
        fleet.shell("cp -a server copy").ok();
        fleet.up();
    };
    go_back_in_time(copy, |fleet| {
        fleet.shell("rm -r server && mv copy server").ok();
        fleet.up();
        super::accept_the_loss(fleet);
    });
}

#[test]
fn a_cluster_is_restored_with_three_replicas_from_a_backup_made_in_mid_rollout() {
    isolated(|| {
        let mut cluster = Cluster::running(Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]));
        let fleet = &cluster.fleet;
        fleet.host("a").block("activate");
        fleet.release("v2");
        fleet.host("a").wait_for_call("activate", "v2");
        back_up(fleet);
        fleet.host("a").unblock("activate");
        fleet.wait("v2").ok();

        cluster.reconcilers.iter_mut().for_each(kill);
        restore(fleet, &format!("fleet.backup --replace --identity {}", Inspector::KEY)).ok();
        cluster.restart_the_dead();
        cluster.wait_until_whole();
        cluster.fleet.wait("v2").ok();
        roll_out(&cluster.fleet, "v3");
        assert_eq!(activations(&cluster.fleet), "a: v1 v2 v3, b: v1 v2 v3");
    });
}
