//! Sending hosts back.

use crate::{story::probe_fault, *};

/// `v1` is everywhere, and `v2` has just been pushed.
fn second(fleet: Fleet) -> Story {
    let mut story = Story::settled(fleet.rolling_back());
    story.push("v2");
    story
}

fn going_back(story: &Story) -> String {
    let hosts = story.fleet.hosts().filter(|host| story.revert_to(host).is_some());
    hosts.map(String::as_str).collect::<Vec<_>>().join(" ")
}

#[test]
fn failed_and_flying_hosts_go_at_once_and_healthy_ones_in_reverse_order_within_budgets() {
    let mut story =
        second(Fleet::of("a | b c d e | f g h").edge("b", "c").budget("maxInFlight = 2"));
    story.converge("a b d c e").soak("g", 60).fail("f");
    assert_eq!((going_back(&story).as_str(), story.rollout("stable")), ("f g", R::Converging));
    assert_eq!(story.revert_to("f").unwrap(), "v1");
    assert_eq!(going_back(story.come_back("f")), "g");
    assert_eq!(going_back(story.come_back("g")), "c d");
    assert_eq!(going_back(story.come_back("d")), "c e");
    assert_eq!(going_back(story.come_back("c")), "b e");
    assert_eq!(going_back(story.come_back("b").come_back("e")), "a");
    assert_eq!(story.come_back("a").rollout("stable"), R::Reverted);
    assert_eq!(
        (story.host("h"), story.code("h"), story.alerts().as_str()),
        (Pending, Code::Reverted, "rolled-back")
    );
}

#[test]
fn a_host_whose_probes_fail_goes_back_ahead_of_its_turn() {
    let mut story = second(Fleet::of("a | b | c").budget("maxInFlight = 1"));
    story.converge("a b").fail("c");
    assert_eq!(going_back(story.health("a", Health::Failed(probe_fault()))), "a c");
}

#[test]
fn a_host_that_goes_back_by_itself_gets_no_order_and_shows_each_step() {
    let mut story = second(Fleet::of("a | b"));
    story.soak("a", 60).stage("a", Stage::Reverting(Some(probe_fault())));
    assert_eq!((going_back(&story).as_str(), story.rollout("stable")), ("", R::Converging));
    story.report("a", |report| report.running = "v1".parse().ok()).fail_back("a");
    assert_eq!(story.rollout("stable"), R::Reverted);
    let of_a = story
        .events
        .iter()
        .filter(|event| event.host.is_some())
        .filter_map(|event| event.transition.as_deref());
    let steps: Vec<_> = of_a.rev().take(3).collect();
    assert_eq!(steps, ["Activating -> Reverted", "Failed -> Activating", "Soaking -> Failed"]);
}

#[test]
fn a_rollback_also_undoes_the_rollout_that_it_superseded() {
    let mut story = Story::settled(Fleet::of("a b | c"));
    story.push("v2").converge("a b").fail("c").fleet = Fleet::of("a | b c").rolling_back();
    // The canary goes back by itself, but only to v2.
    story.push("v3").fail_back("a");
    assert_eq!(going_back(&story), "b c");
    story.come_back("b").come_back("c");
    assert_eq!(story.revert_to("a").unwrap(), "v1");
}

#[test]
fn a_host_that_never_ran_the_last_terminal_release_goes_back_to_what_it_ran() {
    let mut story = Story::settled(Fleet::of("a b").rolling_back());
    story.offline("b").push("v2").finish().push("v3").online("b").converge("b").fail("a");
    assert_eq!(
        [story.revert_to("a").unwrap(), story.come_back("a").revert_to("b").unwrap()],
        ["v2", "v1"]
    );
}

#[test]
fn a_staged_host_is_unstaged_and_an_unchanged_one_is_left_alone() {
    let mut story = Story::settled(Fleet::of("a b c d").rolling_back());
    story.fleet.closures.insert("c".into(), "v1".into());
    story.push("v2").defer("a").stage("d", Stage::Declined(Decline::Held)).fail("b");
    assert_eq!(going_back(&story), "a b");
}

#[test]
fn an_offline_or_held_host_is_named_and_goes_back_on_its_return() {
    let mut story = second(Fleet::of("a b | c").budget("maxInFlight = 1"));
    story.converge("a b").offline("a").run("hold b").fail("c").come_back("c");
    assert_eq!(story.rollout("stable"), R::Reverted);
    assert!(story.alert().contains("not back yet: a, b"), "{}", story.alert());
    assert_eq!(going_back(story.in_one_tick(|story| _ = story.online("a").send("unhold b"))), "a");
    assert!(!story.come_back("a").come_back("b").alert().contains("not back"));
}

#[test]
fn a_host_in_flight_is_told_to_go_back_unless_its_owner_holds_it() {
    let mut story = second(Fleet::of("a b c"));
    story.soak("a", 60).run("hold a").soak("b", 60).report("b", |report| report.held = true);
    assert_eq!(going_back(story.fail("c")), "a c");
}

