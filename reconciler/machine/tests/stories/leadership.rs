//! Standing by, and taking over.

use std::time::Duration;

use nixfleet_proto::log::Entry;
use nixfleet_reconciler_machine::{Election, Origin, Term};

use crate::{story::digest, *};

/// The term that an election reaches when only its own beacons come back.
fn next_term(led_last: bool) -> Option<Term> {
    let (mut election, now) = (Election::new(0, led_last, Duration::ZERO), Duration::from_secs(9));
    for _ in 0..10 {
        election.hear(election.beacon(true, now), true, now);
    }
    election.term(now)
}

fn is_own_takeover(fact: &Fact) -> bool {
    *fact == Fact::Takeover { reconciler: "this one".into() }
}

#[test]
fn a_standby_writes_nothing_and_its_first_entry_as_the_leader_is_its_takeover() {
    let mut story = Story::new("");
    story.term = None;
    assert_eq!(story.facts(|it| it.report("a", |_| {}).pass(60)), []);
    story.term = next_term(false);
    let facts = story.facts(|it| it.give(Input::Wake));
    assert!(matches!(&facts[..], [first, Fact::Report(_)] if is_own_takeover(first)), "{facts:?}");
}

#[test]
fn a_leader_that_thaws_takes_over_only_from_a_rival_that_the_log_shows() {
    for has_rival in [false, true] {
        let mut story = Story::new("");
        let last = story.log.last().unwrap().clone();
        story.log.extend(has_rival.then(|| Entry {
            sequence: last.sequence + 1,
            previous: Some(digest(&last)),
            facts: vec![Fact::Takeover { reconciler: "rival".into() }],
            decisions: Vec::new(),
            ..last
        }));
        story.term = next_term(true);
        assert_eq!(story.facts(|it| it.give(Input::Wake)).iter().any(is_own_takeover), has_rival);
    }
}

#[test]
fn a_publisher_is_sent_on_when_another_reconciler_takes_over() {
    let mut story = Story::new("");
    story.failing = Some(FailureKind::Conflict);
    story.offer(story.sign("v1", story.now), Origin::Publisher("ci"));
    assert!(story.published.is_empty() && story.machine.health().outage.is_none());
    story.term = None;
    let (_, answer) = story.give(Input::Wake).published.pop().unwrap();
    assert!(!answer.done && answer.message.as_str().contains("publish again"));
    (story.term, story.failing) = (next_term(false), None);
    assert_eq!(story.pass(60).view(|it| it.rollouts().len()), 1);
}
