//! Live switches that do something to the agent itself.

use crate::{image::Kind, lab::Lab};

#[test]
#[ignore = "boots a container: make test-container"]
fn a_release_that_restarts_the_agent_converges() {
    let mut lab = Lab::start(Kind::Container);
    assert_eq!(lab.agent_property("WatchdogUSec"), "1min");
    let old_agent = lab.agent_property("MainPID");
    lab.release("v2", "agentBuild = 2;");
    lab.wait_for_host("v2", "Converged");

    let new_agent = lab.agent_property("MainPID");
    assert_ne!(new_agent, old_agent);
    let binary = lab.guest.run(&format!("readlink /proc/{new_agent}/exe"));
    assert!(binary.contains("-nixfleet-agent-2/"), "{binary}");
    assert_eq!(lab.systems(), "v1 v2 v2 v2");
    assert_eq!(lab.switches(), ["test v2 by job", "boot v2 by job"]);
    assert_eq!(lab.agent_property("NRestarts"), "0");
    lab.guest.wait_until("! systemctl list-units --all 'nixfleet-*' | grep -E 'job-|watchdog-'");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_release_that_firewalls_the_bus_is_undone() {
    let mut lab = Lab::start(Kind::Container);
    lab.policy("confirmSeconds = 10");
    lab.release("v2", r#"faults = [ "firewall" ];"#);
    let reason = lab.wait_for_revert("v2");

    assert!(reason.contains("the bus after the switch"), "{reason}");
    lab.guest.run("grep 'counter packets [1-9]' /run/last-firewall");
    assert_eq!(lab.guest.run("nft list ruleset"), "");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    assert_eq!(lab.switches(), ["test v2 by job", "test v1 by job"]);
}

#[test]
#[ignore = "boots a container: make test-container"]
fn a_release_that_removes_the_agent_is_undone() {
    let mut lab = Lab::start(Kind::Container);
    lab.policy("confirmSeconds = 10");
    lab.release("v2", "agent = false;");
    let reason = lab.wait_for_revert("v2");

    assert!(reason.contains("the bus after the switch"), "{reason}");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    assert_eq!(lab.switches(), ["test v2 by job", "test v1 by watchdog"]);
    assert_eq!(lab.agent_status()["process"], "agent");

    // With the agent gone, nothing but systemd can replace a watchdog that dies.
    lab.release("v3", "agent = false;");
    lab.guest.wait_until("! systemctl is-active nixfleet-agent");
    lab.guest.run("systemctl kill --signal=KILL 'nixfleet-*watchdog*'");
    lab.wait_for_revert("v3");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn systemd_replaces_an_agent_that_hangs_and_leaves_an_idle_one_alone() {
    let mut lab = Lab::start_with(Kind::Container, "watchdogSeconds = 15;");
    let age = "$(($(date +%s) - $(stat -c %Y /run/booted-system)))";
    lab.guest.wait_until(&format!("[ {age} -gt 25 ]"));
    assert_eq!(lab.agent_property("NRestarts"), "0");

    lab.guest.run("systemctl kill --kill-who=main --signal=STOP nixfleet-agent");
    lab.release("v2", "");
    lab.wait_for_host("v2", "Converged");
    // A switch resets systemd's count of restarts.
    assert_eq!(lab.guest.run("journalctl --unit nixfleet-agent | grep -c 'Watchdog timeout'"), "1");
}
