//! When a wave passes, whom it does not wait for, and how those catch up.

use crate::{story::probe_fault, *};

#[test]
fn a_wave_passes_when_all_its_hosts_have_converged_and_an_empty_one_at_once() {
    let mut story =
        Story::begun(Fleet::of("| a b | | c").set("0", "approval = true\nminHealthy = 1"));
    assert_eq!((story.flying().as_str(), story.code("c")), ("a b", Code::Wave));
    assert_eq!(story.converge("a").soak("b", 60).flying(), "b");
    assert_eq!((story.converge("b").flying().as_str(), story.alerts().as_str()), ("c", ""));
    assert_eq!(story.rollout("stable"), R::Converging);
    assert_eq!(story.converge("c").show("stable").summary.reason.as_str(), "3 converged");
}

#[test]
fn a_wave_does_not_pass_while_a_converged_host_s_probes_fail() {
    let failing = || {
        let mut story = Story::begun(Fleet::of("a b | c"));
        story.converge("a").health("a", Health::Failing(probe_fault())).converge("b");
        assert_eq!(story.flying(), "");
        story
    };
    assert_eq!(failing().health("a", Health::Passing).flying(), "c");
    assert_eq!(failing().run("skip a").flying(), "c");
}

#[test]
fn a_drifted_host_neither_holds_its_wave_nor_proves_it() {
    for (needed, flying) in [(1, "c"), (2, "")] {
        let mut story =
            Story::begun(Fleet::of("a b | c").set("0", &format!("minHealthy = {needed}")));
        story.converge("a").report("a", |report| report.running = None);
        assert_eq!(story.converge("b").flying(), flying);
    }
}

#[test]
fn a_wave_needs_min_healthy_hosts() {
    let mut story = Story::settled(Fleet::of("a b | c").set("0", "minHealthy = 2"));
    story.offline("b").push("v2").converge("a");
    assert!(story.why("c").reason.as_str().contains("1 of the 2 healthy hosts"));
    assert_eq!(story.online("b").converge("b").flying(), "c");
}

#[test]
fn a_deferred_host_does_not_count_as_healthy_in_its_wave() {
    let mut story = Story::begun(Fleet::of("a | b"));
    assert_eq!((story.defer("a").flying().as_str(), story.alerts().as_str()), ("", "needs-reboot"));
    assert_eq!(story.converge("a").flying(), "b");

    let mut story = Story::begun(Fleet::of("a b | c"));
    assert_eq!(story.defer("a").converge("b").flying(), "c");
    assert_eq!(story.converge("c").rollout("stable"), R::Converging);
    assert_eq!(story.soak("a", 60).rollout("stable"), R::Converging);
    assert_eq!(story.converge("a").rollout("stable"), R::Terminal);
}

#[test]
fn a_deferred_host_that_an_operator_skips_is_not_waited_for() {
    let mut story = Story::begun(Fleet::of("a b"));
    assert_eq!(story.defer("a").converge("b").run("skip a").rollout("stable"), R::Terminal);
}

#[test]
fn a_wave_waits_for_its_approval() {
    let mut story = Story::begun(Fleet::of("a | b").set("1", "approval = true"));
    assert!(story.refused("approve stable").contains("no wave"));
    story.converge("a").wait(7200);
    assert_eq!((story.code("b"), story.alerts().as_str()), (Code::Approval, "approval"));
    assert!(story.show("stable").summary.waves[1].needs_approval);
    assert_eq!((story.run("approve stable").flying().as_str(), story.alerts().as_str()), ("b", ""));
}

#[test]
fn an_approval_is_needed_while_any_host_behind_it_would_change() {
    let mut story = Story::begun(Fleet::of("a | b").set("0", "approval = true"));
    story.run("approve stable").finish().fleet.closures.insert("a".into(), "v1".into());
    assert_eq!(story.push("v2").flying(), "");
    story.run("approve stable").finish().fleet.closures.insert("b".into(), "v2".into());
    assert_eq!(story.push("v3").rollout("stable"), R::Terminal);
}

#[test]
fn an_offline_host_is_skipped_and_a_wave_with_none_verified_raises_an_alert() {
    let mut story = Story::settled(Fleet::of("a | b | c"));
    story.offline("a").offline("c").push("v2");
    assert_eq!((story.flying().as_str(), story.skipped("stable").as_str()), ("b", "a"));
    assert_eq!((story.code("a"), story.alerts().as_str()), (Code::Offline, "unverified-wave"));
    assert_eq!(story.online("a").converge("a").alerts(), "");
}

