//! The task of `nixfleet host reboot`.

use nixfleet_agent_machine::{OperationKind, Outcome};
use nixfleet_proto::runs::{
    Assignment, DeclineReason, Ending, RebootTerms, Request, TaskId, Tasks, Wish,
};

use crate::{
    crashes::CRASHES,
    tasks::{ending, give_task, roster},
    *,
};

const OK: Option<Ending> = Some(Ending::Exited(0));

fn ask_as(host: &mut Host, signer: u8) -> TaskId {
    let terms = RebootTerms { pending: false, timeout_seconds: 900 };
    give_task(
        host,
        signer,
        Request::reboot("all".parse().unwrap(), roster().set(), terms, None, 600),
    )
}

fn ask(host: &mut Host) -> TaskId {
    ask_as(host, OPERATOR)
}

#[track_caller]
fn assert_fails(host: &Host, id: TaskId, words: &str) {
    let ending = ending(host, id);
    assert!(
        matches!(&ending, Some(Ending::Unrunnable(why)) if why.as_str().contains(words)),
        "{ending:?}"
    );
}

#[test]
fn a_reboot_ends_only_once_the_host_is_back_and_its_probes_pass() {
    let mut host = Host::after(&["v1"], "");
    let id = ask(&mut host);
    assert_eq!((ending(host.wait(60), id), host.count("Reboot v1")), (None, 1));
    host.sick = true;
    assert_eq!(ending(host.boot().wait(30), id), None);
    host.sick = false;
    assert_eq!((ending(host.wait(1), id), host.count("Reboot v1")), (OK, 1));
}

#[test]
fn a_reboot_fails_if_the_probes_do_not_pass_after_it() {
    let mut host = Host::after(&["v1"], "");
    let id = ask(&mut host);
    host.sick = true;
    assert_fails(host.boot().wait(61), id, "after the boot, probe service failed");
}

#[test]
fn a_reboot_fails_if_the_host_comes_up_on_another_closure() {
    let mut host = Host::after(&["v1"], "");
    let id = ask(&mut host);
    host.default = "v0".parse().unwrap();
    assert_fails(host.boot().wait(0), id, "the host runs v0, and not v1");
}

#[test]
fn a_reboot_starts_a_staged_closure_which_then_soaks() {
    let mut host = Host::after(&["v1"], "");
    let id = ask(host.activate("kernel", ""));
    assert_eq!(ending(host.boot().wait(0), id), OK);
    assert!(matches!(host.stage(), Stage::Soaking { .. }));

    let mut host = Host::after(&["v1"], "");
    let id = ask(host.activate("kernel", ""));
    host.next_boot = None;
    assert_fails(host.boot().wait(0), id, "the host runs v1, and not kernel");
}

#[test]
fn a_reboot_command_is_tried_three_times_before_the_task_fails_with_its_error() {
    let mut host = Host::after(&["v1"], "");
    host.outcomes = vec![(OperationKind::Reboot, Outcome::failed("a backup runs")); 5];
    let id = ask(&mut host);
    assert_fails(host.wait(20), id, "the reboot failed 3 times: a backup runs");
    ask(&mut host);
    assert_eq!(host.wait(20).count("Reboot v1"), 1);
}

#[test]
fn a_reboot_needs_an_operators_signature_and_a_host_that_is_free() {
    let mut host = Host::after(&["v1"], "");
    for signer in [VIEWER, STRANGER] {
        let id = ask_as(&mut host, signer);
        assert!(matches!(ending(&host, id), Some(Ending::Refused(_))));
    }
    let id = ask(host.activate("v2", ""));
    assert!(matches!(ending(&host, id), Some(Ending::Declined(DeclineReason::Busy(_)))));
    host.wait(300).world.held = true;
    let id = ask(&mut host);
    assert_eq!(ending(&host, id), Some(Ending::Declined(DeclineReason::Held)));
    assert!(host.done.iter().all(|job| !job.starts_with("Reboot")));
}

#[test]
fn a_cancel_stops_a_reboot_only_until_the_host_has_been_asked() {
    for (refusals, end) in [(1, Some(Ending::Stopped)), (0, None)] {
        let mut host = Host::after(&["v1"], "");
        host.outcomes = vec![(OperationKind::Reboot, Outcome::failed("busy")); refusals];
        let id = ask(&mut host);
        let born = host.machine.condition().worker.unwrap().born;
        host.assign(Tasks {
            assignments: vec![Assignment { id, born, wish: Wish::Stop }],
            proof: None,
        });
        assert_eq!((ending(host.wait(60), id), host.count("Reboot v1")), (end, 1 - refusals));
    }
}

#[test]
fn no_crash_of_the_agent_loses_a_reboot_or_repeats_it() {
    for (crash, step) in
        CRASHES.into_iter().flat_map(|crash| (0..12).map(move |step| (crash, step)))
    {
        let mut host = Host::after(&["v1"], "");
        host.mishap = Some((step, crash));
        let id = ask(&mut host);
        host.wait(60).boot().wait(100);
        assert_eq!((ending(&host, id), host.count("Reboot v1")), (OK, 1), "{crash:?} at {step}");
    }
}
