//! What a revert has to show before it is over, and where it leads.

use nixfleet_agent_machine::{Exposure, OperationKind, Outcome};
use nixfleet_proto::intent::{Activation, Order, Revert};

use crate::*;

fn roll_back(host: &mut Host, to: &str) -> Revert {
    let command = Some(rollback(OPERATOR, "stable@v2", host.world.wall));
    let revert = Revert { command, ..host.revert(to) };
    host.order(Order::Revert(revert.clone()));
    revert
}

fn activate(host: &mut Host, closure: &str, way_back: &str) {
    let order = host.activation(&host.draft(closure, ROLLBACK));
    let (way_back, last_good) = (way_back.parse().ok(), "v1".parse().ok());
    host.order(Order::Activate(Activation { way_back, last_good, ..order })).wait(400);
}

#[test]
fn a_revert_goes_on_until_the_probes_of_the_earlier_closure_pass_or_fail() {
    for (blips, passes) in [(30, true), (100, false)] {
        let mut host = Host::after(&["v1", "v2"], "");
        host.blips = blips;
        roll_back(&mut host, "v1");
        assert_eq!((host.wait(29).stage(), host.closures()), (Stage::Reverting(None), ["v1"; 2]));
        assert_eq!(host.wait(31).stage(), Stage::Reverted(None));
        assert_eq!(host.report().health == Health::Passing, passes);
    }
}

#[test]
fn a_revert_to_a_closure_with_no_probes_waits_for_those_of_the_release_but_cannot_fail_on_them() {
    let mut host = Host::after(&["v2"], "");
    host.sick = true;
    roll_back(&mut host, "v0");
    assert_eq!(host.wait(59).stage(), Stage::Reverting(None));
    assert_eq!(host.wait(1).stage(), Stage::Reverted(None));
    assert!(host.reports.iter().all(|report| !matches!(report.health, Health::Failed(_))));
    assert!(host.report().work.as_ref().unwrap().warning.is_some());
}

#[test]
fn an_ordered_revert_that_cannot_reach_the_bus_is_undone_and_may_be_ordered_again() {
    let mut host = Host::after(&["v1", "v2"], "");
    host.bus_up = false;
    let first = roll_back(&mut host, "v1");
    assert_eq!(host.wait(119).closures(), ["v1", "v2"]);
    assert!(matches!(host.machine.state().exposure(&host.world.boot), Exposure::Confirming { .. }));
    assert_eq!(host.wait(1).closures(), ["v2", "v2"]);
    assert!(matches!(host.stage(), Stage::RevertFailed { .. }));
    assert!(host.report().work.as_ref().unwrap().unconfirmed);

    host.bus_up = true;
    let again = Revert { command: first.command, ..host.revert("v1") };
    assert_eq!(host.order(Order::Revert(again)).stage(), Stage::Reverted(None));
}

#[test]
fn an_outage_does_not_bring_back_a_closure_that_was_on_trial() {
    let mut host = Host::after(&["v1"], "");
    host.activate("v2", "").wait(10).bus_up = false;
    roll_back(&mut host, "v1");
    assert_eq!(host.wait(1000).closures(), ["v1", "v1"]);
}

#[test]
fn the_channels_last_good_closure_is_kept_however_many_follow_it() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    (2..9).for_each(|n| activate(&mut host, &format!("v{n}"), "v1"));
    assert_eq!(host.roots, ["v1", "v5", "v6", "v7", "v8"].map(|name| name.parse().unwrap()));
    roll_back(&mut host, "v1");
    assert_eq!(host.closures(), ["v1", "v1"]);
}

#[test]
fn after_a_fault_the_host_takes_the_orders_way_back_if_it_has_kept_that_and_needs_no_reboot() {
    for (way_back, needs_reboot, ends_on) in
        [("v1", false, "v1"), ("elsewhere", false, "v2"), ("v1", true, "v2")]
    {
        let mut host = Host::after(&["v1", "v2"], ROLLBACK);
        let order = host.activation(&host.draft("bad", ROLLBACK));
        host.order(Order::Activate(Activation { way_back: way_back.parse().ok(), ..order }));
        host.outcomes.extend(
            needs_reboot.then(|| (OperationKind::Switch, Outcome::NeedsReboot("k".into()))),
        );
        assert_eq!(host.wait(100).closures(), [ends_on; 2]);
    }
}

#[test]
fn a_staged_closure_is_dropped_with_no_authority_and_an_unproven_one_is_not_committed() {
    for (running, default) in [("v1", "v1"), ("bad", "v1")] {
        let mut host = Host::after(&["v1"], "");
        host.activate(running, "").wait(400).activate("kernel", "");
        let revert = host.revert(running);
        assert_eq!(host.order(Order::Revert(revert)).stage(), Stage::Reverted(None));
        assert_eq!(host.closures(), [running, default]);
    }
}

#[test]
fn a_soak_that_goes_on_behind_a_declined_order_is_reported() {
    let mut host = Host::new();
    host.activate("v1", "").outcomes.push((OperationKind::Fetch, Outcome::failed("404")));
    let earlier = host.activate("v2", "").report().earlier_work.clone();
    assert!(matches!(earlier.unwrap().stage, Stage::Soaking { .. }));
    assert_eq!(host.wait(300).report().earlier_work, None);
}
