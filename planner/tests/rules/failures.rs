//! What counts as a failure, and what follows from it under `halt`.

use nixfleet_proto::{log::Fact, report::Work};

use crate::{story::probe_fault, *};

fn outage(story: &mut Story, grace_seconds: u32) -> &mut Story {
    story.tick(vec![Fact::Outage { since: story.now, grace_seconds }])
}

#[test]
fn a_failure_halts_before_any_dispatch_of_its_tick_and_flights_finish() {
    let mut story = Story::begun(Fleet::of("a b c d").budget("maxInFlight = 2"));
    story.in_one_tick(|story| _ = story.converge("a").fail("b"));
    assert_eq!((story.rollout("stable"), story.flying().as_str()), (R::Halted, ""));
    assert_eq!(
        ["a", "b", "c"].map(|host| story.code(host)),
        [Code::UpToDate, Code::Failed, Code::Halted]
    );
    assert!(story.alert().contains("b failed in wave 0: probe web failed: status 500"));

    let mut story = Story::begun(Fleet::of("a b"));
    assert_eq!(story.fail("a").converge("b").host("b"), Converged);
}

#[test]
fn reports_in_a_backlog_move_their_hosts_and_nothing_is_dispatched_until_all_are_read() {
    let mut story = Story::begun(Fleet::of("a b c d").budget("maxInFlight = 2"));
    story.now = nixfleet_proto::time::after(story.now, 3600);
    story.in_a_backlog(|story| _ = story.converge("a"));
    assert_eq!((story.host("a"), story.flying().as_str()), (Converged, "b"));
    story.in_a_backlog(|story| _ = story.fail("b")).tick(vec![]);
    assert_eq!((story.rollout("stable"), story.flying().as_str()), (R::Halted, ""));
}

#[test]
fn each_wave_tolerates_max_failures() {
    let mut story = Story::begun(Fleet::of("a b | c d e").tolerating(1));
    assert_eq!(story.fail("a").converge("b").fail("c").rollout("stable"), R::Converging);
    assert_eq!(story.alerts(), "host-failed host-failed");
    assert_eq!(story.fail("d").rollout("stable"), R::Halted);
}

#[test]
fn a_host_of_an_earlier_wave_that_fails_later_triggers_the_policy() {
    let mut story = Story::begun(Fleet::of("a | b | c"));
    assert_eq!(
        story.converge("a").health("a", Health::Failing(probe_fault())).host("a"),
        Converged
    );
    story.health("a", Health::Failed(probe_fault()));
    assert_eq!((story.host("a"), story.rollout("stable")), (Failed, R::Halted));
}

#[test]
fn failing_probes_after_the_rollout_has_ended_only_raise_an_alert() {
    let mut story = Story::settled(Fleet::of("a").rolling_back());
    story.health("a", Health::Failed(probe_fault()));
    assert_eq!(
        (story.host("a"), story.rollout("stable"), story.alerts().as_str()),
        (Converged, R::Terminal, "unhealthy")
    );
}

#[test]
fn only_probe_results_from_the_target_closure_can_fail_a_rollout() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.health("b", Health::Failed(probe_fault())).converge("a");
    story.report("a", |report| {
        (report.running, report.health) = (None, Health::Failed(probe_fault()))
    });
    assert_eq!(story.converge("b").rollout("stable"), R::Terminal);
}

#[test]
fn a_host_that_stays_silent_past_its_deadline_is_failed_until_a_report_corrects_that() {
    let mut story = Story::begun(Fleet::of("a"));
    story.stage("a", Stage::Accepted).wait(1000).stage("a", Stage::Switching);
    assert_eq!(story.wait(1019).host("a"), Activating);
    assert_eq!((story.wait(1).host("a"), story.rollout("stable")), (Failed, R::Halted));
    assert_eq!(story.converge("a").host("a"), Converged);
    assert!(story.view().host(&story::name("a")).unwrap().quarantined.is_empty());
    assert_eq!(story.run("resume stable").rollout("stable"), R::Terminal);
}

#[test]
fn a_host_that_goes_offline_in_its_soak_is_failed() {
    let mut story = Story::begun(Fleet::of("a"));
    assert_eq!(story.soak("a", 600).offline("a").host("a"), Failed);
    assert_eq!(story.alerts(), "halted silent");
    assert_eq!(story.online("a").soak("a", 500).host("a"), Soaking);
}

#[test]
fn a_deadline_outlives_a_restart_and_yields_only_for_its_grace() {
    let mut story = Story::begun(Fleet::of("a"));
    outage(story.stage("a", Stage::Switching).wait(500), 90);
    assert_eq!(story.wait(520).host("a"), Failed);

    let mut story = Story::begun(Fleet::of("a"));
    outage(story.stage("a", Stage::Switching).wait(1000), 90);
    assert_eq!(story.wait(89).host("a"), Activating);
    assert_eq!(story.wait(1).host("a"), Failed);
}

#[test]
fn going_back_unconfirmed_is_excused_only_by_an_outage_and_only_three_times() {
    let unconfirmed = || Stage::Reverted(Some(Fault::Unconfirmed));
    assert_eq!(Story::begun(Fleet::of("a")).stage("a", unconfirmed()).rollout("stable"), R::Halted);
    assert_eq!(
        outage(&mut Story::begun(Fleet::of("a")), 9).fail_back("a").rollout("stable"),
        R::Halted
    );

    let mut story = Story::begun(Fleet::of("a"));
    for _ in 0..3 {
        outage(&mut story, 9).stage("a", Stage::Reverting(Some(Fault::Unconfirmed)));
        assert_eq!(story.stage("a", unconfirmed()).host("a"), Activating);
    }
    assert_eq!(outage(&mut story, 9).stage("a", unconfirmed()).rollout("stable"), R::Halted);
}

#[test]
fn a_confirmation_from_an_earlier_attempt_converges_nothing() {
    let mut story = Story::begun(Fleet::of("a"));
    let order = story.intent("a").order.unwrap().id();
    story.fail_back("a").run("resume stable");
    story.report("a", |report| report.work = Some(Work::new(order, Stage::Converged)));
    assert_eq!((story.host("a"), story.rollout("stable")), (Activating, R::Converging));
}

#[test]
fn a_closure_that_failed_is_not_tried_again_with_the_same_probes() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.converge("a").fail_back("b").fleet.closures.insert("b".into(), "v1".into());
    story.push("v2");
    assert_eq!(
        (story.code("b"), story.host("b"), story.rollout("stable")),
        (Code::Quarantined, Pending, R::Active)
    );
    assert_eq!(story.downloading(), "");
    story.converge("a");
    assert_eq!(
        (story.code("b"), story.host("b"), story.rollout("stable")),
        (Code::Quarantined, Failed, R::Halted)
    );

    story.fleet =
        story.fleet.clone().with("[healthChecks.mended]\nkind = 'exec'\ncommand = ['true']");
    assert_eq!(story.push("v3").converge("a").flying(), "b");
}

#[test]
fn a_failure_while_catching_up_raises_an_alert_and_can_be_retried() {
    let mut story = Story::settled(Fleet::of("a b").rolling_back());
    story.offline("b").push("v2").finish().online("b").fail_back("b");
    assert_eq!((story.rollout("stable"), story.alerts().as_str()), (R::Terminal, "host-failed"));
    assert_eq!(story.run("resume stable").flying(), "b");
}

#[test]
fn a_closure_under_which_a_host_vanished_is_quarantined() {
    let mut story = Story::begun(Fleet::of("a"));
    assert_eq!(story.soak("a", 600).offline("a").told("its target is quarantined"), 1);
}
