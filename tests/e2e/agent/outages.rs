//! A bus that is away, a state that is lost, and a disk that is full.

use std::fs;

use nixfleet_proto::report::{Decline, Fault, Report, Stage};
use rustix::process::{Signal, kill_process};

use super::{
    proxy::ProxyMode,
    rig::{ROLLBACK, Rig, SHORT_CONFIRM, assert_is},
};
use crate::harness::wait_until;

#[test]
fn a_server_that_says_nothing_is_tried_again_and_sigterm_is_obeyed() {
    let mut rig = Rig::new(&[]);
    rig.proxy.set(ProxyMode::Silent);
    rig.start_agent();
    wait_until("a second try", || rig.proxy.connection_attempts() >= 2);
    rig.fleet.stop_agent("a", Signal::TERM).ok().warns("cannot reach the bus");
}

#[test]
fn reports_outlast_an_outage_and_a_restart_in_a_bounded_outbox() {
    let mut rig = Rig::new(&[]);
    // Each observation of the host shows another closure, and so causes a report.
    rig.wrap_activator("[ ! -e flap ] || echo . >>looks; echo \"v$(cat looks | wc -l)\"");
    rig.fleet.write("hosts/a/looks", "");
    let mut agent = rig.agent_command();
    rig.fleet.start_agent_as("a", agent.args(["--heartbeat", "100ms"]));
    let first = rig.report_when(|_| true).sequence;
    rig.proxy.set(ProxyMode::Shut);
    let flap = rig.fleet.write("hosts/a/flap", "");
    let looks = |rig: &Rig| fs::read(rig.host().dir.join("looks")).unwrap().len() / 2;
    wait_until("many changes", || looks(&rig) > 30);
    fs::remove_file(flap).unwrap();
    let status = rig.status_when(|status| status["running"] == format!("v{}", looks(&rig)));
    assert!(status["unsentReports"] == 16 && status["connected"] == false, "{status}");

    rig.fleet.stop_agent("a", Signal::KILL);
    let stopped = jiff::Timestamp::now();
    rig.proxy.set(ProxyMode::Open);
    rig.start_agent();
    rig.status_when(|status| status["unsentReports"] == 0 && status["connected"] == true);
    let reports = rig.reports();
    let saved = reports.iter().filter(|report| report.sequence > first && report.at < stopped);
    assert!(saved.count() >= 15 && reports.is_sorted_by_key(|report| report.sequence));
}

#[test]
fn a_wiped_state_folder_does_not_silence_a_host() {
    let mut rig = Rig::start(&[]);
    let before = rig.report_when(|_| true).sequence;
    rig.fleet.stop_agent("a", Signal::KILL);
    fs::remove_dir_all(rig.host().state_dir()).unwrap();
    rig.start_agent();
    rig.report_when(|report| report.sequence > before);

    // Pretend that the lost state had numbered its reports by a clock that was far ahead.
    rig.last_report = Report::MAX_SEQUENCE / 2;
    rig.intend(None, None);
    rig.report_when(|report| report.sequence > rig.last_report);
}

/// Starts the agent with its state folder on a small tmpfs that only the agent sees.
fn start_on_a_small_disk(rig: &mut Rig) {
    let mount = "mkdir \"$0\" && mount -t tmpfs -o size=8m none \"$0\" && exec \"$@\"";
    let (agent, mut command) = (rig.agent_command(), rig.fleet.command("unshare"));
    command.args(["--map-root-user", "--mount", "sh", "-c", mount, "hosts/a/state"]);
    rig.fleet.start_agent_as("a", command.arg(agent.get_program()).args(agent.get_args()));
}

#[test]
fn a_download_that_fills_the_disk_is_reported_and_not_held_against_the_release() {
    let mut rig = Rig::new(&[]);
    rig.wrap_activator(
        r#"case $* in
        "prepare huge") exec cat /dev/zero >state/download ;;
        "prepare v1") exit ;;
        current) [ ! -e tidy ] || rm -f state/download ;;
        esac
        real "$@""#,
    );
    start_on_a_small_disk(&mut rig);
    assert_is!(rig.roll_out("huge"), Stage::Declined(Decline::Download(_)), "No space left");
    rig.fleet.write("hosts/a/tidy", "");
    rig.converge("v1");
}

#[test]
fn a_release_that_fills_the_disk_is_still_undone() {
    let mut rig = Rig::new(&[ROLLBACK]);
    rig.wrap_activator(r#"real "$@"; [ "$1" != activate ] || cat /dev/zero >>state/spam || true"#);
    start_on_a_small_disk(&mut rig);
    assert_is!(rig.roll_out("bad"), Stage::Reverted(Some(Fault::Probe { .. })));
    assert_eq!(rig.host().activations(), ["bad", "v0"]);
}

#[test]
fn a_release_that_stops_the_agent_and_then_fills_the_disk_is_still_undone() {
    let mut rig = Rig::new(&[SHORT_CONFIRM]);
    rig.wrap_activator(
        r#"real "$@" || exit
        [ "$*" = "activate v1" ] || exit 0
        until [ -e go ]; do sleep 0.1; done
        cat /dev/zero >state/spam
        touch full"#,
    );
    start_on_a_small_disk(&mut rig);
    rig.activate("v1");
    rig.host().wait_for_call("activate", "v1");
    rig.fleet.stop_agent("a", Signal::TERM).ok();
    // Pause the watchdog until the disk is full, or it would take some of the freed room first.
    let watchdog = rig.processes(" watchdog ")[0];
    kill_process(watchdog, Signal::STOP).unwrap();
    rig.fleet.write("hosts/a/go", "");
    wait_until("the disk to be full", || rig.host().dir.join("full").exists());
    kill_process(watchdog, Signal::CONT).unwrap();
    wait_until("the watchdog to go back", || rig.host().committed() == "v0");
    assert_eq!(rig.host().activations(), ["v1", "v0"]);
}

#[test]
fn an_agent_starts_on_a_disk_that_filled_while_it_was_away() {
    let mut rig = Rig::new(&[]);
    let twice = r#"mkdir "$0" && mount -t tmpfs -o size=8m none "$0" || exit
        "$@" & echo $! >first.pid; wait
        cat /dev/zero >"$0/spam"; exec "$@""#;
    let (agent, mut command) = (rig.agent_command(), rig.fleet.command("unshare"));
    command.args(["--map-root-user", "--mount", "sh", "-c", twice, "hosts/a/state"]);
    rig.fleet.start_agent_as("a", command.arg(agent.get_program()).args(agent.get_args()));
    rig.converge("v1");
    rig.fleet.shell("kill $(cat first.pid)").ok();
    wait_until("a second start", || {
        rig.agent().stderr().matches("connected to the bus").count() > 1
    });
    assert!(rig.agent().stderr().contains("No space left"));
    rig.converge("v2");
}
