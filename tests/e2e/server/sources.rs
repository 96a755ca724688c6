//! A source may be absent, half written, down, hanging or rewritten.

use std::{fs, io::Read, net::TcpListener};

use rustix::process::Signal;

use super::*;

#[test]
fn a_folder_that_is_absent_or_half_written_is_reported_once_and_used_when_whole() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.up_with(&["--source", "release", "--poll", "50ms"]);
    wait_for_log_line(&fleet, "cannot be read: release: No such file");
    fleet.release("v1");
    fleet.start_agent("a");
    wait_until("operators to get in", || fleet.nixfleet(&["status"]).code == 0);
    fleet.wait("v1").ok();

    fleet.release_to("next", "v2");
    fleet.shell("cp next/fleet.resolved.json* release/").ok();
    wait_for_alert_saying(&fleet, "release-rejected", "does not belong to this release");
    let problems = || count_facts(&fleet, |fact| matches!(fact, Fact::Source(Some(_))));
    let before = problems();
    for _ in 0..5 {
        fleet.nixfleet(&["nudge"]).ok();
    }
    assert_eq!(problems(), before);

    fleet.shell("cp -R next/. release/").ok();
    fleet.wait("v2").ok();
    wait_for_no_alerts(&fleet);
    assert_eq!(fleet.host("a").activations(), ["v1", "v2"]);
}

#[test]
fn a_git_branch_may_be_rewritten_or_lost_but_never_takes_the_fleet_back() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release_to("first", "v1");
    force_push(&fleet, "first");
    fleet.up_with(&["--source", "origin.git#releases"]);
    fleet.start_agent("a");
    fleet.wait("v1").ok();

    fleet.release_to("second", "v2");
    force_push(&fleet, "second");
    fleet.wait("v2").ok();

    force_push(&fleet, "first");
    wait_for_alert_saying(&fleet, "release-rejected", "no later than the release in force");
    fleet.shell("git -C origin.git branch -D releases").ok();
    wait_for_alert_saying(&fleet, "source-unreadable", "no such branch");
    fs::rename(fleet.path("origin.git"), fleet.path("away.git")).unwrap();
    wait_for_alert_saying(&fleet, "source-unreadable", "git failed");

    fleet.shell("cp -RL second linked && ln -sf ../first/revocations.json linked/").ok();
    fleet
        .shell(
            "git init -q --bare origin.git && cd linked && git init -q && git add -A
            git commit -qm link && git push -q ../origin.git HEAD:refs/heads/releases",
        )
        .ok();
    wait_for_alert_saying(&fleet, "release-rejected", "revocations.json is missing");

    force_push(&fleet, "second");
    wait_for_no_alerts(&fleet);
    assert_eq!(fleet.host("a").activations(), ["v1", "v2"]);
}

#[test]
fn a_poll_of_a_git_source_asks_for_its_branch_alone() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    force_push(&fleet, "release");
    fleet.shell("git -C origin.git branch other releases; git -C origin.git tag v0 releases").ok();
    fleet.set_env("GIT_TRACE_PACKET", fleet.path("packets"));
    fleet.up_with(&["--source", "origin.git#releases", "--poll", "50ms"]);
    fleet.write("packets", "");
    let packets = || fs::read_to_string(fleet.path("packets")).unwrap();
    wait_until("some polls", || packets().matches("upload-pack< command=ls-refs").count() >= 3);
    assert!(!packets().contains("refs/heads/other") && !packets().contains("refs/tags/v0"));
}

#[test]
fn a_git_host_that_hangs_holds_up_nothing_and_its_password_is_not_shown() {
    let mut fleet = Fleet::new(&["a"]);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let source = format!("http://ci:hunter2@{}/fleet.git#releases", silent.local_addr().unwrap());
    fleet.release("v1");
    fleet.up_with(&["--bootstrap", "release", "--source", &source, "--source-timeout", "1h"]);
    let (mut hanging, _) = silent.accept().unwrap();
    fleet.start_agent("a");
    fleet.wait("v1").ok();
    fleet.down(Signal::TERM).ok();
    // The connection closes only once git has ended too.
    hanging.set_read_timeout(Some(crate::harness::TIMEOUT)).unwrap();
    hanging.read_to_end(&mut Vec::new()).unwrap();

    fleet.up_with(&["--source", &source, "--source-timeout", "1s"]);
    wait_for_alert_saying(&fleet, "source-unreadable", "did not answer within 1s");
    let shown = fleet.nixfleet(&["alerts"]).stdout + &fleet.down(Signal::TERM).stderr;
    assert!(shown.contains("fleet.git#releases") && !shown.contains("hunter2"), "{shown}");
}
