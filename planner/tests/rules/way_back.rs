//! Where a host goes back to.

use nixfleet_proto::intent::Order;

use crate::*;

#[test]
fn a_host_goes_back_to_a_cancelled_release_on_which_it_converged() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.fleet = Fleet::of("a | b").set("1", "approval = true");
    story.push("v2").converge("a").run("cancel stable").push("hotfix").converge("a");
    assert_eq!(story.run("rollback stable").revert_to("a").unwrap(), "v2");
}

#[test]
fn a_host_does_not_go_back_to_a_release_that_halted_on_failures_elsewhere() {
    for is_cancelled in [false, true] {
        let mut story = Story::settled(Fleet::of("a | b"));
        story.push("v2").converge("a").fail("b");
        if is_cancelled {
            story.run("cancel stable");
        }
        let Some(Order::Activate(order)) = story.push("v3").intent("a").order else { panic!() };
        assert_eq!([order.way_back, order.last_good], ["v1"; 2].map(|it| it.parse().ok()));
        story.converge("a").run("rollback stable").come_back("b");
        assert_eq!(story.revert_to("a").unwrap(), "v1");
    }
}

#[test]
fn a_release_that_halted_and_then_succeeded_is_a_rollback_target() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.push("v2").converge("a").fail("b").run("resume stable").finish().push("v3");
    assert_eq!(story.soak("a", 60).run("rollback stable").revert_to("a").unwrap(), "v2");
}

#[test]
fn a_release_that_only_a_refusal_halted_is_a_rollback_target() {
    let mut story = Story::settled(Fleet::of("a | b"));
    story.push("v2").converge("a").stage("b", Stage::Refused("unknown key".into())).push("v3");
    assert_eq!(story.soak("a", 60).run("rollback stable").revert_to("a").unwrap(), "v2");
}

#[test]
fn a_host_does_not_go_back_to_a_release_that_was_rolled_back_without_it() {
    let mut story = Story::settled(Fleet::of("a b"));
    story.push("v2").finish().offline("a").run("rollback stable").come_back("b");
    story.push("v3").online("a").converge("a").run("rollback stable");
    assert_eq!(story.revert_to("a").unwrap(), "v1");
}
