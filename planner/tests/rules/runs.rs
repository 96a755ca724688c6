//! Runs and jobs.

use nixfleet_proto::{
    command::Action,
    intent::Epoch,
    log::Fact,
    runs::{DeclineReason, Ending, Output, Piece, TaskResult, view::RunState as S},
};

use crate::{story::name, tasks::OK, *};

const PARALLEL: &str = "run work all parallel continue";
const JOB: &str = "job work all normal 0";

#[test]
fn a_mutating_run_keeps_to_the_budgets_of_a_fleet_at_rest() {
    let mut story = Story::with_workers(Fleet::of("a b c").budget("maxInFlight = 2"), 1);
    let (work, look) = (story.ask(PARALLEL), story.ask("run look all parallel continue"));
    assert_eq!(story.grid(work), "a:assigned b:assigned c:waiting");
    assert_eq!(story.grid(look), "a:assigned b:assigned c:assigned");
    assert_eq!(story.view().status().budgets[0].used, 2);
    assert_eq!(story.end("b", work, OK).grid(work), "a:assigned b:ok c:assigned");
}

#[test]
fn a_rollback_waits_for_a_task_and_does_not_end_without_its_host() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    story.push("v2").finish();
    let job = story.ask(JOB);
    story.run("rollback stable");
    assert_eq!((story.revert_to("a"), story.rollout("stable")), (None, R::Converging));
    assert_eq!(story.why("a").command.unwrap().as_str(), format!("nixfleet job cancel {job}"));
    assert_eq!(story.end("a", job, OK).revert_to("a").unwrap(), "v1");
}

#[test]
fn a_host_that_waits_for_its_turn_to_go_back_may_take_a_job_meanwhile() {
    let mut story = Story::with_workers(Fleet::of("a | b"), 1);
    story.push("v2").finish().run("rollback stable");
    let job = story.ask(JOB);
    assert_eq!((story.grid(job), story.flying()), ("a:assigned".into(), "b".into()));
    assert_eq!(story.come_back("b").revert_to("a"), None);
    assert_eq!(story.end("a", job, OK).revert_to("a").unwrap(), "v1");
}

#[test]
fn jobs_that_overlap_on_a_host_make_way_for_a_rollout() {
    let mut story = Story::with_workers(Fleet::of("a"), 2);
    let jobs = [(); 3].map(|()| story.ask(JOB));
    assert_eq!(story.push("v2").code("a"), Code::Run);
    assert_eq!(story.end("a", jobs[0], OK).state_of(jobs[2]), S::Queued);
    assert_eq!(story.end("a", jobs[1], OK).flying(), "a");
    assert_eq!(story.state_of(jobs[2]), S::Queued);
    assert_eq!(story.finish().state_of(jobs[2]), S::Assigned);
}

#[test]
fn a_host_that_goes_silent_keeps_its_slot_until_it_reports_or_is_skipped() {
    let mut story = Story::with_workers(Fleet::of("a b c").budget("maxInFlight = 1"), 1);
    let run = story.ask(PARALLEL);
    assert_eq!(story.tell("a", run, None).offline("a").grid(run), "a:lost b:waiting c:waiting");
    assert_eq!(story.online("a").end("a", run, OK).grid(run), "a:ok b:assigned c:waiting");
    story.tell("b", run, None).offline("b").run("skip b");
    assert_eq!(story.grid(run), "a:ok b:lost c:assigned");
    // It is back, and still at it: that counts again.
    story.end("c", run, OK).online("b").report("b", |_| {});
    let job = story.ask(JOB);
    assert_eq!((story.state_of(run), story.state_of(job)), (S::Failed, S::Queued));
}

#[test]
fn a_late_result_corrects_a_lost_job_and_a_retry_stops_the_lost_attempt() {
    let mut story = Story::with_workers(Fleet::of("a b"), 1);
    let once = story.ask(JOB);
    assert_eq!(story.offline("a").state_of(once), S::Lost);
    assert_eq!((story.wishes("a"), story.wishes("b")), ("keep".into(), String::new()));
    assert_eq!(story.online("a").end("a", once, OK).state_of(once), S::Completed);

    let twice = story.ask("job work all normal 1");
    assert_eq!(story.offline("a").grid(twice), "a:lost b:assigned");
    assert_eq!((story.wishes("a"), story.wishes("b")), ("stop".into(), "start".into()));
    assert_eq!(story.end("b", twice, Ending::Exited(1)).state_of(twice), S::Failed);
}

