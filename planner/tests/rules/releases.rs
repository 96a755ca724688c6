//! Which releases count, and which rollouts they open.

use nixfleet_proto::time::after;

use crate::*;

fn hourly(waves: &str) -> Fleet {
    Fleet::of(waves).set("stable", "freshnessWindow = 60\nsigningIntervalMinutes = 10")
}

fn controlled(mode: &str, facts: &str) -> Fleet {
    Fleet::of("a | b")
        .set("stable", &format!("compliance = {{ frameworks = ['base'], mode = '{mode}' }}"))
        .set("a", "facts = { locked = true }")
        .set("b", facts)
        .with("[controls.lock]\ntype = 'static'\nframeworks = ['base']\nrequired = true\nfact = 'locked'\nequals = true")
}

#[test]
fn a_stale_future_or_older_release_is_rejected_and_the_rollout_goes_on() {
    for (seconds, cause) in [(-3600, "no later than"), (61, "in the future"), (0, "no later than")]
    {
        let mut story = Story::begun(hourly("a | b"));
        let release = story.sign("v2", after(story.now, seconds));
        story.serve(release);
        assert!(story.alert().contains(cause), "{}", story.alert());
        assert_eq!(story.finish().history(), "stable@v1:Terminal");
        assert_eq!(story.push("v3").alerts(), "");
    }
    let mut story = Story::new(hourly("a"));
    let stale = story.sign("v1", after(story.now, -3600));
    assert!(story.serve(stale).alert().contains("stale"));
    assert_eq!(story.history(), "");
}

#[test]
fn a_release_for_another_fleet_is_rejected() {
    let story = Story::begun(Fleet {
        keyless: vec!["a".into()],
        ..Fleet::of("a").set("top", "name = 'other'")
    });
    assert!(story.alert().contains("for fleet other"));
}

#[test]
fn rewritten_history_rolls_out_but_an_old_release_served_again_does_not() {
    let mut story = Story::new(Fleet::of("a"));
    let old = story.sign("v1", story.now);
    story.push("v2").finish().serve(old);
    assert_eq!(
        (story.history().as_str(), story.alerts().as_str()),
        ("stable@v2:Terminal", "release-rejected")
    );
    assert_eq!(story.push("v1").flying(), "a");
}

#[test]
fn a_rollout_keeps_the_waves_and_budgets_that_it_opened_with() {
    let mut story = Story::begun(Fleet::of("a | b c").budget("maxInFlight = 1"));
    story.fleet = Fleet::of("c b a");
    assert_eq!(story.push("v2").converge("a").flying(), "b");
    assert_eq!(story.converge("b c").flying(), "a b c");
}

#[test]
fn signing_again_renews_the_proof_and_reopens_nothing() {
    let mut story = Story::begun(hourly("a | b"));
    story.soak("a", 5000).wait(3000).push("v1").wait(3000).converge("a");
    assert_eq!(story.flying(), "b");
    story.run("cancel stable").converge("b").push("v1");
    assert_eq!(story.history(), "stable@v1:Cancelled");
}

#[test]
fn another_plan_under_the_same_id_waits_and_opens_as_the_next_attempt() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.fleet.closures.insert("b".into(), "unpinned".into());
    story.push("v1").converge("a");
    assert_eq!(story.show("stable@v1").hosts[1].target.as_str(), "v1");
    let second = story.converge("b").show("stable@v1");
    assert_eq!((second.summary.attempt, second.hosts[1].target.as_str()), (2, "unpinned"));
}

#[test]
fn pushing_refs_a_then_b_then_a_opens_three_rollouts() {
    let mut story = Story::settled(Fleet::of("a"));
    story.push("v2").finish().push("v1").finish();
    assert_eq!(story.history(), "stable@v1:Terminal stable@v2:Terminal stable@v1:Terminal");
    assert_eq!(story.show("stable@v1").summary.attempt, 2);
}

