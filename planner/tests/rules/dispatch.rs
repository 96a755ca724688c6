//! When a host is dispatched, and what comes of an order that it does not take.

use nixfleet_proto::{intent::Order, log::Presence};

use crate::*;

const NIGHTS: &str =
    "windows = [{ days = ['sun'], start = '02:30', end = '04:00', timezone = 'Europe/Paris' }]";

#[test]
fn a_host_waits_for_each_host_that_gates_it() {
    let mut story = Story::begun(Fleet::of("a b c").edge("b", "a").edge("c", "a"));
    assert_eq!((story.flying().as_str(), story.code("a")), ("b c", Code::Edge));
    assert_eq!(story.converge("b").soak("c", 10).flying(), "c");
    assert_eq!(story.converge("c").flying(), "a");
}

#[test]
fn a_host_that_is_held_skewed_or_not_enrolled_is_not_dispatched() {
    let mut story = Story::settled(Fleet::of("a b c d e"));
    story.run("hold a").report("b", |report| report.held = true);
    story.presence("c", Presence::Skewed { ahead_seconds: -300 }).fleet.keyless.push("d".into());
    assert_eq!(story.push("v2").flying(), "e");
    let codes = ["a", "b", "c", "d"].map(|host| story.code(host));
    assert_eq!(codes, [Code::Held, Code::Held, Code::ClockSkew, Code::NotEnrolled]);
    assert_eq!(
        (story.skipped("stable").as_str(), story.alerts().as_str()),
        ("a b d", "clock-skew")
    );
    story.run("unhold a").report("b", |report| report.held = false).online("c");
    assert_eq!(story.flying(), "a b c e");
}

#[test]
fn a_host_is_dispatched_only_once_it_has_been_heard_and_has_reported() {
    let mut story = Story::new(Fleet::of("a b | c"));
    let release = story.sign("v1", story.now);
    story.serve(release).online("a").report("b", |_| {});
    assert_eq!((story.flying().as_str(), story.skipped("stable").as_str()), ("", ""));
    assert_eq!(story.report("a", |_| {}).online("b").flying(), "a b");
}

#[test]
fn a_window_opens_by_the_local_clock_on_the_night_that_it_springs_forward() {
    // 02:30 does not exist that night in Paris: clocks go from 02:00 to 03:00, at 01:00 UTC.
    let mut story = Story::begun(Fleet::of("a").set("a", NIGHTS));
    assert!(story.why("a").reason.as_str().contains("opens at 2026-03-29T01:00:00Z"));
    assert_eq!((story.wait(13 * 3600 - 2).flying().as_str(), story.alerts().as_str()), ("", ""));
    assert_eq!(story.wait(1).flying(), "a");
    let Some(Order::Activate(order)) = story.intent("a").order else { panic!() };
    assert_eq!(order.reboot_by.unwrap().to_string(), "2026-03-29T02:00:00Z");
    assert_eq!(story.wait(60).alerts(), "");
}

#[test]
fn a_host_already_on_its_target_converges_with_no_dispatch_slot_or_soak() {
    let mut story = Story::settled(Fleet::of("a b").budget("maxInFlight = 1"));
    story.fleet.closures.insert("b".into(), "v1".into());
    story.push("v2");
    assert_eq!((story.flying().as_str(), story.host("b")), ("a", Converged));
}

#[test]
fn a_host_that_runs_its_target_is_probed_first_if_it_never_passed_there() {
    assert_eq!(Story::new(Fleet::of("a")).push("v0").flying(), "a");
    let mut story = Story::settled(Fleet::of("a b"));
    story.fleet.closures = [("a".into(), "v1".into()), ("b".into(), "v1".into())].into();
    assert_eq!(story.health("b", Health::Unknown).push("v2").flying(), "");
    assert_eq!(story.health("b", Health::Passing).host("b"), Converged);
}

#[test]
fn a_host_is_in_one_flight_at_a_time() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.stage("a", Stage::Switching).run("cancel stable").push("v2");
    assert_eq!(story.show("stable@v2").hosts[0].state, Pending);
    assert_eq!(story.offline("b").skipped("stable@v2"), "");
    assert_eq!(story.stage("a", Stage::Converged).show("stable@v2").hosts[0].state, Activating);
}

#[test]
fn a_moved_host_leaves_the_older_rollout_unless_it_is_in_flight() {
    let mut story = Story::begun(Fleet::of("a | b c"));
    story.fleet = Fleet::of("c").channel("edge", "a b");
    story.push("v2");
    assert_eq!(story.show("stable@v1").hosts.len(), 2);
    assert_eq!(
        story.show("edge").hosts.iter().map(|host| host.state).collect::<Vec<_>>(),
        [Pending, Activating]
    );
    story.converge("a");
    assert_eq!((story.show("stable@v1").hosts.len(), story.flying().as_str()), (1, "a b c"));
}

