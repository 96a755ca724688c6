//! A release that was rolled back, cancelled or withdrawn is not shipped again.

use nixfleet_proto::{access::Anomaly, log::Fact};

use crate::{story::probe_fault, *};

/// Has the next pushes give each host this closure.
fn give(story: &mut Story, closure: &str) {
    story.fleet.closures = story.fleet.hosts().map(|it| (it.clone(), closure.into())).collect();
}

fn rolled_back_on_its_canary(fleet: Fleet) -> Story {
    let mut story = Story::settled(fleet);
    story.push("v2").soak("a", 60).run("rollback stable").come_back("a");
    story
}

#[test]
fn a_rollback_quarantines_its_closures_whatever_the_probes_and_the_tolerance() {
    let mut story = rolled_back_on_its_canary(Fleet::of("a | b").tolerating(5).rolling_back());
    assert_eq!(story.alerts(), "");
    give(&mut story, "v2");
    story.fleet.closures.insert("a".into(), "v3".into());
    story.fleet.rest += "[healthChecks.up]\nkind = 'tcp'\nport = 1";
    story.push("readme").converge("a");
    assert_eq!((story.rollout("stable"), story.flying().as_str()), (R::Halted, ""));
    assert!(story.alert().contains("an operator rolled it back in stable@v2"), "{}", story.alert());
    assert_eq!(story.code("b"), Code::Quarantined);
    assert_eq!(story.run("resume stable").flying(), "b");
}

#[test]
fn to_end_a_pause_does_not_lift_the_quarantine_of_a_rollback() {
    let mut story = rolled_back_on_its_canary(Fleet::of("a | b"));
    story.fleet.closures.insert("b".into(), "v2".into());
    story.push("v3").run("pause stable").run("resume stable").converge("a");
    assert_eq!(story.rollout("stable"), R::Halted);
}

#[test]
fn resume_ships_a_rolled_back_release_to_all_and_a_fix_ships_without_resume() {
    let mut story = rolled_back_on_its_canary(Fleet::of("a | b"));
    assert_eq!(story.run("resume stable").finish().rollout("stable"), R::Terminal);
    let mut story = rolled_back_on_its_canary(Fleet::of("a | b"));
    assert_eq!(story.push("v3").finish().rollout("stable"), R::Terminal);
}

#[test]
fn a_rollback_does_not_quarantine_a_closure_that_its_release_left_alone() {
    let mut fleet = Fleet::of("a | b");
    fleet.closures.insert("b".into(), "same".into());
    assert_eq!(rolled_back_on_its_canary(fleet).push("v3").finish().rollout("stable"), R::Terminal);
}

#[test]
fn a_return_to_the_last_good_closures_replaces_the_live_rollout_and_needs_no_approval() {
    for paused in [false, true] {
        let mut story = Story::settled(Fleet::of("a | b | c").budget("maxInFlight = 1"));
        story.push("v2").converge("a").soak("b", 600);
        if paused {
            story.run("pause stable");
        }
        give(&mut story, "v1");
        story.fleet = story.fleet.clone().set("1", "approval = true");
        assert_eq!(story.push("revert").rollout("stable@v2"), R::Superseded);
        assert_eq!(story.finish().rollout("stable@revert"), R::Terminal);
        assert_eq!((story.told("dispatched to v2"), story.told("replaces its soak")), (2, 1));
    }
}

#[test]
fn a_return_to_the_last_good_closures_does_not_wait_for_the_channels_before_it() {
    let fleet = Fleet::of("a | b").channel("first", "x").channel_edge("first", "stable");
    let mut story = Story::settled(fleet);
    story.push("v2").converge("x").soak("a", 600);
    give(&mut story, "v1");
    assert_eq!(story.push("revert").rollout("stable@v2"), R::Superseded);
}

#[test]
fn a_release_of_the_last_good_git_tree_withdraws_the_live_one_and_any_other_waits() {
    let pushed = |tree: &str| {
        let mut story = Story::new(Fleet::of("a | b"));
        story.tree = Some("good".into());
        story.push("v1").finish().tree = Some("bad".into());
        story.push("v2").soak("a", 600).tree = Some(tree.into());
        story.push("v3").rollout("stable@v2")
    };
    assert_eq!([pushed("good"), pushed("other")], [R::Superseded, R::Active]);
}

