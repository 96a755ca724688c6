//! What the state makes of clocks and heartbeats.

use nixfleet_proto::{
    report::Heartbeat,
    time::{Timestamp, after},
};

use crate::{story::name, *};

fn heartbeat(at: Timestamp) -> Heartbeat {
    serde_json::from_value(serde_json::json!({ "version": 1, "at": at, "lastReport": 0 })).unwrap()
}

#[test]
fn a_clock_that_ran_ahead_once_does_not_pin_the_fleet_to_the_future() {
    let mut story = Story::begun(Fleet::of("a | b"));
    let real = story.soak("a", 60).now;
    story.now = after(real, 400 * 86400);
    story
        .tick(vec![nixfleet_proto::log::Fact::Outage { since: real, grace_seconds: 90 }])
        .offline("b");
    assert_eq!(story.state.clock(after(story.now, -30)), story.now);
    story.now = story.state.clock(real);
    assert_eq!(story.now, real);

    assert_eq!(story.online("b").converge("a").flying(), "b");
    assert_eq!(story.wait(180).flying(), "");
}

#[test]
fn a_host_whose_key_left_the_fleet_and_came_back_is_asked_for_a_report() {
    let mut story = Story::settled(Fleet::of("a b"));
    story.fleet.keyless.push("b".into());
    story.push("v2").fleet.keyless.clear();
    story.push("v3");
    let intent = story.intent("b");
    let beat = Heartbeat { intent: Some(intent.position), last_report: 3, ..heartbeat(story.now) };
    assert!(story.state.intent_lags(&name("b"), &beat) && intent.last_report == 0);
}
