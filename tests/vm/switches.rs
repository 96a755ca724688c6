//! Live switches that do something to the agent itself.

use crate::lab::Lab;

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_release_that_restarts_the_agent_converges() {
    let mut lab = Lab::start();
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
#[ignore = "boots a guest: make test-vm"]
fn a_release_that_firewalls_the_bus_is_undone() {
    let mut lab = Lab::start();
    lab.policy("confirmSeconds = 20");
    lab.release("v2", r#"faults = [ "firewall" ];"#);
    let reason = lab.wait_for_revert("v2");

    assert!(reason.contains("the bus after the switch"), "{reason}");
    lab.guest.run("grep 'counter packets [1-9]' /run/last-firewall");
    assert_eq!(lab.guest.run("nft list ruleset"), "");
    assert_eq!(lab.systems(), "v1 v1 v1 v1");
    assert_eq!(lab.switches(), ["test v2 by job", "test v1 by job"]);
}

#[test]
#[ignore = "boots a guest: make test-vm"]
fn a_release_that_removes_the_agent_is_undone() {
    let mut lab = Lab::start();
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
#[ignore = "boots a guest: make test-vm"]
fn systemd_replaces_an_agent_that_hangs_and_leaves_an_idle_one_alone() {
    let mut lab = Lab::start();
    assert_eq!(lab.agent_property("WatchdogUSec"), "1min");
    lab.guest.run("sleep 65");
    assert_eq!(lab.agent_property("NRestarts"), "0");

    lab.guest.run("systemctl kill --kill-who=main --signal=STOP nixfleet-agent");
    lab.release("v2", "");
    lab.wait_for_host("v2", "Converged");
    assert_eq!(lab.agent_property("NRestarts"), "1");
    lab.guest.run("journalctl --unit nixfleet-agent | grep 'Watchdog timeout'");
}
