//! `nixfleet demo`.

use std::fs;

use rustix::process::Signal;

use crate::harness::{NIXFLEET, Process, Sandbox, wait_until};

fn start(sandbox: &Sandbox, flags: &[&str]) -> Process {
    sandbox.spawn("demo", sandbox.command(NIXFLEET).arg("demo").args(flags))
}

#[track_caller]
fn assert_nothing_is_left(sandbox: &Sandbox) {
    assert_eq!(sandbox.running(), []);
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn the_demo_tells_its_story_whatever_fleet_the_user_works_with() {
    let sandbox = Sandbox::new();
    sandbox.set_env("NIXFLEET_FLEET", "production");
    sandbox.write("home/.config/nixfleet/config.toml", "identity = 'absent'");
    let run = start(&sandbox, &["--hosts", "3"]).finish().ok();
    let mut rest = run.stdout.as_str();
    for next in [
        "stable@v1 is Terminal",
        "stable@v2 is Reverted",
        "Every host serves `shop v1`. The canary failed",
        "stable@v3 is Terminal",
        "Every host serves `shop v3`",
    ] {
        rest = rest.split_once(next).unwrap_or_else(|| panic!("no {next:?}: {}", run.stdout)).1;
    }
    assert_nothing_is_left(&sandbox);
}

#[test]
fn a_kept_demo_obeys_the_commands_that_it_suggests() {
    let sandbox = Sandbox::new();
    let mut demo = start(&sandbox, &["--hosts", "2", "--keep"]);
    demo.wait_for_line("  curl ");
    let printed = demo.stdout();
    let dashboard = printed.split_once("Dashboard: ").unwrap().1.lines().next().unwrap();
    let site = crate::console::Site { url: dashboard.trim_end_matches('/').into() };
    assert!(site.get("/").text().contains("<title>nixfleet</title>"));
    assert_eq!(site.json("/v1/status")["fleet"], "demo");
    let suggested = printed.split_once("try:\n").unwrap().1.lines();
    let script: Vec<_> = suggested.filter(|line| !line.contains("curl")).collect();
    sandbox.shell(&script.join("\n")).ok().prints("stable@v4 is Terminal");
    demo.stop(Signal::INT).ok();
    assert_nothing_is_left(&sandbox);
}

#[test]
fn ctrl_c_in_mid_rollout_leaves_nothing_and_kill_leaves_no_process() {
    let sandbox = Sandbox::new();
    let in_mid_rollout = || {
        let mut demo = start(&sandbox, &["--hosts", "2"]);
        demo.wait_for_line("Pending -> Activating");
        assert!(sandbox.running().len() >= 7, "a demo, a bus, a reconciler, 2 agents, 2 services");
        demo
    };
    in_mid_rollout().stop(Signal::INT).exits(130);
    assert_nothing_is_left(&sandbox);

    in_mid_rollout().stop(Signal::KILL);
    wait_until("the demo's processes to end", || sandbox.running().is_empty());
}

#[test]
fn without_a_nats_server_the_demo_says_so_and_cleans_up() {
    let sandbox = Sandbox::new();
    sandbox.set_env("NIXFLEET_NATS_SERVER", sandbox.path("absent/nats-server"));
    start(&sandbox, &["--hosts", "1"]).finish().exits(1).warns("nats-server");
    assert_nothing_is_left(&sandbox);
}
