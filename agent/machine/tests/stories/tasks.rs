//! Tasks of runs and jobs, beside a change of closure.

use nixfleet_proto::{
    command::Action,
    runs::{
        Assignment, DeclineReason, Ending, JobTerms, Request, Roster, RunId, Start, TaskId, Tasks,
        Terms, Wish,
    },
    time::after,
};

use crate::*;

const ACTIONS: &str = "
    actions.change.command = ['true']
    actions.look = { command = ['true'], mutating = false }";

/// Gives the host a job a second from now, and says how that has ended, if it has.
fn assign(host: &mut Host, action: &str) -> Option<Ending> {
    let request = Request {
        action: action.parse().unwrap(),
        args: Default::default(),
        target: "all".parse().unwrap(),
        hosts: roster().set(),
        deadline_seconds: 600,
        terms: Terms::Job(JobTerms::default()),
        reboot: None,
    };
    let id = give_task(host, OPERATOR, request);
    ending(host, id)
}

pub fn roster() -> Roster {
    Roster::new(["a".parse().unwrap()].into())
}

pub fn give_task(host: &mut Host, signer: u8, request: Request) -> TaskId {
    let (now, roster) = (host.wait(1).world.wall, roster());
    let command = command(signer, Action::Run(Box::new(request)), now);
    let id = TaskId { run: RunId::of(command.nonce), attempt: 1 };
    let (index, path) = roster.path(&roster.hosts()[0]).unwrap();
    let start = Start {
        command,
        again: None,
        index,
        path,
        start_by: after(now, 60),
        limit_seconds: 600,
        has_slot: true,
        output_bytes: 100,
    };
    let born = host.machine.condition().worker.unwrap().born;
    let assignments = vec![Assignment { id, born, wish: Wish::Start(Box::new(start)) }];
    let proof = Some(Draft { top: ACTIONS, ..host.draft("v1", "") }.proof("a"));
    host.assign(Tasks { assignments, proof });
    id
}

pub fn ending(host: &Host, id: TaskId) -> Option<Ending> {
    let tasks = host.machine.condition().worker.unwrap().tasks;
    tasks.into_iter().find(|task| task.id == id).unwrap().result.map(|result| result.ending)
}

#[test]
fn a_mutating_task_is_declined_during_a_soak_and_a_read_only_task_runs() {
    let mut host = Host::new();
    assert!(matches!(host.activate("v1", "").wait(10).stage(), Stage::Soaking { .. }));
    let ending = assign(&mut host, "change");
    assert!(matches!(ending, Some(Ending::Declined(DeclineReason::Busy(_)))), "{ending:?}");
    assert_eq!(assign(&mut host, "look"), None);
    assert_eq!((host.count("Launch change"), host.count("Launch look")), (0, 1));

    assert_eq!(host.wait(400).stage(), Stage::Converged);
    assert_eq!(assign(&mut host, "change"), None);
    assert_eq!(host.count("Launch change"), 1);
}
