//! What an agent refuses, with the test in the reconciler's place.

use jiff::Timestamp;
use nixfleet_proto::{
    Digest, FleetName, Signed, Version,
    command::{Action, Command},
    runs::{
        Assignment, Ending, JobTerms, Mode, OnError, Request, Roster, RunId, RunTerms, Start,
        TaskId, Tasks, Terms, Wish,
    },
    time::after,
};
use rustix::process::Signal;

use super::*;
use crate::agent::rig::Rig;

const ACTIONS: &str = r#"
[actions.note]
command = ["sh", "-c", 'echo "$1" >>"$HOME/notes"', "sh", "{word}"]
args = { word = "[a-z]+" }
[actions.for-b]
command = ["true", "{word}"]
args = { word = "[a-z]+" }
selector = { hosts = ["b"] }
"#;

#[derive(Clone, Copy)]
struct Ask {
    action: &'static str,
    word: &'static str,
    by: &'static str,
    signed_by: Option<&'static str>,
    hosts: &'static [&'static str],
    expires_in: i64,
    retries: Option<u32>,
    release_key: &'static str,
}

const GOOD: Ask = Ask {
    action: "note",
    word: "good",
    by: "ops",
    signed_by: None,
    hosts: &["a", "b"],
    expires_in: 600,
    retries: None,
    release_key: "ci",
};

fn sign(rig: &Rig, ask: Ask) -> Start {
    let roster = Roster::new(ask.hosts.iter().map(|name| name.parse().unwrap()).collect());
    let run = RunTerms {
        mode: Mode::Parallel,
        max_concurrency: None,
        on_error: OnError::Continue,
        require_min: 1,
    };
    let request = Request {
        action: ask.action.parse().unwrap(),
        args: [("word".parse().unwrap(), ask.word.to_owned())].into(),
        target: "all".parse().unwrap(),
        hosts: roster.set(),
        deadline_seconds: 600,
        reboot: None,
        terms: ask.retries.map_or(Terms::Run(run), |retries| {
            Terms::Job(JobTerms { retries, ..JobTerms::default() })
        }),
    };
    let command = Command {
        version: Version,
        fleet: FleetName::default(),
        key: rig.fleet.key(ask.by).identity.public(),
        nonce: Digest::of(fastrand::u64(..).to_le_bytes()),
        expires_at: after(Timestamp::now(), ask.expires_in),
        action: Action::Run(Box::new(request)),
        reason: None,
    };
    let (index, path) = roster.path(&roster.hosts()[0]).unwrap();
    Start {
        command: Signed::new(command, &rig.fleet.key(ask.signed_by.unwrap_or(ask.by)).identity),
        again: None,
        index,
        path,
        start_by: after(Timestamp::now(), 600),
        limit_seconds: 600,
        has_slot: true,
        output_bytes: 100,
    }
}

/// Gives the agent the task, and then tells it that the log has the result.
fn assign(rig: &mut Rig, start: &Start, attempt: u32, release_key: &str) -> String {
    let born = rig.report_when(|_| true).worker.unwrap().born;
    let id = TaskId { run: RunId::of(start.command.nonce), attempt };
    let assignments = vec![Assignment { id, born, wish: Wish::Start(Box::new(start.clone())) }];
    let proof = Some(rig.proof("v1", "a", Timestamp::now(), release_key));
    let seen = rig.reports().len();
    rig.assign(Tasks { assignments, proof });
    let ending = wait_for("the task's result", || {
        let reports = rig.reports().into_iter().skip(seen);
        let mut tasks = reports.flat_map(|report| report.worker.unwrap().tasks);
        tasks.find_map(|task| task.result.filter(|_| task.id == id))
    });
    rig.assign(Tasks::default());
    ending.ending.to_string()
}

#[test]
fn an_agent_runs_only_what_ci_and_an_operator_signed_for_it_and_only_once() {
    let mut rig = Rig::new(&[ACTIONS]);
    rig.fleet.add_operator("guest", "viewer");
    rig.start_agent();
    for (ask, words) in [
        (Ask { action: "for-b", ..GOOD }, "for-b is not signed for this host"),
        (Ask { release_key: "other", ..GOOD }, "the seal is not trusted"),
        (Ask { by: "guest", ..GOOD }, "guest lacks the role"),
        (Ask { by: "stranger", ..GOOD }, "lists no operator"),
        (Ask { signed_by: Some("guest"), ..GOOD }, "signature does not match"),
        (Ask { expires_in: -700, ..GOOD }, "expired"),
        (Ask { hosts: &["b"], ..GOOD }, "meant for other hosts"),
        (Ask { word: "good; id", ..GOOD }, "must match `[a-z]+`"),
    ] {
        let start = sign(&rig, ask);
        let ending = assign(&mut rig, &start, 1, ask.release_key);
        assert!(ending.starts_with("the host refused") && ending.contains(words), "{ending}");
    }

    let (ran, replayed) = (Ending::Exited(0).to_string(), "has been run here before");
    let start = sign(&rig, GOOD);
    assert_eq!(assign(&mut rig, &start, 1, "ci"), ran);
    assert!(assign(&mut rig, &start, 1, "ci").contains(replayed));
    rig.restart_agent(Signal::KILL);
    assert!(assign(&mut rig, &start, 2, "ci").contains(replayed));

    // A job runs as often as its operator allowed, and no more.
    let job = sign(&rig, Ask { word: "job", retries: Some(1), ..GOOD });
    assert_eq!([1, 2].map(|attempt| assign(&mut rig, &job, attempt, "ci")), [&*ran; 2]);
    assert!(assign(&mut rig, &job, 3, "ci").contains(replayed));
    let not_a_retry = Start { again: Some(sign(&rig, GOOD).command), ..job };
    assert!(assign(&mut rig, &not_a_retry, 4, "ci").contains("is no retry"));

    assert_eq!(fs::read_to_string(rig.fleet.path("home/notes")).unwrap(), "good\njob\njob\n");
}