#[test]
fn hosts_behind_a_tolerated_failure_are_skipped() {
    let mut story =
        Story::begun(Fleet::of("a b c d | e").edge("a", "b").edge("b", "c").tolerating(1));
    assert_eq!(story.fail("a").converge("d").flying(), "e");
    assert_eq!((story.skipped("stable").as_str(), story.code("c")), ("b c", Code::Edge));
    assert_eq!(
        story.converge("e").show("stable").summary.reason.as_str(),
        "2 converged, 2 skipped, 1 failed"
    );
    assert_eq!(story.run("skip a").flying(), "b");
}

#[test]
fn a_host_gated_by_an_offline_one_waits_until_that_returns_or_is_skipped() {
    let gated = || {
        let mut story = Story::settled(Fleet::of("a b | c").edge("a", "b"));
        assert_eq!(story.offline("a").push("v2").flying(), "");
        assert_eq!(story.why("c").command.unwrap().as_str(), "nixfleet host skip a");
        story
    };
    assert_eq!(gated().online("a").flying(), "a");
    assert_eq!(gated().run("skip a").flying(), "b");
    assert_eq!(gated().run("skip a").online("a").flying(), "a b");
}

#[test]
fn a_dead_canary_does_not_let_the_next_release_pass_its_wave() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.soak("a", 60).push("v2").offline("a").wait(600);
    assert_eq!(story.history(), "stable@v1:Superseded stable@v2:Active");
    assert_eq!((story.flying().as_str(), story.alerts().as_str()), ("", "silent"));
    assert_eq!(story.run("skip a").flying(), "b");
}

#[test]
fn a_skipped_host_that_returns_gets_the_current_ref_and_never_an_older_one() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.offline("b").push("v2").finish().push("v3").online("b");
    assert_eq!((story.flying().as_str(), story.code("b")), ("a", Code::Wave));
    story.offline("b").finish().online("b").finish();
    assert_eq!(story.view().hosts()[1].closure.as_ref().unwrap().as_str(), "v3");
    assert_eq!(story.told("dispatched to v2"), 1);
}

#[test]
fn a_returning_host_makes_a_converging_rollout_active_again() {
    let mut story = Story::settled(Fleet::of("a | b").budget("maxInFlight = 1"));
    assert_eq!(story.offline("a").push("v2").rollout("stable"), R::Converging);
    assert_eq!(story.online("a").rollout("stable"), R::Active);
}

#[test]
fn if_the_current_rollout_stopped_a_returning_host_gets_the_last_terminal_one_while_that_is_fresh()
{
    for (days, flying) in [(13, "b"), (15, "")] {
        let mut story = Story::settled(Fleet::of("a | b"));
        story.offline("b").push("v2").finish().push("v3").fail("a").wait(days * 86400);
        assert_eq!(story.online("b").flying(), flying);
        assert_eq!(story.told("dispatched to v2"), 1 + flying.len());
    }
}

#[test]
fn a_new_host_gets_the_current_ref_and_no_other_host_is_disturbed() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.fleet = Fleet::of("a | b new");
    assert_eq!(story.push("v1").flying(), "new");
}

#[test]
fn a_rollout_without_progress_raises_an_alert_that_names_the_cause() {
    let mut story =
        Story::begun(Fleet::of("a | b").set("0", "soakSeconds = 3600").policy("stallMinutes = 10"));
    // Failed checks may lengthen a soak by three times `failAfterSeconds`.
    assert_eq!(story.soak("a", 3600).wait(3600 + 180 + 599).alerts(), "");
    assert_eq!(story.wait(1).alerts(), "stalled");
    assert_eq!(story.converge("a").alerts(), "");
    // Being tried again and again is no progress.
    for _ in 0..10 {
        if story.wait(60).flying() == "b" {
            story
                .stage("b", Stage::Accepted)
                .stage("b", Stage::Declined(Decline::Download("404".into())));
        }
    }
    assert!(story.alert().contains("the download failed: 404"), "{}", story.alert());
}

#[test]
fn why_a_host_behind_a_failure_waits_names_the_host_that_failed() {
    let mut story = Story::begun(Fleet::of("a b c d").tolerating(1).edge("a", "b").edge("b", "c"));
    let reason = story.fail("a").why("c").reason.to_string();
    assert!(reason.starts_with("c waits for a "), "{reason}");
}

#[test]
fn a_host_of_a_passed_wave_catches_up_while_a_later_wave_waits_for_approval() {
    let mut story = Story::settled(Fleet::of("a late | b"));
    story.fleet = story.fleet.clone().set("1", "approval = true");
    assert_eq!(story.offline("late").push("v2").converge("a").code("b"), Code::Approval);
    assert_eq!(story.online("late").flying(), "late");
}