#[test]
fn a_job_goes_to_the_least_loaded_host_and_one_that_is_put_off_costs_no_retry() {
    let mut story = Story::with_workers(Fleet::of("a b"), 2);
    let jobs = [(); 3].map(|()| story.ask(JOB));
    assert_eq!(jobs.map(|job| story.grid(job)), ["a:assigned", "b:assigned", "a:assigned"]);
    story.end("a", jobs[2], Ending::Declined(DeclineReason::Late));
    assert_eq!(story.grid(jobs[2]), "b:assigned");
    let fourth = story.ask(JOB);
    assert_eq!(story.state_of(fourth), S::Queued);
    assert_eq!(story.wait(5).grid(fourth), "a:assigned");
}

#[test]
fn an_agent_that_has_lost_its_state_is_not_given_its_task_again() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    let (job, now) = (story.ask(JOB), story.now);
    assert_eq!(story.worker("a", |worker| worker.born = now).state_of(job), S::Lost);
    assert_eq!(story.wishes("a"), "");
}

#[test]
fn a_deadline_ends_a_run_even_if_its_hosts_never_answer() {
    let mut story = Story::with_workers(Fleet::of("a b c"), 1);
    let run = story.ask("run work all rolling=2 continue");
    let queued = story.ask("job work host:a normal 3");
    assert_eq!(story.wait(600).wishes("a"), "stop");
    assert!(story.detail(queued).summary.timed_out && story.state_of(queued) == S::Failed);
    assert_eq!(story.end("a", run, Ending::Stopped).wait(30).grid(run), "a:timedOut b:lost");
    assert_eq!(story.state_of(run), S::Failed);
}

#[test]
fn held_hosts_are_not_changed_unless_an_operator_names_one() {
    let mut story = Story::with_workers(Fleet::of("a b c"), 1);
    story.run("hold a").report("b", |report| report.held = true);
    let runs = [PARALLEL, "run look all parallel continue", "run work host:a parallel continue"];
    let grids = runs.map(|words| story.ask(words)).map(|run| story.grid(run));
    assert_eq!(grids, ["c:assigned", "a:assigned b:assigned c:assigned", "a:assigned"]);
    let (_, answer) = story.order(story.request("run work host:b parallel continue"));
    assert!(!answer.done && answer.message.as_str().contains("held by its owner"));
}

#[test]
fn a_request_for_other_hosts_than_its_target_now_means_is_refused() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    let request = story.request(PARALLEL);
    story.fleet.channels.get_mut("stable").unwrap()[0].push("b".into());
    let (_, answer) = story.push("v2").finish().order(request);
    assert!(!answer.done && answer.message.as_str().contains("have just changed"));
    assert_eq!((story.log.last().unwrap().decisions.len(), story.wishes("a")), (1, String::new()));
}

#[test]
fn nothing_starts_after_a_restore_as_it_may_have_run() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    let (first, second) = (story.ask(JOB), story.ask("job work all normal 3"));
    let planned = {
        let facts = [Fact::Restored { epoch: Epoch(2), witness: None }];
        nixfleet_planner::plan(&story.state, &facts, &story.releases, story.now).unwrap()
    };
    let said = format!("{:?}", planned.decisions);
    assert!(said.contains(&format!("Close {{ id: {second}, state: Lost }}")), "{said}");
    assert!(
        said.contains(&format!("Stop {{ id: {first}, why: Restored, kills: false }}")),
        "{said}"
    );
}

#[test]
fn the_state_keeps_a_thousand_ended_jobs_and_bounded_output_through_a_snapshot() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    let first = story.ask(JOB);
    let stdout = Piece { offset: 0, text: "x".repeat(60_000).into() };
    let output = Output { stdout, ..Output::default() };
    story.tell("a", first, Some(TaskResult { ending: OK, output }));
    assert_eq!(story.detail(first).hosts[0].stdout.len(), Output::MAX_BYTES);
    story.ask("run work host:a parallel continue");
    story.state.check_snapshot().unwrap();
    for _ in 0..1000 {
        let job = story.ask(JOB);
        story.order(Action::CancelJob(job));
    }
    assert_eq!(story.runs().list(true).len(), 1000);
    assert!(story.runs().detail(first, 0).is_err());
}

#[test]
fn the_result_of_a_task_is_news_only_until_the_log_has_it() {
    let mut story = Story::with_workers(Fleet::of("a"), 1);
    let (job, before) = (story.ask(JOB), story.state.clone());
    let facts = story.end("a", job, OK).log.last().unwrap().facts.clone();
    let [Fact::Report(report)] = &facts[..] else { panic!("{facts:?}") };
    assert_eq!((before.task_news(report).len(), story.state.task_news(report).len()), (1, 0));
}