#[test]
fn a_revert_that_fails_or_is_never_answered_is_named() {
    let mut story = second(Fleet::of("a b | c"));
    story.converge("a b").fail("c").come_back("c");
    story.stage("a", Stage::RevertFailed { fault: None, detail: "exit 2".into() }).wait(2100);
    assert_eq!(
        ([story.host("a"), story.host("b")], story.rollout("stable")),
        ([Failed; 2], R::Reverted)
    );
    assert!(story.alert().contains("not back yet: a, b"));
    assert_eq!(going_back(&story), "b");
    assert_eq!(story.come_back("b").host("b"), Reverted);
}

#[test]
fn a_host_that_ran_nothing_before_has_nothing_to_go_back_to() {
    let mut story = Story::new(Fleet::of("a").rolling_back());
    story
        .in_one_tick(|story| _ = story.push("v1").report("a", |report| report.running = None))
        .fail("a");
    assert_eq!((story.rollout("stable"), going_back(&story).as_str()), (R::Reverted, ""));
    assert!(story.why("a").reason.as_str().contains("ran nothing before"));
}

#[test]
fn an_operator_can_roll_back_the_latest_terminal_rollout_and_the_order_carries_the_command() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.push("v2").finish();
    assert!(story.refused("rollback stable@v1").contains("cannot be rolled back"));
    story.run("rollback stable");
    let Some(nixfleet_proto::intent::Order::Revert(revert)) = story.intent("b").order else {
        panic!()
    };
    assert!(revert.command.is_some() && revert.undoes.is_before(revert.id));
    assert_eq!(
        story.come_back("b").come_back("a").history(),
        "stable@v1:Terminal stable@v2:Reverted"
    );
    assert_eq!(story.alerts(), "");
    assert_eq!(story.run("rollback stable@v1").revert_to("b").unwrap(), "v0");
}

#[test]
fn a_host_that_an_operator_skips_is_not_sent_back() {
    let mut story = second(Fleet::of("a | b"));
    story.converge("a").fail("b").run("skip a").come_back("b");
    assert_eq!((story.rollout("stable"), going_back(&story).as_str()), (R::Reverted, ""));
}

#[test]
fn a_host_that_failed_on_the_target_goes_back_first_even_if_its_probes_pass_again() {
    let mut story = Story::settled(Fleet::of("a | b").tolerating(1));
    story.push("v2").fail("a").health("a", Health::Passing).soak("b", 600).run("rollback stable");
    assert_eq!(story.flying(), "a b");
}

#[test]
fn a_host_goes_back_to_the_last_good_release_and_not_to_what_was_put_there_by_hand() {
    let mut story = Story::settled(Fleet::of("a"));
    story.report("a", |report| {
        report.kept.splice(..0, report.running.replace("by-hand".parse().unwrap()));
    });
    assert_eq!(story.push("v2").finish().run("rollback stable").revert_to("a").unwrap(), "v1");
}

#[test]
fn a_host_that_is_already_on_the_last_good_release_is_not_sent_there() {
    let mut story = Story::settled(Fleet::of("a"));
    let put = |story: &mut Story, closure: &str| {
        story.report("a", |report| report.running = closure.parse().ok());
    };
    put(&mut story, "by-hand");
    put(story.push("v2").finish(), "v1");
    assert_eq!(story.run("rollback stable").revert_to("a"), None);
}

#[test]
fn a_host_that_moved_to_another_channel_is_not_sent_back() {
    let mut story = Story::settled(Fleet::of("a b"));
    story.push("v2").converge("a").soak("b", 600).run("hold a");
    story.fleet = Fleet::of("b").channel("other", "a");
    story.fleet.closures.insert("a".into(), "v2".into());
    assert_eq!(story.push("v3").run("unhold a").run("rollback stable@v2").revert_to("a"), None);
}

#[test]
fn a_closure_that_is_on_trial_is_not_a_rollback_target() {
    let mut fleet = Fleet::of("a b").rolling_back();
    fleet.closures.insert("b".into(), "same".into());
    let mut story = Story::new(fleet);
    story.push("v1").offline("b").wait(3600).converge("a");
    assert_eq!(story.rollout("stable"), R::Terminal);
    // `b` missed the closure that both releases have for it.
    story.push("v2").online("b").soak("b", 600).fail("a");
    assert_eq!(story.revert_to("b").unwrap(), "v0");
}

#[test]
fn a_host_that_was_dispatched_and_has_not_switched_yet_is_told_to_go_back() {
    let mut story = Story::settled(Fleet::of("a b").rolling_back());
    story.push("v2").stage("b", Stage::Switching).fail("a");
    assert_eq!(story.revert_to("b").unwrap(), "v1");
}

#[test]
fn a_closure_that_failed_its_trial_is_not_a_rollback_target() {
    let mut fleet = Fleet::of("a b").rolling_back();
    fleet.closures.insert("b".into(), "same".into());
    let mut story = Story::new(fleet);
    story.push("v1").offline("b").wait(3600).converge("a");
    story.push("v2").online("b").fail("b");
    assert_eq!(story.revert_to("b").unwrap(), "v0");
}

#[test]
fn a_rollback_does_not_list_an_unchanged_host_as_missing() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.push("v2").soak("a", 60).run("rollback stable").come_back("a");
    assert_eq!((story.rollout("stable"), story.alerts().as_str()), (R::Reverted, ""));
}
