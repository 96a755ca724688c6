//! Which orders are carried out.

use nixfleet_agent_machine::{Input, OperationKind, Outcome};
use nixfleet_proto::{
    intent::{Download, Epoch, Order},
    report::Report,
    time::{Timestamp, after},
};

use crate::*;

#[test]
fn an_order_is_fetched_switched_soaked_and_only_then_committed() {
    let mut host = Host::new();
    host.activate("v1", "").wait(299);
    assert_eq!((host.closures(), host.report().passed), (["v1", "v0"], None));
    assert_eq!(host.wait(1).stage(), Stage::Converged);
    assert_eq!(host.done, ["Fetch v1", "Switch v1", "Commit v1"]);
    assert!(host.report().passed.is_some());
}

#[test]
fn an_order_that_does_not_match_what_was_signed_is_refused() {
    let mut host = Host::after(&["v1"], "");
    let now = host.world.wall;
    let good = || Draft {
        closure: "v2",
        policy: "",
        probe: "",
        top: "",
        host: "",
        signed_at: now,
        key: CI,
    };
    let mut cases = Vec::new();
    let mut case =
        |words, draft: Draft, change: &dyn Fn(&mut nixfleet_proto::intent::Activation)| {
            let mut order = host.activation(&draft);
            change(&mut order);
            cases.push((words, order));
        };
    case("no trusted key", Draft { key: STRANGER, ..good() }, &|_| {});
    case("for fleet other", Draft { top: "name = 'other'", ..good() }, &|_| {});
    case("stale", Draft { signed_at: after(now, -86_401), ..good() }, &|_| {});
    case("older", Draft { signed_at: after(now, -401), ..good() }, &|_| {});
    case("for host b", good(), &|order| order.proof = good().proof("b"));
    case("for wave 0", good(), &|order| order.wave = 1);
    case("for stable@v2", good(), &|order| order.rollout.id = "stable@v3".parse().unwrap());
    case("has changed", Draft { closure: "v1", policy: AUTO, ..good() }, &|it| {
        it.rollout.number = 1
    });
    for (words, order) in cases {
        assert_refused(host.order(Order::Activate(order)).stage(), words);
    }
    assert_eq!(host.done, [""; 0]);
}

#[test]
fn an_order_expires_unless_the_bus_stores_its_acceptance_in_time() {
    let mut host = Host::new();
    host.bus_up = false;
    assert_eq!(host.activate("v1", "").wait(59).stage(), Stage::Accepted);
    let acceptance = host.report().sequence;
    host.give(Input::Stored(acceptance - 1)).wait(1).give(Input::Stored(acceptance));
    assert_eq!((host.stage(), host.done.len()), (Stage::Declined(Decline::Expired), 0));
}

#[test]
fn an_intent_withdraws_an_order_only_if_the_log_lacks_its_acceptance() {
    let mut host = Host::new();
    host.bus_up = false;
    let stage = host.activate("v1", "").intend(None, None).stage();
    assert_eq!(stage, Stage::Declined(Decline::Expired));
    host.last_logged = host.activate("v2", "").report().sequence;
    assert_eq!(host.intend(None, None).done, ["Fetch v2", "Switch v2"]);
}

#[test]
fn an_order_is_acted_on_once_even_after_another_epoch() {
    let mut host = Host::new();
    let first = host.activation(&host.draft("broken", ""));
    let mut second = host.activation(&host.draft("broken", ""));
    second.id.epoch = Epoch(2);
    for order in [&first, &first, &second, &first, &second] {
        host.order(Order::Activate(order.clone())).restart();
    }
    assert_eq!(host.wait(0).count("Switch broken"), 2);
}

#[test]
fn a_held_host_declines_and_says_that_it_is_held() {
    let mut host = Host::new();
    host.world.held = true;
    assert_eq!(host.activate("v1", "").stage(), Stage::Declined(Decline::Held));
    assert!(host.report().held && host.done.is_empty());
}

#[test]
fn a_host_with_its_clock_in_1970_declines_and_a_clock_jump_shortens_no_soak() {
    let mut host = Host::new();
    let (now, order) = (host.world.wall, host.activation(&host.draft("v1", "")));
    host.world.wall = Timestamp::UNIX_EPOCH;
    assert_eq!(host.order(Order::Activate(order)).stage(), Stage::Declined(Decline::Clock));
    assert_eq!(host.report().at, Timestamp::UNIX_EPOCH);

    host.world.wall = now;
    host.activate("v1", "").world.wall = after(now, 1_000_000);
    assert!(matches!(host.wait(299).stage(), Stage::Soaking { .. }));
    assert_eq!(host.wait(1).stage(), Stage::Converged);
    assert!(host.reports.is_sorted_by(|a, b| a.sequence < b.sequence));
}

#[test]
fn a_wiped_agent_continues_the_logs_report_sequence_unless_that_is_near_the_maximum() {
    let mut host = Host::after(&["v1"], "");
    host.last_logged = host.report().sequence;
    host.world.wall = Timestamp::UNIX_EPOCH;
    host.wipe();
    let logged = host.last_logged;
    // The log may have a few more reports than the intent says.
    let next = host.intend(None, None).report().sequence;
    assert_eq!(next, logged + 1_000_001);

    (host.last_logged, host.world.wall) = (Report::MAX_SEQUENCE - 1, Timestamp::MAX);
    assert_eq!(host.intend(None, None).give(Input::Connected).report().sequence, next + 1);
}

#[test]
fn an_order_that_comes_to_nothing_leaves_the_earlier_soak_to_finish() {
    for (kind, outcome) in [
        (OperationKind::Fetch, Outcome::failed("404")),
        (OperationKind::Switch, Outcome::Busy("lock".into())),
    ] {
        let mut host = Host::new();
        host.activate("v1", "").wait(100).outcomes.push((kind, outcome));
        assert!(matches!(host.activate("v2", "").wait(200).stage(), Stage::Declined(_)));
        assert_eq!(host.closures(), ["v1", "v1"]);
    }
}

#[test]
fn a_download_ahead_is_kept_changes_nothing_and_raises_no_floor() {
    let mut host = Host::new();
    let older = host.draft("v1", "");
    let download = Download { id: host.next_id(), proof: host.wait(10).draft("v2", "").proof("a") };
    host.intend(None, Some(download.clone())).restart();
    assert_eq!(host.wait(0).done, ["Fetch v2"]);
    assert_eq!(host.roots, ["v2".parse().unwrap()]);
    assert_eq!(host.report().download.as_ref().map(|it| &it.failure), Some(&None));

    let order = host.activation(&older);
    assert_eq!(host.order(Order::Activate(order)).wait(300).stage(), Stage::Converged);
}

#[test]
fn a_download_ahead_is_verified() {
    let mut host = Host::new();
    let proof = Draft { key: STRANGER, ..host.draft("v1", "") }.proof("a");
    let download = Download { id: host.next_id(), proof };
    assert!(host.intend(None, Some(download)).done.is_empty());
    assert!(host.report().download.as_ref().unwrap().failure.is_some());
}

#[test]
fn a_log_that_holds_no_report_of_the_host_is_given_one() {
    let mut host = Host::after(&["v1"], "");
    let last = host.report().sequence;
    host.last_logged = last;
    assert_eq!(host.intend(None, None).report().sequence, last);
    host.last_logged = 0;
    assert!(host.intend(None, None).report().sequence > last);
}