#[test]
fn a_run_skips_a_host_that_is_not_fit_and_says_why() {
    use nixfleet_proto::{access::Anomaly, log::Presence};
    type Mishap = fn(&mut Story) -> &mut Story;
    fn refile<'a>(story: &'a mut Story, toml: &str) -> &'a mut Story {
        story.fleet = story.fleet.clone().with(toml);
        story.push("v1")
    }
    let mishaps: [(&str, Mishap); 10] = [
        ("revoked", |it| refile(it, "[[revocations]]\nhostname = 'a'")),
        ("suspended", |it| {
            let seen = |anomaly| Fact::Anomaly { host: name("a"), anomaly, detail: "odd".into() };
            it.tick(vec![seen(Anomaly::ReportRate), seen(Anomaly::BadSignatures)])
        }),
        ("not enrolled", |it| {
            it.fleet.keyless.push("a".into());
            it.push("v1")
        }),
        ("offline", |it| it.offline("a")),
        ("offline: its agent was told to stop", |it| it.worker("a", |at| at.draining = true)),
        ("its clock is off", |it| it.presence("a", Presence::Skewed { ahead_seconds: 300 })),
        ("its release is stale; sign it again", |it| it.wait(15 * 86400)),
        ("a static control blocks its release", |it| {
            let mode = "compliance = { frameworks = ['f'], mode = 'enforce' }";
            it.fleet = it.fleet.clone().set("stable", mode);
            refile(
                it,
                "[controls.c]\ntype = 'static'\nframeworks = ['f']\nrequired = true\nfact = 'x'\nequals = true",
            )
        }),
        ("held by its owner", |it| it.report("a", |report| report.held = true)),
        ("held; name it alone as `host:NAME` to change it anyway", |it| it.run("hold a")),
    ];
    for (reason, mishap) in mishaps {
        let mut story =
            Story::with_workers(Fleet::of("a").set("top", "anomalies.suspend = true"), 1);
        let (action, target) = ("work".parse().unwrap(), "all".parse().unwrap());
        let preview = mishap(&mut story).runs().preview(Some(&action), Some(&target)).unwrap();
        assert_eq!(preview.hosts[0].skip.as_ref().map(|it| it.as_str()), Some(reason));
    }
}

#[test]
fn no_task_is_given_before_the_hosts_have_reported_to_a_restored_log() {
    let mut story = Story::with_workers(Fleet::of("a b"), 1);
    story.tick(vec![Fact::Restored { epoch: Epoch(2), witness: None }]);
    let job = story.online("a").report("a", |_| {}).ask(JOB);
    assert_eq!(story.state_of(job), S::Queued);
    assert_eq!(story.offline("b").state_of(job), S::Assigned);
}

#[test]
fn an_action_runs_only_where_its_selector_allows() {
    let mut story = Story::with_workers(Fleet::of("a b"), 1);
    let narrow = "[actions.narrow]\ncommand = ['n']\nselector.hosts = ['a']";
    story.fleet = story.fleet.clone().with(narrow);
    let run = story.push("v1").ask("run narrow all parallel continue");
    assert_eq!((story.grid(run), story.wishes("b")), ("a:assigned".into(), String::new()));
}

#[test]
fn a_run_shares_no_host_with_a_job_or_with_a_task_that_was_given_up() {
    let mut story = Story::with_workers(Fleet::of("a"), 2);
    let job = story.ask(JOB);
    let run = story.ask(PARALLEL);
    assert_eq!(story.grid(run), "a:waiting");
    assert_eq!(story.end("a", job, OK).grid(run), "a:assigned");

    story.tell("a", run, None).offline("a").run("skip a").online("a").report("a", |_| {});
    let job = story.ask(JOB);
    assert_eq!(story.state_of(job), S::Queued);
}

#[test]
fn jobs_that_overlap_on_a_host_make_way_for_another_host_in_its_budget() {
    let mut story = Story::with_workers(Fleet::of("a b").budget("maxInFlight = 1"), 2);
    let first = story.ask("job work host:a normal 0");
    let other = story.ask("job work host:b normal 0");
    let second = story.ask("job work host:a normal 0");
    assert_eq!([other, second].map(|job| story.state_of(job)), [S::Queued; 2]);
    assert_eq!(story.end("a", first, OK).state_of(other), S::Assigned);
}