#[test]
fn a_host_that_acted_on_a_newer_proof_is_not_offered_an_older_one() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.soak("a", 600).fleet = Fleet::of("a").channel("edge", "b");
    story.push("v2").converge("b").fleet = Fleet::of("a | b");
    story.push("v3").converge("a");
    assert_eq!((story.flying().as_str(), story.code("b")), ("", Code::Stale));
}

#[test]
fn a_dispatch_that_is_not_accepted_in_time_frees_its_slot() {
    let mut story = Story::begun(Fleet::of("a b").budget("maxInFlight = 1"));
    assert_eq!(story.wait(179).flying(), "a");
    assert_eq!(story.wait(1).flying(), "b");
    assert!(story.intent("a").order.is_none());
    assert_eq!(story.rollout("stable"), R::Active);
}

#[test]
fn a_busy_host_or_a_failed_download_is_retried_with_backoff_and_is_no_failure() {
    for (decline, code) in [
        (Decline::Busy("lock".into()), Code::Busy),
        (Decline::Download("404".into()), Code::Download),
    ] {
        let mut story = Story::begun(Fleet::of("a"));
        for seconds in [5, 10, 20] {
            assert_eq!(story.stage("a", Stage::Declined(decline.clone())).code("a"), code);
            assert_eq!(story.wait(seconds - 1).flying(), "");
            assert_eq!(story.wait(1).flying(), "a");
        }
        assert_eq!(story.stage("a", Stage::Declined(decline)).run("nudge").flying(), "a");
        assert_eq!(story.finish().rollout("stable"), R::Terminal);
    }
}

#[test]
fn a_host_that_refuses_the_proof_is_failed_with_an_alert() {
    let mut story = Story::begun(Fleet::of("a"));
    story.stage("a", Stage::Refused("no pinned key signed it".into()));
    assert_eq!((story.host("a"), story.alerts().as_str()), (Failed, "halted refused"));
    assert!(story.view().host(&story::name("a")).unwrap().quarantined.is_empty());
}

#[test]
fn hosts_that_wait_for_a_slot_and_those_of_the_next_wave_download_ahead() {
    let mut story = Story::begun(Fleet::of("a b | c d | e").budget("maxInFlight = 1"));
    assert_eq!(story.downloading(), "b c d");
    assert_eq!(story.downloaded("c", None).downloaded("d", Some("404")).downloading(), "b");
    assert_eq!(story.converge("a b").downloading(), "e");
}

#[test]
fn no_more_than_max_downloads_hosts_download_at_once() {
    let hosts: Vec<_> = (100..300).map(|number| format!("h{number}")).collect();
    let mut story = Story::begun(Fleet::of(&hosts.join(" ")).policy("maxDownloads = 10"));
    assert_eq!((story.flying(), story.code("h110")), (hosts[..10].join(" "), Code::Download));
    assert_eq!(story.stage("h100", Stage::Accepted).flying(), hosts[..10].join(" "));
    assert_eq!(story.stage("h100", Stage::Switching).flying(), hosts[..11].join(" "));
    assert_eq!(story.downloading(), "");
}

#[test]
fn a_download_ahead_holds_its_turn_until_it_ends_or_its_host_goes() {
    let fleet = Fleet::of("a | b c d e f").policy("maxDownloads = 1");
    let mut story = Story::begun(fleet);
    assert_eq!(story.downloading(), "");
    assert_eq!(story.soak("a", 3000).downloading(), "b");
    assert_eq!(story.downloaded("b", None).downloading(), "c");
    assert_eq!(story.offline("c").downloading(), "c d");
    assert_eq!(story.wait(959).downloading(), "c d");
    assert_eq!(story.wait(1).downloading(), "c d e");
    // A host that has its target, or is fetching it, needs no other download slot.
    assert_eq!(story.converge("a").flying(), "b e");
}

#[test]
fn a_host_that_may_reboot_stays_in_flight_and_soaks_on_the_new_boot() {
    let mut story =
        Story::begun(Fleet::of("a b").budget("maxInFlight = 1").policy("reboot = 'auto'"));
    assert_eq!(story.stage("a", Stage::Rebooting).offline("a").wait(300).flying(), "a");
    assert_eq!(story.online("a").soak("a", 60).host("a"), Soaking);
    assert_eq!(story.converge("a").flying(), "b");
}

#[test]
fn a_reboot_that_missed_its_window_comes_in_the_next_one() {
    for (reboot, flying) in [("auto", "a"), ("manual", "")] {
        let mut story =
            Story::begun(Fleet::of("a").set("a", NIGHTS).policy(&format!("reboot = '{reboot}'")));
        story.wait(13 * 3600).defer("a");
        assert_eq!((story.flying().as_str(), story.code("a")), ("", Code::NeedsReboot));
        assert_eq!(story.wait(7 * 86400 - 1802).flying(), "");
        assert_eq!(story.wait(1).flying(), flying);
    }
}

