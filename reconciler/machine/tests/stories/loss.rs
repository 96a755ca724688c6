//! A log that has lost its end gives no order until an operator accepts that.

use nixfleet_proto::intent::{Epoch, Position};

use crate::*;

impl Story {
    fn loss(&self) -> Option<nixfleet_proto::view::AlertView> {
        self.view(|it| it.alerts()).into_iter().find(|it| it.kind.as_str() == "log-lost")
    }

    /// The entries after `length` are gone when the reconciler starts again.
    fn cut_log(&mut self, length: usize) -> &mut Self {
        self.log.truncate(length);
        self.skip(600).restart()
    }

    fn dispatches(&mut self, closure: &str) -> bool {
        self.push(closure).pass(10).view(|it| it.hosts().iter().any(|it| it.state.is_in_flight()))
    }

    /// The host says that it has seen an intent which was issued now.
    fn claim(&mut self, host: &str, epoch: Epoch) -> &mut Self {
        let mut heartbeat = self.heartbeat(host);
        heartbeat.intent = Some(Position { epoch, sequence: self.now.as_microsecond() as u64 });
        self.give(Input::Heartbeats(self.now, vec![(name(host), heartbeat)]))
    }
}

#[test]
fn a_cut_that_takes_only_a_hold_is_found_and_named_and_stops_every_order() {
    let mut story = Story::new("");
    let length = story.log.len();
    story.run(Action::Hold(name("a"))).cut_log(length).pass(10);
    let loss = story.loss().unwrap();
    assert!(loss.message.as_str().contains("`host hold a`"), "{}", loss.message);
    assert!(!story.dispatches("v1"));
    assert_eq!(story.view(|it| it.why(&name("b")).unwrap().code.to_string()), "log-lost");

    story.restart().pass(10).run(Action::AcceptLoss(loss.since));
    ["a", "b", "c"].iter().for_each(|host| _ = story.report(host, |_| {}));
    assert!(story.view(|it| it.hosts()[1].state.is_in_flight()));
    assert!(story.restart().pass(10).loss().is_none());
}

#[test]
fn an_acceptance_that_is_read_again_does_not_accept_the_next_loss() {
    let mut story = Story::new("");
    let length = story.log.len();
    story.run(Action::Hold(name("a"))).cut_log(length).pass(10);
    let (length, first) = (story.log.len(), story.loss().unwrap().since);
    story.run(Action::AcceptLoss(first)).log.truncate(length);
    assert!(story.skip(1).restart().pass(10).loss().unwrap().since > first);
}

#[test]
fn when_all_files_are_put_back_a_host_tells_before_any_order_is_given() {
    let waves =
        "rolloutPolicies.main.waves = [{ selector.hosts = ['a'] }, { selector.all = true }]";
    let mut story = Story::new(waves);
    story.run(Action::Hold(name("a"))).run(Action::Hold(name("b"))).run(Action::Hold(name("c")));
    let (length, end) = (story.push("v1").log.len(), story.end);
    story.run(Action::Unhold(name("a"))).end = end;
    // The old log reads this command again, and would dispatch at once.
    story.log.truncate(length);
    let facts = story.facts(|it| it.skip(1).restart());
    assert_eq!(facts, []);
    assert!(story.pass(1).loss().unwrap().message.as_str().contains("a has seen orders"));
    assert!(story.view(|it| it.hosts().iter().all(|it| !it.state.is_in_flight())));
}

#[test]
fn hosts_tell_a_new_log_that_there_was_an_earlier_one() {
    let mut story = Story::new("");
    story.push("v1").end = None;
    story.reports.clear();
    assert!(!story.cut_log(0).dispatches("v2"));
    assert!(story.loss().unwrap().message.as_str().contains("from another fleet"));
}

#[test]
fn an_outage_after_a_start_does_not_use_up_the_wait_for_the_hosts() {
    let mut story = Story::new("");
    let now = story.restart().now;
    story.give(Input::Deaf(now, failure(FailureKind::Conflict))).skip(60).silent.insert("c");
    let now = story.now;
    story.give(Input::Listening(now)).push("v1").pass(1);
    let is_ordered = |it: &Story| it.view(|it| it.hosts()[0].state.is_in_flight());
    assert!(!is_ordered(&story));
    assert!(is_ordered(story.pass(10)));
}

#[test]
fn a_host_cannot_invent_a_loss_while_the_reconciler_runs() {
    let mut story = Story::new("");
    let epoch = story.pass(24 * HOUR).state().epoch();
    for epoch in [epoch, Epoch(1), Epoch(story.now.as_millisecond())] {
        assert_eq!(story.facts(|it| it.claim("a", epoch).pass(30)), []);
    }
}

#[test]
fn a_host_is_believed_only_once_after_a_start() {
    let mut story = Story::new("");
    let epoch = story.state().epoch();
    let since = story.restart().claim("a", epoch).loss().unwrap().since;
    let epoch = story.run(Action::AcceptLoss(since)).pass(1).state().epoch();
    assert!(story.claim("a", epoch).pass(30).loss().is_none());
}
