//! Operators' commands.

use crate::{story::probe_fault, *};

#[test]
fn resume_lifts_the_quarantine_and_the_retried_wave_must_pass_again() {
    let mut story = Story::begun(Fleet::of("a | b c").budget("maxInFlight = 1"));
    story.converge("a").health("a", Health::Failed(probe_fault())).converge("b");
    assert_eq!(story.run("resume stable").flying(), "a");
    assert_eq!(story.code("c"), Code::Wave);
    assert_eq!(story.finish().rollout("stable"), R::Terminal);
}

#[test]
fn resume_can_leave_the_failed_hosts_out_with_those_that_they_gate() {
    let mut story = Story::begun(Fleet::of("a b | c").edge("a", "b"));
    assert_eq!(story.fail("a").run("resume stable --skip-failed").flying(), "c");
    assert_eq!(
        (story.finish().rollout("stable"), story.skipped("stable").as_str()),
        (R::Terminal, "a b")
    );
}

#[test]
fn a_failure_that_was_retried_does_not_halt_again_when_its_report_comes_late() {
    let mut story = Story::begun(Fleet::of("a"));
    story.stage("a", Stage::Switching).wait(1020).run("resume stable");
    assert_eq!(story.flying(), "");
    assert_eq!(
        (story.fail_back("a").flying().as_str(), story.rollout("stable")),
        ("a", R::Converging)
    );
}

#[test]
fn resume_starts_a_new_attempt_of_a_reverted_or_cancelled_latest_rollout() {
    let mut story = Story::begun(Fleet::of("a | b").rolling_back());
    story.fail_back("a").run("resume stable");
    assert_eq!((story.show("stable").summary.attempt, story.flying().as_str()), (2, "a"));
    story.converge("a").run("cancel stable").fail_back("b").run("resume stable --skip-failed");
    assert_eq!(story.history(), "stable@v1:Reverted stable@v1:Cancelled stable@v1:Terminal");
    assert_eq!(story.code("b"), Code::Quarantined);
    assert!(story.push("v2").refused("resume stable@v1").contains("has ended"));
}

#[test]
fn pause_and_cancel_stop_dispatch_and_let_flights_finish() {
    for (stop, state, code) in
        [("pause", R::Halted, Code::Halted), ("cancel", R::Cancelled, Code::Cancelled)]
    {
        let mut story = Story::begun(Fleet::of("a b").budget("maxInFlight = 1"));
        story.run(&format!("{stop} stable")).converge("a");
        assert_eq!(
            (story.rollout("stable"), story.host("a"), story.code("b")),
            (state, Converged, code)
        );
        assert_eq!(story.run("resume stable").flying(), "b");
    }
}

#[test]
fn cancel_wins_in_every_live_state() {
    let begun = || Story::begun(Fleet::of("a | b").rolling_back());
    let ways: [fn(&mut Story) -> &mut Story; 4] = [
        |story| story,
        |story| story.converge("a"),
        |story| story.run("pause stable"),
        |story| story.converge("a").fail("b"),
    ];
    for way in ways {
        let mut story = begun();
        let flying = way(&mut story).flying();
        assert_eq!(story.run("cancel stable").rollout("stable"), R::Cancelled);
        match story.revert_to(&flying) {
            Some(_) => story.come_back(&flying),
            None => story.converge(&flying),
        };
        assert_eq!(story.flying(), "");
    }
}

#[test]
fn a_stop_beats_an_approve_or_a_resume_of_the_same_tick() {
    for stop in ["cancel stable", "pause stable", "rollback stable"] {
        for go in ["approve stable", "resume stable"] {
            let mut story = Story::begun(Fleet::of("a | b").set("1", "approval = true"));
            story.converge("a").in_one_tick(|story| _ = story.send(go).send(stop));
            let done: Vec<_> = story.answers().iter().map(|answer| answer.done).collect();
            assert_eq!((done, story.host("b")), (vec![true, false], Pending), "{stop}, {go}");
            assert_eq!(story.view().rollouts().len(), 1);
        }
    }
}

#[test]
fn a_failure_beats_an_approval_of_the_same_tick() {
    let mut story = Story::begun(Fleet::of("a | b").set("1", "approval = true"));
    story.converge("a").in_one_tick(|story| {
        _ = story.send("approve stable").health("a", Health::Failed(probe_fault()))
    });
    assert_eq!((story.answers()[0].done, story.flying().as_str()), (false, ""));
}

#[test]
fn a_command_that_does_not_fit_is_refused_with_the_reason_and_changes_nothing() {
    let mut story = Story::settled(Fleet::of("a"));
    for (words, reason) in [
        ("cancel stable", "nothing to cancel"),
        ("pause stable", "nothing to pause"),
        ("resume stable", "nothing to resume"),
        ("approve stable", "no wave of it waits"),
        ("unhold a", "not held"),
        ("skip a", "nothing waits for a"),
        ("hold z", "no host z"),
    ] {
        assert!(story.refused(words).contains(reason), "{words}");
    }
    story.push("v2").push("v3").run("hold a").run("pause stable");
    for (words, reason) in [
        ("skip a", "in flight"),
        ("hold a", "already held by ops"),
        ("pause stable", "already paused by ops"),
        ("cancel stable@v3", "is queued"),
        ("approve stable@v3", "no channel edge holds it"),
        ("rollback stable@v1", "roll that back first"),
    ] {
        assert!(story.refused(words).contains(reason), "{words}");
    }
    story.run("rollback stable");
    for words in ["rollback stable", "pause stable", "resume stable"] {
        assert!(story.refused(words).contains("rolled back"), "{words}");
    }
}

#[test]
fn skipping_an_online_host_leaves_it_out_of_one_rollout_until_unhold() {
    let mut story = Story::begun(Fleet::of("a | b"));
    assert_eq!(story.run("skip b").converge("a").rollout("stable"), R::Terminal);
    assert_eq!(story.code("b"), Code::Held);
    assert_eq!(story.run("unhold b").flying(), "b");
}
