//! Failures that a release did not cause do not undo it.

use crate::{story::probe_fault, *};

/// A story with `v1` everywhere, where `sick` is unhealthy on a closure that no release changes.
fn with_a_sick_host(fleet: Fleet) -> Story {
    let mut fleet = fleet.rolling_back();
    fleet.closures.insert("sick".into(), "same".into());
    let mut story = Story::settled(fleet);
    story.health("sick", Health::Failed(probe_fault()));
    story
}

fn quarantined(story: &Story, host: &str) -> usize {
    story.view().host(&story::name(host)).unwrap().quarantined.len()
}

#[test]
fn a_sick_host_that_the_release_does_not_change_is_skipped_until_it_is_well() {
    let mut story = with_a_sick_host(Fleet::of("a | sick"));
    story.push("v2").converge("a");
    assert_eq!((story.rollout("stable"), story.code("sick")), (R::Terminal, Code::Unhealthy));
    assert_eq!((quarantined(&story, "sick"), story.told("dispatched to same")), (0, 1));
    assert_eq!(story.health("sick", Health::Passing).host("sick"), Converged);
}

#[test]
fn a_sick_host_that_the_release_does_not_change_does_not_count_as_healthy() {
    let mut story = with_a_sick_host(Fleet::of("a sick | b").set("0", "minHealthy = 2"));
    assert_eq!(story.push("v2").converge("a").flying(), "");
    assert!(story.why("b").reason.as_str().contains("sick, which is unhealthy"));
}

#[test]
fn a_sick_host_tries_new_probes_once_and_their_failure_is_not_the_releases() {
    let mut story = with_a_sick_host(Fleet::of("a | sick"));
    story.fleet.rest += "[healthChecks.up]\nkind = 'tcp'\nport = 1";
    story.push("v2").converge("a").fail("sick");
    assert_eq!((story.rollout("stable"), quarantined(&story, "sick")), (R::Terminal, 0));
    assert_eq!(story.health("sick", Health::Passing).flying(), "sick");
}

#[test]
fn a_host_that_falls_sick_during_a_rollout_fails_it_but_keeps_its_unchanged_closure() {
    let mut story = with_a_sick_host(Fleet::of("a | sick"));
    story.health("sick", Health::Passing).push("v2").health("sick", Health::Failed(probe_fault()));
    assert_eq!((story.revert_to("a").unwrap().as_str(), quarantined(&story, "sick")), ("v1", 0));
}

#[test]
fn a_canary_that_is_unhealthy_on_a_cancelled_closure_blocks_the_next_wave() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.fleet = Fleet::of("a | b").set("1", "approval = true");
    story.push("v2").converge("a").run("cancel stable").health("a", Health::Failed(probe_fault()));
    story.fleet = Fleet::of("a | b");
    story.fleet.closures = [("a".into(), "v2".into()), ("b".into(), "v2".into())].into();
    assert_eq!(story.push("readme").flying(), "");
    story.fleet.closures.clear();
    assert_eq!(story.push("fix").flying(), "a");
}

#[test]
fn a_refused_proof_halts_the_rollout_and_sends_no_host_back() {
    let mut story = Story::settled(Fleet::of("a | b c").rolling_back());
    story.push("v2").converge("a").stage("b", Stage::Refused("unknown key".into()));
    assert_eq!((story.rollout("stable"), story.revert_to("a")), (R::Halted, None));
    assert_eq!(story.fail("c").revert_to("c").unwrap(), "v1");
}

#[test]
fn a_host_that_cannot_tell_what_it_runs_takes_no_slot_and_why_shows_the_error() {
    let mut story = Story::settled(Fleet::of("a b").budget("maxInFlight = 1"));
    story.report("a", |report| {
        (report.running, report.observation_error) = (None, Some("no volume".into()));
    });
    assert_eq!((story.alerts().as_str(), story.code("a")), ("unobservable", Code::Unobservable));
    assert_eq!(story.push("v2").flying(), "b");
    assert!(story.converge("b").why("a").reason.as_str().contains("no volume"));
    assert_eq!(story.report("a", |report| report.observation_error = None).flying(), "a");
}