#[test]
fn a_host_switches_for_each_release_except_one_that_repeats_its_closure() {
    let mut story = Story::new(Fleet::of("a"));
    let switches =
        [("r1", "A"), ("r2", "B"), ("r3", "B"), ("r4", "A")].map(|(channel_ref, closure)| {
            story.fleet.closures.insert("a".into(), closure.into());
            let switches = story.push(channel_ref).flying() == "a";
            assert_eq!(story.finish().rollout("stable"), R::Terminal);
            switches
        });
    assert_eq!(switches, [true, true, false, true]);
}

#[test]
fn nothing_is_dispatched_on_a_stale_proof_and_an_alert_comes_first() {
    let mut story = Story::begun(hourly("a | b"));
    assert_eq!(story.soak("a", 4000).wait(2699).alerts(), "");
    assert_eq!(story.wait(1).alerts(), "expiring");
    assert_eq!(story.wait(900).alerts(), "stale");
    assert_eq!(story.converge("a").code("b"), Code::Stale);
    assert_eq!(story.push("v1").flying(), "b");
    assert_eq!(story.alerts(), "");
}

#[test]
fn an_order_cannot_start_after_its_proof_has_expired() {
    let mut story = Story::begun(hourly("a | b"));
    story.soak("a", 4000).wait(3570).converge("a");
    let Some(nixfleet_proto::intent::Order::Activate(order)) = story.intent("b").order else {
        panic!()
    };
    assert_eq!(order.start_by, after(story.now, 30));
}

#[test]
fn a_stale_rollout_gives_way_to_a_fresh_ref() {
    let mut story = Story::begun(hourly("a | b").set("1", "approval = true"));
    story.converge("a").wait(3000).push("v2");
    assert_eq!(story.history(), "stable@v1:Active");
    assert_eq!(story.wait(600).history(), "stable@v1:Superseded stable@v2:Active");
}

#[test]
fn a_queued_ref_that_has_gone_stale_does_not_open() {
    let mut story = Story::begun(hourly("a"));
    story.soak("a", 5000).push("v2").wait(3600).converge("a");
    assert_eq!((story.history().as_str(), story.code("a")), ("stable@v1:Terminal", Code::Stale));
    assert_eq!(story.push("v2").flying(), "a");
}

#[test]
fn a_failing_or_missing_fact_ends_the_rollout_before_any_dispatch() {
    for facts in ["facts = { locked = false }", ""] {
        let story = Story::begun(controlled("enforce", facts));
        assert_eq!((story.history().as_str(), story.flying().as_str()), ("stable@v1:Failed", ""));
        assert_eq!((story.code("a"), story.alerts().as_str()), (Code::Compliance, "compliance"));
        assert!(story.alert().contains("b fails control lock"), "{}", story.alert());
        assert!(!story.alert().contains("more"));
    }
}

#[test]
fn a_permissive_channel_reports_a_failed_control_and_still_rolls_out() {
    let story = Story::begun(controlled("permissive", "facts = { locked = false }"));
    assert_eq!((story.flying().as_str(), story.told("not enforced: 1")), ("a", 1));
}

#[test]
fn a_blocked_ref_does_not_take_over_from_a_halted_rollout() {
    let mut story = Story::begun(controlled("enforce", "facts = { locked = true }"));
    story.fail("a").fleet = controlled("enforce", "");
    assert_eq!(story.push("v2").history(), "stable@v1:Halted stable@v2:Failed");
    assert_eq!(story.run("rollback stable@v1").revert_to("a").unwrap(), "v0");
}

#[test]
fn old_rollouts_are_pruned_but_never_the_ones_that_a_channel_needs() {
    let mut story = Story::settled(Fleet::of("a"));
    story.push("v2").finish().push("v3").finish().wait(91 * 86400);
    assert_eq!(story.history(), "stable@v1:Pruned stable@v2:Terminal stable@v3:Terminal");
    let pruned = story.show("stable@v1");
    assert_eq!((pruned.hosts.len(), pruned.summary.waves[0].states[&Converged]), (0, 1));
}
