//! When a host counts as offline.

use crate::*;

fn offline(host: &str) -> Fact {
    Fact::Presence { host: name(host), presence: Presence::Offline }
}

#[test]
fn a_host_is_offline_only_after_a_silence_that_someone_listened_to() {
    let mut story = Story::new("");
    story.silent.insert("a");
    story.pass(80);
    story.give(Input::Deaf(story.now, failure(FailureKind::Other)));
    let ticks = story.ticks;
    assert_eq!(story.skip(600).give(Input::Stored).ticks, ticks);

    story.give(Input::Listening(story.now));
    assert_eq!(story.facts(|it| it.pass(89)), []);
    assert_eq!(story.facts(|it| it.pass(1)), [offline("a")]);

    // A new connection does not bring an old heartbeat back to life.
    story.give(Input::Deaf(story.now, failure(FailureKind::Other)));
    assert_eq!(story.facts(|it| it.give(Input::Listening(it.now)).pass(5)), []);
    story.silent.clear();
    assert_eq!(story.facts(|it| it.pass(5)).len(), 1);
}

#[test]
fn a_reconciler_that_was_paused_does_not_tick_until_it_hears_again() {
    let mut story = Story::new("");
    let ticks = story.ticks;
    assert_eq!(story.skip(600).give(Input::Wake).ticks, ticks);
    assert_eq!(story.pass(1).ticks, ticks + 1);
}

#[test]
fn a_clock_is_skewed_beyond_a_minute() {
    let mut story = Story::new("");
    for (ahead, is_skewed) in [(60, false), (61, true), (-61, true), (-60, false)] {
        story.clocks_ahead = ahead;
        assert_eq!(story.pass(5).alerts().contains("a clock-skew"), is_skewed);
    }
}

#[test]
fn a_restart_past_a_deadline_gives_the_hosts_time_to_report() {
    let mut story = Story::new("");
    story.push("v1");
    let facts = story.facts(|it| it.skip(5000).restart());
    assert!(matches!(facts[..], [Fact::Outage { grace_seconds: 90, .. }]), "{facts:?}");
    assert!(story.pass(60).view(|it| it.hosts()[0].state.is_in_flight()));
}

#[test]
fn silence_does_not_count_while_reports_cannot_be_stored() {
    let mut story = Story::new("");
    story.failing = Some(FailureKind::Full);
    story.silent.insert("a");
    story.report("b", |_| {}).pass(600);
    assert_eq!(
        story.machine.health().outage.unwrap().alert(story.now).unwrap().kind.as_str(),
        "disk-full"
    );
    story.failing = None;
    assert!(!story.facts(|it| it.pass(60)).contains(&offline("a")));
    assert!(story.machine.health().outage.is_none());
    assert!(story.facts(|it| it.pass(60)).contains(&offline("a")));
}

#[test]
fn while_the_bus_takes_no_connections_no_host_is_dispatched_or_blamed() {
    let mut story = Story::new("");
    story.run(Action::Hold(name("b"))).push("v1").silent.insert("a");
    story.give(Input::BusLimit(Some("it is out of files".into()))).run(Action::Unhold(name("b")));
    assert_eq!(story.facts(|it| it.pass(HOUR)).into_iter().find(|it| *it == offline("a")), None);
    let why = |story: &Story, host| story.view(|it| it.why(&name(host)).unwrap().code.to_string());
    assert_eq!([why(&story, "a"), why(&story, "b")], ["in-flight", "bus-limit"]);
    story.give(Input::BusLimit(None)).pass(60);
    assert_eq!([why(&story, "a"), why(&story, "b")], ["in-flight", "in-flight"]);
}
