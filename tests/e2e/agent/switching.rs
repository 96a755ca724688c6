//! Switches that go wrong, on the `command` backend.

use nixfleet_proto::report::{Decline, Fault, Stage};
use rustix::process::{Signal, kill_process};

use super::rig::{ROLLBACK, Rig, SHORT_CONFIRM, assert_is};
use crate::harness::wait_until;

fn calls(rig: &Rig) -> Vec<String> {
    rig.host().calls().iter().map(|call| format!("{} {}", call.verb, call.closure)).collect()
}

#[test]
fn a_release_and_its_revert_call_the_activator_in_order() {
    let mut rig = Rig::new(&[ROLLBACK]);
    rig.wrap_activator(r#"[ "$*" != "prepare v1" ] || head -c 20M /dev/zero; real "$@""#);
    rig.start_agent();
    rig.converge("v1");
    assert_is!(rig.roll_out("bad"), Stage::Reverted(Some(Fault::Probe { .. })), "is broken");
    let expected = ["prepare v1", "activate v1", "commit v1", "prepare bad", "activate bad"];
    assert_eq!(calls(&rig), [&expected[..], &["activate v1", "commit v1"]].concat());
    wait_until("the watchdog to end", || rig.processes(" watchdog ").is_empty());
}

#[test]
fn a_switch_outlives_the_agent_and_its_output_is_read_later() {
    let mut rig = Rig::new(&[]);
    rig.wrap_activator(
        r#"real "$@" || exit
        [ "$*" != "activate v1" ] || { seq 200000; echo "the last words"; touch ended; exit 3; }"#,
    );
    rig.host().block("activate");
    rig.start_agent();
    let order = rig.activate("v1");
    rig.host().wait_for_call("activate", "v1");
    rig.fleet.stop_agent("a", Signal::TERM).ok();
    rig.host().unblock("activate");
    wait_until("the switch to end", || rig.host().dir.join("ended").exists());

    rig.start_agent();
    let Stage::Reverted(Some(Fault::Activation { detail, output })) = rig.outcome(order) else {
        panic!("{:?}", rig.outcome(order));
    };
    assert!(detail.as_str().contains("exited with 3"), "{detail}");
    assert!(output.as_str().ends_with("200000\nthe last words\n"), "{output}");
    assert_eq!(rig.host().activations(), ["v1", "v0"]);
}

#[test]
fn a_switch_that_never_ends_is_stopped_with_its_children_and_undone() {
    let mut rig = Rig::new(&["rolloutPolicies.main.activateSeconds = 8"]);
    rig.wrap_activator(r#"real "$@"; [ "$*" != "activate v1" ] || { sleep 9001 & sleep 9002; }"#);
    rig.start_agent();
    let fault = rig.roll_out("v1");
    assert_is!(fault, Stage::Reverted(Some(Fault::Activation { .. })), "within 8s");
    assert_eq!(rig.host().current(), "v0");
    wait_until("its children to end", || rig.processes("sleep 900").is_empty());
}

#[test]
fn a_switch_whose_worker_is_killed_is_stopped_and_undone() {
    let mut rig = Rig::new(&[]);
    rig.wrap_activator(r#"real "$@"; [ "$*" != "activate v1" ] || sleep 9001"#);
    rig.start_agent();
    let order = rig.activate("v1");
    wait_until("the switch", || !rig.processes("sleep 9001").is_empty());
    for worker in rig.processes("nixfleet-agent job") {
        kill_process(worker, Signal::KILL).unwrap();
    }
    assert_is!(rig.outcome(order), Stage::Reverted(Some(Fault::Activation { .. })), "its process");
    wait_until("the switch to end", || rig.processes("sleep 9001").is_empty());
}

#[test]
fn a_busy_host_and_a_failed_download_are_no_failure_and_a_busy_revert_is_retried() {
    let mut rig = Rig::start(&[ROLLBACK]);
    rig.host().fail("prepare", "v1", 1);
    assert_is!(rig.roll_out("v1"), Stage::Declined(Decline::Download(_)), "cannot prepare v1");
    rig.host().stop_failing("prepare", "v1");
    rig.host().fail("activate", "v1", 75);
    assert_is!(rig.roll_out("v1"), Stage::Declined(Decline::Busy(_)));
    assert_eq!(rig.host().activations(), ["v1"]);
    rig.host().stop_failing("activate", "v1");
    rig.converge("v1");

    rig.host().fail("activate", "v0", 75);
    let revert = rig.revert("v0");
    wait_until("a second try", || rig.host().activations().len() >= 4);
    rig.host().stop_failing("activate", "v0");
    assert_eq!(rig.outcome(revert), Stage::Reverted(None));
}

#[test]
fn a_revert_that_exits_0_and_restores_nothing_has_failed() {
    let mut rig = Rig::start(&[ROLLBACK]);
    rig.host().fail("activate", "v0", 0);
    assert_is!(rig.roll_out("bad"), Stage::RevertFailed { .. }, "the host runs bad");
}

#[test]
fn exit_100_defers_and_under_auto_asks_the_activator_to_reboot() {
    let mut rig = Rig::start(&[]);
    rig.host().fail("activate", "v1", 100);
    assert_is!(rig.roll_out("v1"), Stage::Deferred(_));
    rig.fleet.configure("rolloutPolicies.main.reboot = 'auto'");
    let order = rig.activate("v1");
    rig.host().wait_for_call("reboot", "v1");
    rig.stage_when(order, |stage| *stage == Stage::Rebooting);
}

#[test]
fn a_closure_that_blocks_only_new_connections_is_not_confirmed() {
    let mut rig = Rig::start(&[SHORT_CONFIRM]);
    assert_eq!(rig.roll_out("firewall"), Stage::Reverted(Some(Fault::Unconfirmed)));
    assert_eq!(rig.host().activations(), ["firewall", "v0"]);
    let stages: Vec<_> = rig.reports().into_iter().filter_map(|it| Some(it.work?.stage)).collect();
    assert!(!stages.iter().any(|stage| matches!(stage, Stage::Soaking { .. })), "{stages:?}");
    assert_eq!(rig.agent().stderr().matches("connected to the bus").count(), 1);
}

/// The release takes the agent away in mid-switch, with this signal.
fn lose_the_agent(signal: Signal) -> Rig {
    let mut rig = Rig::start(&[SHORT_CONFIRM]);
    rig.host().block("activate");
    let order = rig.activate("v1");
    rig.host().wait_for_call("activate", "v1");
    rig.agent().signal(signal);
    rig.host().unblock("activate");
    wait_until("the watchdog to go back", || rig.host().committed() == "v0");
    assert_eq!(rig.host().activations(), ["v1", "v0"]);
    assert!(!rig.agent().is_running());

    rig.start_agent();
    assert_eq!(rig.outcome(order), Stage::Reverted(Some(Fault::Unconfirmed)));
    rig
}

#[test]
fn the_watchdog_goes_back_when_the_new_system_has_no_agent() {
    lose_the_agent(Signal::KILL);
}

#[test]
fn the_watchdog_goes_back_when_the_agent_hangs() {
    let rig = lose_the_agent(Signal::STOP);
    let log = rig.host().state_dir().join("detached.log");
    assert!(std::fs::read_to_string(log).unwrap().contains("hangs, and is killed"));
}

/// Once `strike` has run, the host cannot tell what it runs until it is back on `v0`.
fn lose_the_agent_and_all_sight(closure: &str, strike: impl Fn(&mut Rig)) {
    let mut rig = Rig::new(&[SHORT_CONFIRM]);
    rig.wrap_activator(
        r#"[ "$1" != current ] || [ ! -e blind ] || [ "$(cat current)" = v0 ] || exit 1
        real "$@""#,
    );
    rig.host().block("activate");
    rig.start_agent();
    let order = rig.activate(closure);
    rig.host().wait_for_call("activate", closure);
    strike(&mut rig);
    wait_until("the watchdog to go back", || rig.host().committed() == "v0");
    rig.start_agent();
    assert_is!(rig.outcome(order), Stage::Reverted(Some(_)));
    assert_eq!(rig.host().current(), "v0");
}

#[test]
fn the_watchdog_goes_back_when_the_new_system_cannot_tell_what_it_runs() {
    lose_the_agent_and_all_sight("v1", |rig| {
        rig.fleet.stop_agent("a", Signal::KILL);
        rig.fleet.write("hosts/a/blind", "");
        rig.host().unblock("activate");
    });
}

#[test]
fn the_watchdog_goes_back_when_the_host_becomes_unobservable_during_confirmation() {
    lose_the_agent_and_all_sight("firewall", |rig| {
        rig.host().unblock("activate");
        wait_until("the agent to confirm", || rig.agent().stderr().contains("soaking"));
        rig.fleet.stop_agent("a", Signal::KILL);
        rig.fleet.write("hosts/a/blind", "");
    });
}

#[test]
fn a_release_that_replaces_the_agents_binary_can_still_be_undone() {
    let mut rig = Rig::new(&[]);
    rig.wrap_activator(
        r#"real "$@" || exit
        [ "$*" != "activate v1" ] || { rm ../../agent; ln -s /bin/false ../../agent; exit 1; }"#,
    );
    rig.fleet.shell("cp \"$(command -v nixfleet-agent)\" agent").ok();
    let mut copy = rig.fleet.command(rig.fleet.path("agent"));
    copy.args(rig.agent_command().get_args());
    rig.fleet.start_agent_as("a", &mut copy);
    assert_is!(rig.roll_out("v1"), Stage::Reverted(Some(Fault::Activation { .. })));
}
