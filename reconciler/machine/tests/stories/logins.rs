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
fn a_flood_that_makes_the_reconciler_deaf_is_still_cut_off() {
    let mut story = Story::new("");
    let deaf = Input::Deaf(story.now, failure(FailureKind::Conflict));
    assert!(!story.give(deaf).skip(30).flood("a").lets_in("a"));
}

#[test]
fn a_cleared_host_is_not_banned_again_for_the_rest_of_its_flood() {
    let mut story = Story::new("");
    assert!(story.flood("a").run(Action::Clear(name("a"))).flood("a").lets_in("a"));
    assert!(!story.pass(30).flood("a").lets_in("a"));
}

#[test]
fn a_standby_lifts_its_own_ban_when_the_log_clears_the_host() {
    let mut story = Story::new("");
    let cleared = story.flood("a").run(Action::Clear(name("a"))).log.pop().unwrap();
    story.term = None;
    assert!(!story.restart().flood("a").lets_in("a"));
    story.log.push(cleared);
    assert!(story.give(Input::Stored).lets_in("a"));
}

#[test]
fn logins_that_were_overwritten_are_set_again() {
    let mut story = Story::new("");
    story.run(Action::Revoke(name("a"))).logins = Default::default();
    assert!(!story.pass(60).lets_in("b"));
    assert!(story.give(Input::LoginsOverwritten).lets_in("b") && !story.lets_in("a"));
}

#[test]
fn logins_that_fail_are_an_alert_and_are_tried_again_until_they_work() {
    let mut story = Story::new("");
    story.reloads = Some(Some("no route"));
    story.run(Action::Revoke(name("a"))).pass(60);
    let alert = story.machine.health().warnings(story.now).next().unwrap();
    assert!(alert.message.as_str().contains("no route") && story.lets_in("a"));
    story.reloads = None;
    assert!(!story.pass(15).lets_in("a"));
    assert_eq!(story.machine.health().warnings(story.now).count(), 0);
}

#[test]
fn a_slow_reload_holds_up_no_tick_and_the_newest_logins_follow_it() {
    let mut story = Story::new("");
    story.reloads = Some(None);
    story.run(Action::Revoke(name("a"))).run(Action::Revoke(name("b")));
    let warnings = |story: &mut Story| story.pass(5).machine.health().warnings(story.now).count();
    assert_eq!([warnings(&mut story), warnings(&mut story)], [0, 1]);
    story.reloads = None;
    assert!(!story.give(Input::LoginsApplied).lets_in("b") && story.lets_in("c"));
}