#[test]
fn drift_is_reported_or_corrected() {
    let drift =
        |story: &mut Story| _ = story.report("a", |report| report.running = "by-hand".parse().ok());
    let mut story = Story::settled(Fleet::of("a"));
    drift(&mut story);
    assert_eq!(
        (story.code("a"), story.alerts().as_str(), story.flying().as_str()),
        (Code::Drifted, "drifted", "")
    );

    let mut story = Story::settled(Fleet::of("a").set("stable", "onDrift = 'correct'"));
    drift(story.run("hold a"));
    assert_eq!(story.flying(), "");
    assert_eq!(story.run("unhold a").flying(), "a");
    assert_eq!(story.finish().code("a"), Code::UpToDate);
}

#[test]
fn a_host_whose_agent_lost_its_state_is_probed_again() {
    let wipe = |report: &mut nixfleet_proto::report::Report| {
        (report.work, report.passed, report.health) = (None, None, Health::Unknown);
    };
    assert_eq!(Story::settled(Fleet::of("a")).report("a", wipe).host("a"), Activating);
    assert_eq!(Story::begun(Fleet::of("a")).soak("a", 60).report("a", wipe).host("a"), Activating);
}

#[test]
fn a_window_that_closes_on_a_waiting_host_is_logged_as_it_does() {
    let mut story = Story::begun(Fleet::of("a b").set("b", NIGHTS).edge("a", "b"));
    assert_eq!(story.soak("a", 86400).wait(13 * 3600).code("b"), Code::Edge);
    assert_eq!(story.wait(3600).code("b"), Code::Window);
}

#[test]
fn a_host_that_is_reinstalled_in_its_soak_is_dispatched_again() {
    let mut story = Story::begun(Fleet::of("a"));
    story.soak("a", 600).fleet.keyless.push("a".into());
    story.push("v2").fleet.keyless.clear();
    story.push("v3").report("a", |report| (report.work, report.running) = (None, None));
    assert_eq!(story.host("a"), Activating);
}

#[test]
fn a_revoked_or_suspended_host_is_skipped() {
    use nixfleet_proto::{access::Anomaly, log::Fact};
    let mut story = Story::settled(Fleet::of("a b c").set("top", "anomalies.suspend = true"));
    let host = || crate::story::name("a");
    let seen = |anomaly| Fact::Anomaly { host: host(), anomaly, detail: "odd".into() };
    story.tick(vec![seen(Anomaly::ReportRate), seen(Anomaly::BadSignatures)]);
    story.fleet = story.fleet.clone().with("[[revocations]]\nhostname = 'b'");
    assert_eq!(
        (story.push("v2").flying().as_str(), story.skipped("stable").as_str()),
        ("c", "a b")
    );
    assert_eq!(story.run("clear a").flying(), "a c");
}

#[test]
fn a_host_that_leaves_the_fleet_gates_no_other() {
    let mut story = Story::settled(Fleet::of("a b").edge("a", "b"));
    assert_eq!(story.run("hold a").push("v2").flying(), "");
    story.fleet = Fleet::of("b");
    assert_eq!(
        (story.push("v3").flying().as_str(), story.rollout("stable@v2")),
        ("b", R::Converging)
    );
}

#[test]
fn a_host_that_has_its_target_needs_no_turn_to_download() {
    let mut story = Story::new(Fleet::of("a b").policy("maxDownloads = 1"));
    story.in_one_tick(|story| {
        story.push("v1").report("b", |report| report.running = "v1".parse().ok());
    });
    assert_eq!(story.flying(), "a b");
}

#[test]
fn each_rollout_has_its_own_target_downloaded_ahead() {
    let mut story = Story::begun(Fleet::of("a | b"));
    assert_eq!(story.downloaded("b", None).fail("a").downloading(), "");
    assert_eq!(story.push("v2").downloading(), "b");
}

#[test]
fn a_host_that_has_its_target_takes_no_turn_to_download() {
    let mut story = Story::begun(Fleet::of("a | b c").policy("maxDownloads = 1"));
    assert_eq!(story.soak("a", 3000).downloading(), "b");
    story.report("b", |report| report.running = "v1".parse().ok());
    assert_eq!(story.downloading(), "b c");
}

#[test]
fn a_download_that_failed_gives_its_turn_to_the_next_host() {
    let mut story = Story::begun(Fleet::of("a | b c").policy("maxDownloads = 1"));
    assert_eq!(story.soak("a", 3000).downloading(), "b");
    assert_eq!(story.downloaded("b", Some("404")).downloading(), "c");
}

#[test]
fn a_host_that_its_gate_failed_stays_skipped_when_the_rollout_goes_on_without_the_gate() {
    let mut story = Story::begun(Fleet::of("a b c").edge("a", "b"));
    story.converge("c").fail("a").run("resume stable --skip-failed");
    assert_eq!((story.rollout("stable"), story.host("b")), (R::Terminal, Pending));
}