#[test]
fn closures_that_differ_under_one_git_tree_withdraw_nothing() {
    let mut story = Story::new(Fleet::of("a | b"));
    story.tree = Some("same".into());
    assert_eq!(story.push("v1").finish().push("v2").push("v3").rollout("stable@v2"), R::Active);
}

#[test]
fn a_release_that_cannot_be_downloaded_gives_way_unless_it_has_changed_a_host() {
    let missing = || Stage::Declined(Decline::Download("404".into()));
    let mut story = Story::settled(Fleet::of("a b"));
    story.push("v2").stage("b", Stage::Accepted).push("v3");
    assert_eq!(story.rollout("stable@v2"), R::Converging);
    assert_eq!(story.stage("a", missing()).rollout("stable@v2"), R::Superseded);

    let mut story = Story::settled(Fleet::of("a b"));
    story.push("v2").converge("b").stage("a", missing()).push("v3");
    assert_eq!(story.rollout("stable@v2"), R::Active);
}

#[test]
fn cancel_takes_a_staged_closure_back_also_from_a_host_that_stages_it_later() {
    let mut story = Story::settled(Fleet::of("a b c"));
    story.push("v2").defer("a").defer("c").offline("c").stage("b", Stage::Switching);
    assert_eq!(story.run("cancel stable").revert_to("a").unwrap(), "v1");
    assert_eq!(story.defer("b").revert_to("b").unwrap(), "v1");
    assert!(story.why("c").reason.as_str().contains("do not reboot it"));
    story.come_back("a").come_back("b").online("c").come_back("c");
    assert_eq!((story.code("a"), story.alerts().as_str()), (Code::Cancelled, ""));
}

#[test]
fn the_soak_of_a_cancelled_rollout_holds_a_fix_back_only_while_its_probes_fail() {
    let mut story = Story::settled(Fleet::of("a | b").budget("maxInFlight = 1"));
    story.push("v2").converge("a").soak("b", 600).health("b", Health::Failing(probe_fault()));
    assert_eq!(story.run("cancel stable").push("v3").flying(), "b");
    assert_eq!(story.health("b", Health::Passing).flying(), "a b");
    assert_eq!(story.converge("a").show("stable@v3").hosts[1].state, Activating);
}

#[test]
fn a_soak_that_goes_on_behind_a_declined_order_keeps_its_slot() {
    let mut story = Story::settled(Fleet::of("a b").budget("maxInFlight = 1"));
    story.push("v2").soak("a", 600).health("a", Health::Failing(probe_fault()));
    story.run("cancel stable").push("v3").in_one_tick(|story| {
        story.report("a", |report| report.earlier_work = report.work.clone());
        story.stage("a", Stage::Declined(Decline::Download("404".into())));
    });
    assert!(story.why("b").reason.as_str().contains("a, finishing an earlier order"));
}

#[test]
fn a_host_that_shares_its_key_passes_no_wave_and_opens_no_edge() {
    for fleet in [Fleet::of("a | b"), Fleet::of("a b").edge("a", "b")] {
        let mut story = Story::begun(fleet);
        let (host, detail) = (story::name("a"), "two agents".into());
        story.tick(vec![Fact::Anomaly { host, anomaly: Anomaly::SharedKey, detail }]);
        assert_eq!((story.converge("a").flying().as_str(), story.code("a")), ("", Code::SharedKey));
        assert_eq!(story.why("b").command.unwrap().as_str(), "nixfleet host clear a");
        assert_eq!(story.run("clear a").flying(), "b");
    }
}

#[test]
fn a_host_cannot_claim_a_longer_soak_than_was_signed() {
    let fleet = Fleet::of("a | b").set("0", "soakSeconds = 60").policy("stallMinutes = 1");
    let mut story = Story::begun(fleet);
    assert!(story.soak("a", u32::MAX).why("a").reason.as_str().contains("1m left"));
    for claimed in 1..=6 {
        story.wait(50).soak("a", u32::MAX - claimed);
    }
    assert_eq!(story.alerts(), "stalled");
}

#[test]
fn the_event_of_converging_says_how_many_checks_failed() {
    let mut story = Story::begun(Fleet::of("a"));
    story.soak("a", 0).report("a", |report| {
        let work = report.work.as_mut().unwrap();
        (work.stage, work.failed_checks) = (Stage::Converged, Some(2));
    });
    let event = story.events.iter().find(|event| event.failed_checks == Some(2)).unwrap();
    assert_eq!(event.reason.as_str(), "converged, with 2 failed checks");
}
