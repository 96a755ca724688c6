//! A revert is over only once the host's service is back.

use nixfleet_proto::{Digest, log::Fact};

use crate::{story::probe_fault, *};

/// `v2` is on every host, and an operator has just rolled it back.
fn rolled_back(hosts: &str, budget: u32) -> Story {
    let mut story = Story::settled(Fleet::of(hosts).budget(&format!("maxInFlight = {budget}")));
    story.push("v2").finish().run("rollback stable");
    story
}

/// The host runs `v1` again, whose probes it knows, and has this health there.
fn arrive<'a>(story: &'a mut Story, host: &str, health: Health) -> &'a mut Story {
    let order = story.intent(host).order.expect("it is told to go back").id();
    story.report(host, |report| {
        (report.running, report.passed) = ("v1".parse().ok(), Some(Digest::of("probes")));
        (report.work, report.health) = (Some(Work::new(order, Stage::Reverted(None))), health);
    })
}

#[test]
fn a_revert_holds_its_slot_until_the_probes_pass() {
    let mut story = rolled_back("a b", 1);
    assert_eq!(arrive(&mut story, "a", Health::Unknown).flying(), "a");
    assert_eq!(story.health("a", Health::Failing(probe_fault())).flying(), "a");
    assert!(story.why("b").reason.as_str().contains("waiting for its probes: probe web failed"));
    assert_eq!(story.health("a", Health::Passing).flying(), "b");
    assert_eq!(story.host("a"), Reverted);
}

#[test]
fn a_host_that_goes_back_by_itself_holds_its_slot_until_the_probes_pass() {
    let fleet = Fleet::of("a b").tolerating(1).budget("maxInFlight = 1");
    let mut story = Story::settled(fleet);
    story.push("v2").health("a", Health::Failing(probe_fault())).fail_back("a");
    assert_eq!(story.flying(), "a");
    assert_eq!(story.health("a", Health::Passing).flying(), "b");
}

#[test]
fn after_a_failed_revert_no_healthy_member_of_its_budgets_is_touched() {
    let failed = || {
        let mut story = rolled_back("a b c d", 2);
        arrive(&mut story, "a", Health::Failed(probe_fault())).come_back("b");
        assert_eq!((story.host("a"), story.flying().as_str()), (Failed, ""));
        story
    };
    let story = failed();
    let alert = &story.view().alerts()[0];
    assert_eq!(alert.kind.as_str(), "revert-failed");
    assert!(alert.message.as_str().contains("status 500"), "{}", alert.message);
    assert_eq!(alert.command.as_ref().unwrap().as_str(), "nixfleet host skip a");
    assert!(story.why("c").reason.as_str().contains("a, down after a failed revert"));

    assert_eq!(failed().health("c", Health::Failed(probe_fault())).flying(), "c");
    assert_eq!(failed().health("a", Health::Failing(probe_fault())).flying(), "");
    assert_eq!(failed().health("a", Health::Passing).flying(), "c d");
    assert_eq!(failed().run("skip a").health("a", Health::Failed(probe_fault())).flying(), "c d");
}

#[test]
fn a_fix_reaches_the_host_whose_revert_failed_before_any_healthy_one() {
    let mut story = rolled_back("a b c", 1);
    arrive(&mut story, "a", Health::Failed(probe_fault())).fleet =
        Fleet::of("a b c").budget("maxInFlight = 2");
    assert_eq!(story.push("v3").flying(), "a");
    assert_eq!(story.converge("a").flying(), "b c");
}

#[test]
fn a_refused_revert_holds_no_other_host_back_and_can_be_ordered_again() {
    let mut story = rolled_back("a b", 1);
    story.health("a", Health::Unknown).stage("a", Stage::Refused("no".into())).come_back("b");
    assert_eq!(story.why("a").command.unwrap().as_str(), "nixfleet rollout rollback stable@v2");
    assert_eq!(story.run("rollback stable").come_back("a").alerts(), "");
    assert!(story.refused("rollback stable").contains("already rolled back"));
}

#[test]
fn a_revert_that_an_outage_kept_from_confirming_is_ordered_again() {
    let mut story = rolled_back("a b", 1);
    let first = story.intent("a").order.unwrap().id();
    story.tick(vec![Fact::Outage { since: story.now, grace_seconds: 10 }]);
    let stage = Stage::RevertFailed { fault: None, detail: "it returned".into() };
    story.report("a", |report| {
        report.work = Some(Work { unconfirmed: true, ..Work::new(first, stage) });
        report.health = Health::Unknown;
    });
    assert_eq!(story.flying(), "");
    assert!(first.is_before(story.health("a", Health::Passing).intent("a").order.unwrap().id()));
    assert_eq!(story.flying(), "a");
}

#[test]
fn a_failed_host_whose_probes_pass_again_goes_back_within_the_budget() {
    let mut story = Story::settled(Fleet::of("a | b").tolerating(1).budget("maxInFlight = 1"));
    story.push("v2").fail("a").health("a", Health::Passing).soak("b", 600).run("rollback stable");
    assert_eq!(story.flying(), "b");
    assert_eq!(story.come_back("b").flying(), "a");
}

#[test]
fn a_host_that_loses_its_state_in_flight_goes_on_before_any_other() {
    let mut story = Story::begun(Fleet::of("a b").budget("maxInFlight = 1"));
    story.stage("a", Stage::Declined(Decline::Busy("lock".into()))).soak("b", 0).wait(60);
    assert_eq!(story.report("b", |report| report.work = None).flying(), "b");
}
