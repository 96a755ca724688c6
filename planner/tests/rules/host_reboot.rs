//! `nixfleet host reboot`.

use nixfleet_proto::{
    command::Action,
    runs::{Ending, RebootTerms, Request, Roster, RunId, Wish, view::RunState},
};

use crate::{tasks::OK, *};

const SUNDAYS: &str =
    "windows = [{ days = ['sun'], start = '02:00', end = '02:01', timezone = 'UTC' }]";

fn reboot_with(story: &mut Story, pending: bool, limit: u32) -> RunId {
    let target = "all".parse().unwrap();
    let hosts = story.runs().preview_reboot(&target, pending).unwrap().hosts;
    let hosts = Roster::new(hosts.into_iter().map(|host| host.name).collect()).set();
    let terms = RebootTerms { pending, timeout_seconds: 900 };
    let request = Request::reboot(target, hosts, terms, limit.try_into().ok(), 7 * 86400);
    let (id, answer) = story.order(Action::Run(Box::new(request)));
    assert!(answer.done, "{}", answer.message);
    id
}

fn reboot(story: &mut Story) -> RunId {
    reboot_with(story, false, 0)
}

fn skips(story: &Story, run: RunId) -> Vec<String> {
    story.detail(run).skipped.iter().map(|it| format!("{}: {}", it.name, it.reason)).collect()
}

#[test]
fn the_first_host_reboots_alone_and_the_rest_as_their_budget_allows() {
    let mut story = Story::with_workers(Fleet::of("a b c d").budget("maxInFlight = 2"), 1);
    let run = reboot(&mut story);
    assert_eq!(story.grid(run), "a:assigned b:waiting c:waiting d:waiting");
    assert_eq!(story.end("a", run, OK).grid(run), "a:ok b:assigned c:assigned d:waiting");
}

#[test]
fn hosts_in_no_budget_reboot_one_at_a_time_unless_the_operator_allows_more() {
    for (limit, grid) in
        [(0, "a:ok b:assigned c:waiting d:waiting"), (2, "a:ok b:assigned c:assigned d:waiting")]
    {
        let mut story = Story::with_workers(Fleet::of("a b c d"), 1);
        let run = reboot_with(&mut story, false, limit);
        assert_eq!(story.end("a", run, OK).grid(run), grid);
    }
}

#[test]
fn a_rebooting_host_may_be_offline_and_keeps_its_slot_from_a_rollout() {
    let mut story = Story::with_workers(Fleet::of("a b").budget("maxInFlight = 1"), 1);
    let run = reboot(&mut story);
    story.tell("a", run, None).offline("a").push("v2").wait(800);
    assert_eq!((story.grid(run), story.flying()), ("a:running b:waiting".into(), String::new()));
    assert_eq!(story.why("a").reason.to_string(), format!("a is rebooting for run {run}."));
}

#[test]
fn a_host_that_stays_away_stops_the_rest_and_raises_an_alert_until_it_is_back() {
    let mut story = Story::with_workers(Fleet::of("a b").budget("maxInFlight = 1"), 1);
    let run = reboot(&mut story);
    story.tell("a", run, None).offline("a").wait(900);
    assert_eq!((story.grid(run), story.state_of(run)), ("a:lost".into(), RunState::Failed));
    assert_eq!(
        (story.alerts(), story.view().status().budgets[0].used),
        ("reboot-failed".into(), 1)
    );
    assert_eq!(story.why("a").command.unwrap().as_str(), "nixfleet host skip a");
    assert_eq!(
        (story.online("a").end("a", run, OK).alerts(), story.wishes("b")),
        (String::new(), String::new())
    );
}

#[test]
fn a_reboot_that_fails_stops_the_rest_and_shows_its_error() {
    let mut story = Story::with_workers(Fleet::of("a b"), 1);
    let run = reboot(&mut story);
    let detail = story.end("a", run, Ending::Unrunnable("a backup runs".into())).detail(run);
    assert_eq!((detail.summary.state, detail.skipped.len()), (RunState::Failed, 1));
    assert_eq!(detail.hosts[0].reason, Some("a backup runs".into()));
}

#[test]
fn a_host_reboots_after_the_one_that_gates_it_and_not_at_all_if_that_is_skipped() {
    let mut story = Story::with_workers(Fleet::of("a b").edge("b", "a"), 1);
    let run = reboot(&mut story);
    assert_eq!(story.grid(run), "a:waiting b:assigned");
    assert_eq!(story.end("b", run, OK).end("a", run, OK).state_of(run), RunState::Completed);

    let run = reboot(story.offline("b"));
    assert_eq!(skips(&story, run), ["a: gated by b, which was not rebooted", "b: offline"]);
}

#[test]
fn a_host_waits_for_its_window_without_holding_others_and_must_begin_before_it_closes() {
    let mut story = Story::with_workers(Fleet::of("a b"), 1);
    story.fleet = story.fleet.clone().set("a", SUNDAYS);
    story.fleet.closures = ["a", "b"].map(|host| (host.into(), "v1".into())).into();
    let run = reboot(story.push("v2"));
    assert_eq!(story.end("b", run, OK).grid(run), "a:waiting b:ok");
    let reason = story.offline("a").online("a").detail(run).summary.reason;
    assert!(reason.as_str().contains("a: waiting for a window at 2026-03-29T02:00"), "{reason}");
    let tasks = story.wait(14 * 3600).intent("a").tasks;
    let Wish::Start(start) = &tasks.assignments[0].wish else { panic!("it is not to start") };
    assert_eq!(start.start_by.to_string(), "2026-03-29T02:01:00Z");
}

#[test]
fn pending_means_hosts_with_a_staged_closure_or_an_unbooted_kernel() {
    let mut story = Story::with_workers(Fleet::of("a b c d"), 1);
    story.push("v2").defer("a").converge("b c d");
    for host in ["b", "c"] {
        story.report(host, |report| report.reboot_pending = Some("kernel".into()));
    }
    let run = reboot_with(&mut story, true, 0);
    assert_eq!(story.grid(run), "a:assigned b:waiting c:waiting");
    story.report("b", |report| report.reboot_pending = None).end("a", run, OK);
    assert_eq!(story.grid(run), "a:ok c:assigned");
}

#[test]
fn no_host_is_rebooted_into_a_release_that_has_stopped_or_by_an_agent_that_cannot() {
    let mut story = Story::with_workers(Fleet::of("a b c d"), 1);
    story.push("v2").defer("a").fail("b").converge("c d").report("c", |report| report.agent = None);
    let run = reboot(&mut story);
    let expected = [
        "a: it would boot into stable@v2, which has stopped",
        "c: its agent is too old for `host reboot`",
    ];
    assert_eq!(skips(&story, run), expected);
}
