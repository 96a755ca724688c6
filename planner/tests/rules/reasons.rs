//! Ticks, events, and the answers to "why".

use nixfleet_planner::{FoldError, State, apply, plan};
use nixfleet_proto::{intent::Epoch, time::after, view::QueryError};

use crate::*;

fn databases() -> Fleet {
    let fleet =
        Fleet::of("db-00 db-01 web-07").set("0", "soakSeconds = 300").edge("db-01", "web-07");
    let fleet = fleet.set("db-00", "tags = ['db']").set("db-01", "tags = ['db']");
    fleet.budget("selector = { tags = ['db'] }\nmaxInFlight = 1")
}

#[test]
fn why_follows_a_wait_to_its_root() {
    let mut story = Story::begun(databases());
    assert_eq!(
        story.soak("db-00", 300).wait(60).why("web-07").reason.as_str(),
        "web-07 waits for db-01 (edge: schema first), which waits for a slot in budget tags=db \
         (1/1: db-00, soaking, 4m left)."
    );
    assert_eq!(["db-00", "db-01"].map(|host| story.code(host)), [Code::InFlight, Code::Budget]);
}

#[test]
fn why_crosses_queues_channels_and_waves_and_names_the_command() {
    let fleet = Fleet::of("s").channel("edge", "a | b").channel_edge("edge", "stable");
    let mut story = Story::begun(fleet.set("1", "approval = true"));
    let why = story.converge("a").why("s");
    assert_eq!(
        why.reason.as_str(),
        "s waits for stable@v1, which waits for edge@v1 (channel edge), which is at wave 1 and \
         waits to be approved."
    );
    assert_eq!(why.command.unwrap().as_str(), "nixfleet rollout approve edge@v1");
    assert_eq!(story.push("v2").code("a"), Code::Queued);
}

#[test]
fn why_shortens_a_long_chain_of_edges_to_its_ends() {
    let hosts: Vec<_> = (10..40).map(|number| format!("h{number}")).collect();
    let fleet = hosts
        .windows(2)
        .fold(Fleet::of(&hosts.join(" ")), |fleet, pair| fleet.edge(&pair[0], &pair[1]));
    let reason = Story::begun(fleet).why("h39").reason.to_string();
    assert!(
        reason.contains("h36 (edge: schema first), and so on to h12, which waits for h11"),
        "{reason}"
    );
    assert!(reason.contains("h10 (edge: schema first), which is dispatched"), "{reason}");
}

#[test]
fn an_unknown_name_gets_a_suggestion_and_a_prefix_must_be_unique() {
    let mut story = Story::settled(databases());
    let unknown = story.view().why(&story::name("web-7")).unwrap_err();
    assert!(unknown.to_string().contains("did you mean web-07?"));
    story.push("v12").finish().push("w1");
    let resolve = |text| story.view().resolve(text).map(|found| found.id.to_string());
    assert_eq!(
        [resolve("stable@v1"), resolve("stable@w"), resolve("stable")].map(Result::unwrap),
        ["stable@v1", "stable@w1", "stable@w1"]
    );
    assert!(matches!(resolve("stable@v"), Err(QueryError::Ambiguous(_))));
    assert!(matches!(resolve("edge"), Err(QueryError::NotFound(_))));
}

#[test]
fn an_idle_tick_writes_nothing_and_asks_for_the_next_deadline() {
    let mut story = Story::begun(Fleet::of("a").set("stable", "reconcileIntervalMinutes = 5"));
    assert_eq!(story.wake, Some(after(story.now, 180)));
    story.finish();
    assert_eq!(story.wake, Some(after(story.now, 300)));
    let entries = story.log.len();
    assert_eq!(story.wait(3600).log.len(), entries);
}

#[test]
fn every_transition_is_an_event_with_its_reason_and_the_budgets_use() {
    let story = Story::settled(databases());
    let of_host = story.events.iter().filter(|event| event.host == Some(story::name("db-00")));
    let told = of_host.filter_map(|event| {
        Some(format!("{}: {}", event.transition.as_ref()?, event.budgets["db"]))
    });
    assert_eq!(
        told.collect::<Vec<_>>(),
        [
            "Pending -> Activating: 1/1 in flight",
            "Activating -> Soaking: 1/1 in flight",
            "Soaking -> Converged: 0/1 in flight"
        ]
    );
    let of_rollout: Vec<_> = story
        .events
        .iter()
        .filter(|event| event.host.is_none() && event.transition.is_some())
        .collect();
    let transitions: Vec<_> =
        of_rollout.iter().filter_map(|event| event.transition.as_deref()).collect();
    assert_eq!(
        transitions,
        ["Opening -> Active", "Active -> Converging", "Converging -> Terminal"]
    );
    assert_eq!(of_rollout[2].budgets["db"], "0/1 in flight");
    assert!(
        (1..).zip(&story.events).all(|(seq, event)| event.seq == seq && !event.reason.is_empty())
    );
}

#[test]
fn events_grow_with_the_hosts_and_not_with_their_square() {
    let mentions = |count: usize| {
        let hosts: Vec<_> = (100..100 + count).map(|number| format!("h{number}")).collect();
        let story = Story::settled(Fleet::of(&hosts.join(" ")).budget("maxInFlight = 1"));
        story.events.iter().map(|event| event.hosts.len().max(1)).sum::<usize>()
    };
    assert!(mentions(24) <= 3 * mentions(8));
}

#[test]
fn the_stored_log_folds_to_the_live_state() {
    let mut story = Story::settled(databases().rolling_back());
    story.push("v2").converge("db-00").run("hold web-07").fail("db-01");
    let mut state = State::new(Default::default(), Epoch(1));
    for entry in &story.log {
        let stored = serde_json::from_slice(&serde_json::to_vec(entry).unwrap()).unwrap();
        apply(&mut state, &stored, &story.releases).unwrap();
    }
    assert_eq!(state, story.state);
    assert_eq!(plan(&state, &[], &story.releases, story.now).unwrap().decisions, []);
}

#[test]
fn an_entry_that_does_not_fit_is_an_error_and_leaves_the_state_alone() {
    let story = Story::settled(Fleet::of("a"));
    let mut state = State::new(Default::default(), Epoch(1));
    let empty = state.clone();
    let skipped = apply(&mut state, &story.log[1], &story.releases);
    assert_eq!(skipped, Err(FoldError::OutOfSequence { expected: 1, found: 2 }));
    let lacking = apply(&mut state, &story.log[0], &Default::default());
    assert!(matches!(lacking, Err(FoldError::MissingRelease(_))));
    let mut damaged = story.log[0].clone();
    damaged.decisions.remove(0);
    assert!(matches!(apply(&mut state, &damaged, &story.releases), Err(FoldError::NotQueued(_))));
    assert_eq!(state, empty);
}

#[test]
fn a_rollback_that_waits_for_a_flight_of_an_earlier_attempt_is_explained() {
    let mut story = Story::settled(Fleet::of("a b").budget("maxInFlight = 1"));
    story
        .push("v2")
        .converge("a")
        .stage("b", Stage::Switching)
        .run("cancel stable")
        .run("resume stable");
    let queued =
        story.run("rollback stable").push("v3").view().resolve("stable@v3").unwrap().queued;
    let reason = queued.unwrap().to_string();
    assert!(reason.contains("waits for b, which has yet to go back"), "{reason}");
}
