//! Who may log in to the bus.

use nixfleet_proto::access::Sender;

use crate::*;

impl Story {
    fn lets_in(&self, host: &str) -> bool {
        self.logins.hosts.contains_key(&name(host))
    }

    fn flood(&mut self, host: &str) -> &mut Self {
        self.give(Input::Flood(Sender::Host(name(host))))
    }
}

#[test]
fn a_host_that_floods_is_banned_for_ten_minutes() {
    let mut story = Story::new("");
    assert!(!story.flood("a").lets_in("a") && story.lets_in("b"));
    assert_eq!(story.alerts(), "a report-rate");
    assert!(!story.pass(595).lets_in("a"));
    assert!(story.pass(5).lets_in("a"));
}

#[test]
fn a_cleared_host_is_not_banned_again_for_the_rest_of_its_flood() {
    let mut story = Story::new("");
    assert!(story.flood("a").run(Action::Clear(name("a"))).flood("a").lets_in("a"));
    assert!(!story.pass(30).flood("a").lets_in("a"));
}

#[test]
fn logins_that_were_overwritten_are_set_again() {
    let mut story = Story::new("");
    story.run(Action::Revoke(name("a"))).logins = Default::default();
    assert!(!story.pass(60).lets_in("b"));
    assert!(story.give(Input::LoginsOverwritten).pass(30).lets_in("b") && !story.lets_in("a"));
}
