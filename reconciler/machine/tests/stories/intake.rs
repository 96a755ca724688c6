//! Which reports, commands and enrolments become facts.

use nixfleet_proto::{
    Version,
    access::{Application, Enrolment},
    command::Command,
};
use nixfleet_reconciler_machine::ReceivedReport;

use crate::*;

#[test]
fn idle_ticks_and_heartbeats_write_nothing() {
    let mut story = Story::new("");
    let (entries, ticks) = (story.log.len(), story.ticks);
    story.pass(HOUR);
    assert_eq!((story.log.len(), story.ticks), (entries, ticks + 120));
}

#[test]
fn a_report_counts_once_and_only_from_its_own_host_and_fleet() {
    let mut story = Story::new("");
    let good = story.next_report("a").clone();
    let mut facts = |sender, report: Report, key| {
        // A host's rejections are logged only once in ten minutes.
        story.pass(600).facts(|it| it.store_report(sender, &Signed::new(report, &identity(key))))
    };
    for (sender, report, key) in [
        ("a", good.clone(), "b"),
        ("b", good.clone(), "b"),
        ("z", good.clone(), "a"),
        ("a", Report { fleet: "other".parse().unwrap(), ..good.clone() }, "a"),
        ("a", Report { sequence: u64::MAX, ..good.clone() }, "a"),
    ] {
        assert!(matches!(
            facts(sender, report, key)[..],
            [Fact::Rejected(Rejection::Report { .. })]
        ));
    }
    assert_eq!(facts("a", Report { sequence: 1, ..good.clone() }, "a"), []);
    assert!(matches!(facts("a", good.clone(), "a")[..], [Fact::Report(_)]));
    assert_eq!(facts("a", good, "a"), []);
}

#[test]
fn reports_that_do_not_verify_are_recorded_once_and_change_nothing() {
    let mut story = Story::new("");
    let lie = Report { running: "lie".parse().ok(), ..story.next_report("b").clone() };
    let facts = story.facts(|story| {
        for key in ["a", "b", "ops"].repeat(3) {
            story.store_report("a", &Signed::new(lie.clone(), &identity(key)));
        }
        story
    });
    assert_eq!(facts.iter().filter(|fact| matches!(fact, Fact::Rejected(_))).count(), 1);
    assert_eq!(story.view(|it| it.hosts()[1].closure.clone()), "v0".parse().ok());
}

#[test]
fn a_command_needs_its_role_its_fleet_and_its_time_and_counts_once() {
    let mut story = Story::new("");
    let (hold, now) = (|| Action::Hold(name("a")), story.now);
    let good = story.command(hold(), "ops");
    for (command, key, words) in [
        (good.clone(), "guest", "not signed by its key"),
        (story.command(hold(), "guest"), "guest", "guest lacks the role `operator`"),
        (story.command(hold(), "nobody"), "nobody", "no operator with key"),
        (Command { fleet: "other".parse().unwrap(), ..good.clone() }, "ops", "for fleet other"),
        (Command { expires_at: after(now, -1), ..good.clone() }, "ops", "expired"),
        (Command { expires_at: after(now, 901), ..good.clone() }, "ops", "too far in the future"),
        (good.clone(), "ops", "Command(Signed"),
        (good, "ops", "a second time"),
    ] {
        let facts = story.facts(|it| it.send(&Signed::new(command, &identity(key))));
        assert!(format!("{facts:?}").contains(words), "{words}: {facts:?}");
    }
}

fn use_up_quota(story: &mut Story, host: &str) {
    story.reports.extend(std::iter::repeat_n(ReceivedReport::parse(name(host), b"x"), 600));
    story.give(Input::Stored);
}

#[test]
fn only_the_newest_report_over_the_quota_is_kept_and_it_is_logged_once_there_is_room() {
    let mut story = Story::new("");
    use_up_quota(&mut story, "a");
    assert_eq!(story.facts(|it| it.report("a", |_| {}).report("a", |_| {})), []);
    assert!(matches!(story.facts(|it| it.report("b", |_| {}))[..], [Fact::Report(_)]));
    assert_eq!(story.alerts(), "a report-rate");
    let later = story.facts(|it| it.pass(30));
    assert!(matches!(&later[..], [Fact::Report(report)] if report.sequence == 3), "{later:?}");
}

#[test]
fn a_held_report_that_a_restart_loses_is_asked_for_again() {
    let mut story = Story::new("");
    use_up_quota(&mut story, "a");
    story.report("a", |_| {}).report("b", |_| {}).restart().pass(85);
    assert!(story.intents.is_empty());
    assert_eq!(story.pass(15).intents[&name("a")].last_report, 0);
}

#[test]
fn messages_that_a_failed_tick_reads_again_are_charged_once() {
    let mut story = Story::new("");
    let forged = Signed::new(story.next_report("a").clone(), &identity("b"));
    let received =
        ReceivedReport { sender: name("a"), bytes: Report::MAX_BYTES, report: Ok(forged) };
    story.failing = Some(FailureKind::Full);
    story.reports.push(received.clone());
    story.give(Input::Stored).pass(600).failing = None;
    assert_eq!(story.pass(5).alerts(), "");
    story.reports.extend(std::iter::repeat_n(received, 100));
    assert_eq!(story.give(Input::Stored).alerts(), "a report-rate, a bad-signatures");
}

#[test]
fn the_reports_that_an_order_calls_for_are_free_once_for_each_rollout() {
    let mut story = Story::new("");
    use_up_quota(&mut story, "a");
    let logged = |story: &mut Story| {
        let facts = story.facts(|story| (0..100).fold(story, |it, _| it.report("a", |_| {})));
        facts.iter().filter(|fact| matches!(fact, Fact::Report(_))).count()
    };
    assert_eq!(logged(story.push("v1")), 32);
    // It never accepts, and is dispatched again.
    story.pass(130);
    use_up_quota(&mut story, "a");
    assert_eq!(logged(&mut story), 0);
}

#[test]
fn a_token_enrols_one_key_once() {
    let (mut story, token) = (Story::new(""), identity("token"));
    story.run(Action::Invite {
        host: name("new"),
        token: token.public(),
        expires_at: after(story.now, 60),
    });
    let mut apply = |key: &str| {
        let (key, fleet) = (identity(key), Default::default());
        let application = Application {
            version: Version,
            fleet,
            host: name("new"),
            key: key.public(),
            token: token.public(),
        };
        let enrolment =
            Signed::new(Enrolment { application: Signed::new(application, &key) }, &token);
        story.facts(|it| it.give(Input::Enrolment(name("new"), enrolment)).pass(30))
    };
    assert!(matches!(apply("first")[..], [Fact::Enrolment(_)]));
    assert_eq!(apply("first"), []);
    assert!(matches!(apply("second")[..], [Fact::Rejected(Rejection::Enrolment { .. })]));
    assert_eq!(story.logins.applicants[&name("new")], identity("first").public());
}
