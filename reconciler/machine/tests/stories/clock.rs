//! Steps of the reconciler's own clock.

use crate::*;

#[test]
fn a_step_that_the_hosts_contradict_is_named_and_changes_no_decision() {
    for ahead in [2 * HOUR, -2 * HOUR, 400 * 24 * HOUR] {
        let mut story = Story::new("");
        story.push("v1").wall_ahead = ahead;
        assert_eq!(story.facts(|it| it.pass(60)), []);
        let alert = story.machine.health().warnings(story.now).next().unwrap();
        assert!(alert.message.as_str().starts_with("The server's clock has jumped"));
        story.run(Action::Hold(name("a")));
        assert_eq!(story.log.last().unwrap().at, story.now);

        story.wall_ahead = 0;
        assert_eq!(story.facts(|it| it.pass(30)), []);
        assert_eq!(story.machine.health().warnings(story.now).count(), 0);
    }
}

/// The uptime stands still while a machine is suspended.
#[test]
fn a_step_that_the_hosts_share_is_followed_and_blames_no_host() {
    let mut story = Story::new("");
    story.now = after(story.push("v1").now, 2 * HOUR);
    let facts = story.facts(|it| it.pass(30));
    assert!(matches!(facts[..], [Fact::Outage { grace_seconds: 90, .. }]), "{facts:?}");
    assert_eq!((story.machine.now(), story.alerts()), (story.now, String::new()));
}

#[test]
fn a_clock_that_was_ahead_from_the_start_is_named_and_leaves_nothing_behind() {
    let mut story = Story::new("");
    story.wall_ahead = 2 * HOUR;
    let alerts = story.restart().pass(10).report("a", |_| {}).view(|it| it.alerts());
    assert!(alerts[0].message.as_str().contains("check the server's first"), "{alerts:?}");
    story.wall_ahead = 0;
    assert_eq!(story.pass(20).alerts(), "");
    assert!(matches!(story.facts(|it| it.report("a", |_| {}))[..], [Fact::Report(_)]));
    assert!(story.push("v1").view(|it| it.hosts()[0].state.is_in_flight()));
}
