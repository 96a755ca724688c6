//! Disruption budgets.

use crate::{story::probe_fault, *};

#[test]
fn a_budget_counts_across_channels_whatever_the_order_of_its_lists() {
    let tagged = |fleet: Fleet| {
        ["a", "b", "e"].iter().fold(fleet, |fleet, host| fleet.set(host, "tags = ['x', 'y']"))
    };
    let fleet = || tagged(Fleet::of("a b").channel("testing", "e"));
    let mut story =
        Story::begun(fleet().budget("selector = { tags = ['x', 'y'] }\nmaxInFlight = 1"));
    assert_eq!(story.flying(), "e");
    // The next rollout of testing has a larger cap, but the smallest holds while stable's is live.
    story.fleet = fleet().budget("selector = { tags = ['y', 'x'] }\nmaxInFlight = 3");
    assert_eq!(story.push("v2").converge("e").flying(), "a");
    assert_eq!(story.view().status().budgets.len(), 1);
    assert_eq!(story.converge("a b").flying(), "a b e");
}

#[test]
fn a_channel_at_rest_holds_no_other_to_its_old_cap() {
    let fleet = || Fleet::of("s").channel("edge", "a b").channel_edge("edge", "stable");
    let mut story = Story::settled(fleet().budget("maxInFlight = 1"));
    let budget = story.view().status().budgets.remove(0);
    assert_eq!((budget.used, budget.cap, budget.hosts), (0, 1, 3));
    story.offline("s").fleet = fleet().budget("maxInFlight = 2");
    assert_eq!(story.push("v2").flying(), "a b");
}

#[test]
fn a_percentage_is_rounded_down_but_never_to_zero() {
    for (count, percent, cap) in
        [(100, 10, 10), (19, 10, 1), (1, 1, 1), (3, 33, 1), (4, 50, 2), (10, 15, 1)]
    {
        let hosts: Vec<_> = (100..100 + count).map(|number| format!("h{number}")).collect();
        let story = Story::begun(
            Fleet::of(&hosts.join(" ")).budget(&format!("maxInFlightPct = {percent}")),
        );
        assert_eq!(story.flying(), hosts[..cap].join(" "));
    }
}

#[test]
fn a_host_needs_room_in_every_budget_that_selects_it() {
    let fleet = Fleet::of("a b c d e")
        .set("c", "tags = ['spare']")
        .set("d", "tags = ['spare']")
        .set("e", "tags = ['spare']");
    let fleet = fleet
        .budget("selector = { not = { tags = ['spare'] } }\nmaxInFlight = 1")
        .budget("maxInFlight = 3");
    let mut story = Story::begun(fleet);
    assert_eq!(story.flying(), "a c d");
    assert_eq!(story.converge("c").flying(), "a d e");
    assert_eq!(story.converge("a").flying(), "b d e");
}

#[test]
fn a_silent_host_keeps_its_slot_until_it_reports_or_is_skipped() {
    let silenced = || {
        let mut story = Story::begun(Fleet::of("a b").tolerating(1).budget("maxInFlight = 1"));
        story.stage("a", Stage::Switching).offline("a").wait(1020);
        assert_eq!((story.host("a"), story.flying().as_str()), (Failed, ""));
        assert_eq!(story.why("b").command.unwrap().as_str(), "nixfleet host skip a");
        story
    };
    assert_eq!(silenced().fail_back("a").flying(), "b");
    assert_eq!(silenced().run("skip a").flying(), "b");
}

#[test]
fn a_host_that_is_removed_in_flight_keeps_its_slot_until_it_must_have_come_to_rest() {
    let removed = || {
        let mut story = Story::begun(Fleet::of("a b").budget("maxInFlight = 1"));
        story.stage("a", Stage::Switching).fleet = Fleet::of("b").budget("maxInFlight = 1");
        assert_eq!(story.push("v2").flying(), "");
        story
    };
    let why = removed().why("b");
    assert!(
        why.reason.as_str().contains("a, removed while switching, for 34m 59s more"),
        "{why:?}"
    );
    assert_eq!(why.command.unwrap().as_str(), "nixfleet host skip a");
    assert_eq!(removed().wait(2098).flying(), "");
    assert_eq!(removed().wait(2099).flying(), "b");
    assert_eq!(removed().run("skip a").flying(), "b");

    let mut story = removed();
    story.fleet = Fleet::of("a b").budget("maxInFlight = 1");
    assert_eq!(story.push("v3").online("a").flying(), "a");
    assert_eq!(story.converge("a").flying(), "b");
}

