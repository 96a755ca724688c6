//! Which reports, commands and silences become facts.

use nixfleet_planner::{Admission, Listener};
use nixfleet_proto::{
    Signed,
    command::Command,
    log::{Fact, Presence, Rejection},
    report::{Heartbeat, Report},
    time::{Timestamp, after},
};

use crate::{fleet::identity, story::name, *};

fn heartbeat(at: Timestamp) -> Heartbeat {
    serde_json::from_value(serde_json::json!({ "version": 1, "at": at, "lastReport": 0 })).unwrap()
}

fn listen(listener: &mut Listener, story: &mut Story) -> Vec<Fact> {
    let facts = listener.facts(&story.state, story.now);
    story.tick(facts.clone());
    assert_eq!(listener.facts(&story.state, story.now), []);
    facts
}

#[test]
fn a_report_counts_once_and_only_from_its_own_host_and_fleet() {
    let mut story = Story::begun(Fleet::of("a b"));
    let good = story.next_report("a").clone();
    let mut admission = Admission::new(&story.state, story.now);
    let mut admit = |sender, report: Report, key| {
        admission.report(&name(sender), &Signed::new(report, &identity(key)))
    };
    assert!(admit("a", good.clone(), "b").is_err());
    assert!(admit("b", good.clone(), "b").is_err());
    assert!(admit("z", good.clone(), "a").is_err());
    assert!(admit("a", Report { fleet: "other".parse().unwrap(), ..good.clone() }, "a").is_err());
    assert!(admit("a", Report { sequence: u64::MAX, ..good.clone() }, "a").is_err());
    assert_eq!(admit("a", Report { sequence: 1, ..good.clone() }, "a"), Ok(false));
    assert_eq!(admit("a", good.clone(), "a"), Ok(true));
    assert_eq!(admit("a", good, "a"), Ok(false));
}

#[test]
fn a_command_needs_its_role_its_fleet_and_its_time_and_counts_once() {
    let mut story = Story::begun(Fleet::of("a"));
    let good = story.command("pause stable", "ops");
    let refusal =
        |story: &Story, command: Command, key| match Admission::new(&story.state, story.now)
            .command(&Signed::new(command, &identity(key)))
        {
            Err(Rejection::Command { reason, .. }) => reason.to_string(),
            other => format!("{other:?}"),
        };
    for (command, key, reason) in [
        (good.clone(), "guest", "not signed by its key"),
        (story.command("pause stable", "guest"), "guest", "guest lacks the role `operator`"),
        (story.command("pause stable", "nobody"), "nobody", "no operator with key"),
        (Command { fleet: "other".parse().unwrap(), ..good.clone() }, "ops", "for fleet other"),
        (Command { expires_at: after(story.now, -1), ..good.clone() }, "ops", "expired"),
        (
            Command { expires_at: after(story.now, 901), ..good.clone() },
            "ops",
            "too far in the future",
        ),
        (good.clone(), "ops", "Ok(())"),
    ] {
        assert!(refusal(&story, command, key).contains(reason), "{reason}");
    }
    story.send("pause stable");
    assert!(refusal(&story, good, "ops").contains("a second time"));
}

#[test]
fn a_host_is_offline_only_after_a_silence_that_someone_listened_to() {
    let (mut story, mut listener) = (Story::settled(Fleet::of("a")), Listener::new(90));
    listener.connected(story.wait(3600).now);
    assert_eq!(listen(&mut listener, &mut story), []);
    listener.heartbeat(&name("a"), &heartbeat(story.wait(80).now), story.now);
    assert_eq!(listener.deadline(&story.state), Some(after(story.now, 90)));

    listener.disconnected(story.wait(80).now);
    assert_eq!(listen(&mut listener, story.wait(600)), []);
    listener.connected(story.now);
    assert_eq!(listen(&mut listener, story.wait(89)), []);
    let offline = Fact::Presence { host: name("a"), presence: Presence::Offline };
    assert_eq!(listen(&mut listener, story.wait(1)), [offline]);

    // A new connection does not bring an old heartbeat back to life.
    listener.disconnected(story.now);
    listener.connected(story.wait(5).now);
    assert_eq!(listen(&mut listener, &mut story), []);
    listener.heartbeat(&name("a"), &heartbeat(story.now), story.now);
    assert!(listener.has_news(&story.state, &name("a")));
    assert_eq!(listen(&mut listener, &mut story).len(), 1);
}

#[test]
fn a_clock_is_skewed_beyond_a_minute() {
    let (mut story, mut listener) = (Story::settled(Fleet::of("a")), Listener::new(90));
    listener.connected(story.now);
    for (ahead, alerts) in [(60, ""), (61, "clock-skew"), (-61, "clock-skew"), (-60, "")] {
        listener.heartbeat(&name("a"), &heartbeat(after(story.now, ahead)), story.now);
        listen(&mut listener, &mut story);
        assert_eq!(story.alerts(), alerts);
    }
}

#[test]
fn a_restart_past_a_deadline_gives_the_host_time_to_report() {
    let (mut story, mut listener) = (Story::begun(Fleet::of("a")), Listener::new(90));
    story.stage("a", Stage::Switching).now = after(story.now, 5000);
    listener.connected(story.now);
    assert!(matches!(
        listen(&mut listener, &mut story)[..],
        [Fact::Outage { grace_seconds: 90, .. }]
    ));
    assert_eq!(story.wait(60).converge("a").rollout("stable"), R::Terminal);
}

#[test]
fn a_clock_that_ran_ahead_once_does_not_pin_the_fleet_to_the_future() {
    let (mut story, mut listener) = (Story::begun(Fleet::of("a | b")), Listener::new(90));
    let real = story.soak("a", 60).now;
    story.now = after(real, 400 * 86400);
    listener.connected(story.now);
    listen(&mut listener, story.offline("b"));
    assert_eq!(story.state.clock(after(story.now, -30)), story.now);
    story.now = story.state.clock(real);
    assert_eq!(story.now, real);

    listener.heartbeat(&name("b"), &heartbeat(real), real);
    listen(&mut listener, &mut story);
    assert_eq!(story.converge("a").flying(), "b");
    assert_eq!(story.wait(180).flying(), "");
}

#[test]
fn a_heartbeat_that_lags_behind_the_log_asks_for_the_intent_again() {
    let story = Story::begun(Fleet::of("a"));
    let intent = Some(story.intent("a").position);
    let lags = |intent, last_report| {
        story
            .state
            .intent_lags(&name("a"), &Heartbeat { intent, last_report, ..heartbeat(story.now) })
    };
    assert_eq!([lags(intent, 1), lags(None, 1), lags(intent, 0)], [false, true, true]);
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
