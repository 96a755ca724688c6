//! The intents on the bus follow the log.

use nixfleet_proto::report::Heartbeat;

use crate::*;

#[test]
fn a_host_whose_heartbeat_lags_behind_the_log_is_sent_its_intent_again() {
    let mut story = Story::new("");
    let current = story.push("v1").heartbeat("a");
    for (heartbeat, is_sent) in [
        (current.clone(), false),
        (Heartbeat { intent: None, ..current.clone() }, true),
        (Heartbeat { last_report: 0, ..current }, true),
    ] {
        story.intents.clear();
        story.give(Input::Heartbeats(story.now, vec![(name("a"), heartbeat)]));
        assert_eq!(story.intents.contains_key(&name("a")), is_sent);
    }
}

/// A leader may die between an entry and its intents.
#[test]
fn a_start_replaces_an_intent_that_is_behind_the_log() {
    let mut story = Story::new("");
    story.push("v1");
    let right = story.intents[&name("a")].position;
    story.intents.get_mut(&name("a")).unwrap().position.sequence = 0;
    assert_eq!(story.restart().intents[&name("a")].position, right);
}

#[test]
fn no_intent_is_stored_for_an_entry_that_is_not() {
    let mut story = Story::new("");
    story.failing = Some(FailureKind::Other);
    assert!(story.push("v1").pass(20).intents.values().all(|intent| intent.order.is_none()));
    story.failing = None;
    assert!(story.pass(5).intents[&name("a")].order.is_some());
}