#[test]
fn failed_and_offline_members_count_only_where_the_budget_says_so() {
    for (terms, flying) in [("countUnhealthy = true", ["b", ""]), ("", ["b c", "c d"])] {
        let mut story = Story::settled(
            Fleet::of("a b c d").tolerating(1).budget(&format!("maxInFlight = 2\n{terms}")),
        );
        assert_eq!(story.offline("a").push("v2").flying(), flying[0]);
        assert_eq!(story.fail("b").flying(), flying[1]);
    }
}

#[test]
fn a_host_that_failed_counts_until_a_later_rollout_finds_it_healthy() {
    let fleet =
        |waves| Fleet::of(waves).tolerating(1).budget("maxInFlight = 1\ncountUnhealthy = true");
    let mut story = Story::begun(fleet("a | b"));
    assert_eq!(story.fail("a").health("a", Health::Passing).flying(), "");
    story.health("a", Health::Unknown).run("cancel stable").fleet = fleet("b | a");
    assert_eq!(story.push("v2").flying(), "");
    assert_eq!(story.health("a", Health::Passing).flying(), "b");
}

#[test]
fn the_fix_for_a_release_that_is_broken_everywhere_can_roll_out() {
    let mut story =
        Story::settled(Fleet::of("a b c").budget("maxInFlight = 1\ncountUnhealthy = true"));
    ["a", "b", "c"].iter().for_each(|host| _ = story.health(host, Health::Failed(probe_fault())));
    assert_eq!(story.alerts(), "unhealthy unhealthy unhealthy");
    assert_eq!(story.push("v2").flying(), "a");
    assert_eq!(story.finish().rollout("stable"), R::Terminal);
}

#[test]
fn a_host_that_catches_up_takes_a_slot_like_any_other() {
    let mut story = Story::settled(Fleet::of("a b c").budget("maxInFlight = 1"));
    story.offline("a").offline("b").push("v2").finish();
    assert_eq!(story.in_one_tick(|story| _ = story.online("a").online("b")).flying(), "a");
    assert_eq!(story.converge("a").flying(), "b");
}

#[test]
fn why_names_the_way_out_when_broken_hosts_keep_their_own_fix_behind_an_edge() {
    let fleet = Fleet::of("a").channel("edge", "e").channel_edge("edge", "stable");
    let mut story = Story::settled(fleet.budget("maxInFlight = 1\ncountUnhealthy = true"));
    let why = story.health("a", Health::Failed(probe_fault())).push("v2").why("e");
    assert!(why.reason.as_str().ends_with("or let stable@v2 past its channel edge."), "{why:?}");
    assert_eq!(why.command.unwrap().as_str(), "nixfleet rollout approve stable@v2");
    assert_eq!(story.run("approve stable@v2").converge("a").flying(), "e");
}

#[test]
fn why_names_only_the_hosts_of_the_budget_that_is_full() {
    let only = |hosts| format!("selector = {{ hosts = {hosts} }}\nmaxInFlight = 1");
    let story = Story::begun(Fleet::of("a b c").budget(&only("['a']")).budget(&only("['b', 'c']")));
    let reason = story.why("c").reason.to_string();
    assert!(reason.contains("(1/1: b, ") && !reason.contains("; "), "{reason}");
}

#[test]
fn a_live_rollouts_cap_binds_even_while_it_has_nothing_to_dispatch() {
    let fleet = || Fleet::of("s").channel("edge", "a b");
    let mut story = Story::settled(fleet().budget("maxInFlight = 1"));
    story.run("hold a").run("hold b").push("v2").run("pause stable").converge("s");
    story.run("unhold a").run("unhold b").finish().fleet = fleet().budget("maxInFlight = 2");
    assert_eq!(story.push("v3").flying(), "a");
}

#[test]
fn an_ended_rollout_with_nobody_to_dispatch_holds_no_other_to_its_old_cap() {
    let fleet = || Fleet::of("s t").channel("edge", "a b").channel_edge("edge", "stable");
    for ending in ["skipped", "cancelled", "rolled back"] {
        let mut story = Story::settled(fleet().budget("maxInFlight = 1"));
        story.push("v2").converge("a b");
        match ending {
            "skipped" => story.offline("t").converge("s"),
            "cancelled" => story.run("cancel stable").converge("s").offline("t"),
            _ => story.converge("s t").offline("t").run("rollback stable").come_back("s"),
        };
        story.fleet = fleet().budget("maxInFlight = 2");
        assert_eq!(story.push("v3").flying(), "a b", "{ending}");
    }
}
