//! Going back, unasked and on orders.

use nixfleet_agent_machine::{OperationKind, Outcome};
use nixfleet_proto::{
    Signed,
    intent::{Order, Revert},
    time::after,
};

use crate::*;

fn revert(host: &mut Host, to: &str, change: impl FnOnce(&mut Revert)) -> Stage {
    let mut revert = host.revert(to);
    change(&mut revert);
    host.order(Order::Revert(revert)).stage()
}

#[test]
fn a_failed_switch_commit_or_confirmation_reverts_the_host_even_under_halt() {
    let mut host = Host::after(&["v1"], "");
    let stage = host.activate("broken", "").stage();
    assert!(matches!(stage, Stage::Reverted(Some(Fault::Activation { .. }))));

    assert_eq!(host.activate("firewall", "").wait(119).running(), "firewall");
    assert_eq!(host.wait(1).stage(), Stage::Reverted(Some(Fault::Unconfirmed)));

    host.outcomes.push((OperationKind::Commit, Outcome::failed("/boot is full")));
    let stage = host.activate("v2", "").wait(300).stage();
    assert_eq!(stage, Stage::Reverted(Some(Fault::Commit("/boot is full".into()))));
    assert_eq!(host.closures(), ["v1", "v1"]);
}

#[test]
fn a_switch_that_failed_is_undone_even_if_the_host_says_that_it_runs_the_prior() {
    let mut host = Host::new();
    host.outcomes.push((OperationKind::Switch, Outcome::failed("stopped half the units")));
    assert_eq!(host.activate("v1", "").done, ["Fetch v1", "Switch v0", "Commit v0"]);
}

#[test]
fn a_revert_that_does_not_restore_the_host_has_failed() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    host.outcomes.push((OperationKind::Switch, Outcome::DONE));
    assert!(matches!(revert(&mut host, "v0", |_| {}), Stage::RevertFailed { fault: None, .. }));
    assert_eq!(host.done, [""; 0]);
}

#[test]
fn a_busy_revert_is_retried_and_a_held_one_waits() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    host.outcomes = vec![(OperationKind::Switch, Outcome::Busy("lock".into())); 3];
    host.world.held = true;
    assert_eq!(revert(&mut host, "v0", |_| {}), Stage::Converged);
    host.world.held = false;
    assert_eq!(host.wait(1).stage(), Stage::Reverting(None));
    assert_eq!(host.wait(20).stage(), Stage::Reverted(None));
}

#[test]
fn the_running_closure_and_three_before_it_are_kept_whatever_fails() {
    let mut host = Host::after(&["v1", "v2", "v3", "v4"], ROLLBACK);
    for closure in ["bad-1", "bad-2", "broken"] {
        host.activate(closure, ROLLBACK).wait(100);
    }
    assert_eq!(host.roots, ["v1", "v2", "v3", "v4"].map(|name| name.parse().unwrap()));
    assert_refused(revert(&mut host, "v0", |_| {}), "kept");
    assert_refused(revert(&mut host, "bad-2", |_| {}), "kept");
    assert_refused(revert(&mut host, "v1", |it| it.undoes.sequence = 1), "older");
    assert_eq!(revert(&mut host, "v1", |_| {}), Stage::Reverted(None));
    assert!(host.report().passed.is_some() && host.report().health == Health::Passing);
}

#[test]
fn under_halt_a_revert_needs_an_operators_own_recent_rollback() {
    let mut host = Host::after(&["v1", "v2"], "");
    let now = host.world.wall;
    let good = rollback(OPERATOR, "stable@v2", now);
    let forged = Signed::new(good.message().as_ref().clone(), &identity(STRANGER));
    for (words, command) in [
        ("no operator signed", None),
        ("no seal lists", Some(rollback(STRANGER, "stable@v2", now))),
        ("no seal lists", Some(rollback(VIEWER, "stable@v2", now))),
        ("signature", Some(forged)),
        ("no rollback of stable", Some(rollback(OPERATOR, "edge@v2", now))),
        ("expired", Some(rollback(OPERATOR, "stable@v2", after(now, -461)))),
    ] {
        assert_refused(revert(&mut host, "v1", |it| it.command = command), words);
    }
    host.wait(200_000);
    assert_eq!(
        revert(&mut host, "v1", |it| it.command = Some(good.clone())),
        Stage::Reverted(None)
    );
    assert_refused(revert(&mut host, "v0", |it| it.command = Some(good)), "obeyed before");
}

#[test]
fn a_rollback_counts_only_if_it_names_what_the_host_runs_or_a_later_rollout() {
    let mut host = Host::after(&["v1", "v2"], "");
    let now = host.world.wall;
    let mut roll_back = |named: &str, sealed: &str, signed_at| {
        let seal = Draft { signed_at, ..Host::new().draft(sealed, "") }.proof("a").seal;
        let command = rollback(OPERATOR, &format!("stable@{named}"), now);
        revert(&mut host, "v1", |it| (it.seal, it.command) = (Some(seal), Some(command)))
    };
    assert_refused(roll_back("v1", "v1", after(now, -800)), "not about what this host runs");
    assert_refused(roll_back("v1", "v3", now), "not about what this host runs");
    assert_eq!(roll_back("v3", "v3", now), Stage::Reverted(None));
}

#[test]
fn a_carried_seal_counts_if_it_is_trusted_and_not_older_than_the_floor() {
    let mut host = Host::after(&["v1"], "");
    let now = host.world.wall;
    let seal = |signed_at, key| {
        Some(Draft { signed_at, key, ..Host::new().draft("v2", ROLLBACK) }.proof("a").seal)
    };
    assert_refused(revert(&mut host, "v0", |it| it.seal = seal(now, STRANGER)), "halt");
    assert_refused(revert(&mut host, "v0", |it| it.seal = seal(after(now, -401), CI)), "halt");
    host.wait(200_000);
    assert_eq!(revert(&mut host, "v0", |it| it.seal = seal(now, CI)), Stage::Reverted(None));
}

#[test]
fn a_revert_to_the_closure_on_trial_is_refused_and_does_not_commit_it() {
    let mut host = Host::new();
    host.activate("bad", ROLLBACK);
    assert_refused(revert(&mut host, "bad", |_| {}), "kept");
    assert_eq!((host.wait(1000).count("Commit bad"), host.running()), (0, "v0"));
}

#[test]
fn an_order_that_a_crash_loses_before_its_turn_is_asked_for_again() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    let heard = |host: &Host| host.machine.heartbeat(host.world.wall).intent;
    let before = heard(&host);
    host.world.held = true;
    assert_eq!(revert(&mut host, "v0", |_| {}), Stage::Converged);
    assert_ne!(heard(&host), before);
    host.restart();
    assert_eq!(heard(&host), before);
}
