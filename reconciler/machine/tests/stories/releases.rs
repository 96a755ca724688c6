//! When a release comes into force.

use nixfleet_reconciler_machine::Origin;

use crate::*;

#[test]
fn a_publisher_is_answered_once_the_log_holds_the_release() {
    let mut story = Story::new("");
    story.failing = Some(FailureKind::Other);
    story.offer(story.sign("v1", story.now), Origin::Publisher("ci"));
    assert!(story.pass(20).published.is_empty());
    story.failing = None;
    assert!(matches!(&story.pass(5).published[..], [("ci", answer)] if answer.done));
}

#[test]
fn a_source_that_keeps_serving_a_refused_release_adds_one_fact() {
    let mut story = Story::new("");
    let early = story.sign("v1", after(story.now, HOUR));
    let facts = story.facts(|story| {
        (0..10).fold(story, |story, _| story.offer(early.clone(), Origin::Source).pass(60))
    });
    assert!(matches!(facts[..], [Fact::Source(Some(_))]), "{facts:?}");
}

/// The bus's files may be an old copy, and only the hosts can tell.
#[test]
fn after_a_start_a_release_waits_until_the_hosts_are_heard_but_not_for_long() {
    for (silent, seconds) in [(None, 1), (Some("a"), 8)] {
        let mut story = Story::new("");
        story.silent.extend(silent);
        let release = story.sign("v1", story.now);
        story.restart().offer(release, Origin::Source);
        assert_eq!(story.pass(seconds - 1).view(|it| it.rollouts().len()), 1);
        assert_eq!(story.pass(1).view(|it| it.rollouts().len()), 2);
    }
}
