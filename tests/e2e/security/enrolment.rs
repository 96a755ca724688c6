//! Tokens, approval, revocation, and the way back.

use std::fs;

use rustix::process::Signal;

use super::*;

/// `a` has its key in the fleet file, and `new` has none.
fn fleet() -> Fleet {
    let mut fleet = Fleet::new(&["a", "new"]).without_key("new");
    fleet.release("v1");
    fleet.up();
    fleet.start_agent("a");
    fleet
}

/// The host loses its key and its agent's state.
fn reinstall(fleet: &mut Fleet, host: &str) {
    fleet.stop_agent(host, Signal::TERM);
    fs::remove_file(fleet.key(&format!("host-{host}")).path).unwrap();
    fs::remove_dir_all(fleet.host(host).state_dir()).unwrap();
    fleet.host(host).set_current("v0");
}

#[test]
fn a_host_with_a_token_waits_for_approval_and_gets_nothing_until_then() {
    let mut fleet = fleet();
    fleet.start_enrolling("new");
    fleet.wait_for_agent_to_say("new", "cannot use token-new");
    let token = fleet.issue_token("new");

    let fingerprint = fleet.fingerprint("host-new");
    assert_eq!(fleet.wait_for_standing("new", "pending-approval")["fingerprint"], fingerprint);
    assert_eq!(fleet.wait_for_alert("pending-approval")["host"], "new");
    let status = fleet.wait_for_agent_to_say("new", "pending approval");
    assert_eq!(status["pendingApproval"], true);
    assert!(!fleet.server.as_ref().unwrap().stderr().contains("Violation"));
    assert_eq!(status["fingerprint"], fingerprint);

    // The wait outlives the server, and a whole rollout passes the host by.
    fleet.down(Signal::KILL);
    fleet.up();
    fleet.release("v2");
    fleet.wait("v2").ok();
    assert_eq!(fleet.query(&["why", "new"])["code"], "not-enrolled");
    assert!(fleet.host("new").calls().is_empty());

    let other = fleet.fingerprint("host-a");
    fleet.line(&format!("host approve new --fingerprint {other}")).exits(1).warns(&fingerprint);
    fleet.line(&format!("host approve new --fingerprint {fingerprint}")).ok();
    fleet.wait_until_it_runs("new", "v2");
    assert_eq!(fleet.host("new").activations(), ["v2"]);
    fleet.line("host token new").exits(1).warns("new is enrolled");
    fleet.line("host token a").exits(1).warns("has its key in the fleet file");

    // The token is in the file that the test wrote, and nowhere else.
    fleet.line("audit export --out audit.jsonl").ok();
    let secret = &token[token.len() - 40..];
    let found = fleet.run(fleet.command("grep").args(["-rlF", "-e", secret, "."]));
    assert_eq!(found.ok().stdout, "./token-new\n");
}

#[test]
fn a_token_works_once_for_one_host_and_not_after_its_time() {
    let mut fleet = Fleet::new(&["new", "other"]).without_key("new").without_key("other");
    fleet.release("v1");
    fleet.up();
    fleet.write("token-other", fleet.issue_token("new"));
    fleet.start_enrolling("other");
    fleet.wait_for_agent_to_say("other", "the token is for another host or fleet");

    fleet.start_enrolling("new");
    let first = fleet.wait_for_standing("new", "pending-approval")["fingerprint"].clone();
    reinstall(&mut fleet, "new");
    fleet.start_enrolling("new");
    fleet.wait_for_agent_to_say("new", "the token is used, expired or replaced");
    assert_eq!(fleet.query(&["host", "show", "new"])["fingerprint"], first);

    fleet.stop_agent("other", Signal::TERM);
    fs::remove_dir_all(fleet.host("other").state_dir()).unwrap();
    // On a slow machine so short a life may be over before the command is judged.
    let issued = wait_for("a token", || {
        Some(fleet.line("host token other --expires 2s")).filter(|run| run.code == 0)
    });
    fleet.write("token-other", issued.stdout);
    fleet.wait_for_standing("other", "not-enrolled");
    fleet.start_enrolling("other");
    fleet.wait_for_agent_to_say("other", "the token is used, expired or replaced");
    fleet.line("host approve other").exits(1).warns("no key waits");
    fleet.line("host token other --expires 31d").exits(2);
}

#[test]
fn a_revoked_key_never_returns_and_a_reinstalled_host_does() {
    let mut fleet = fleet();
    fleet.enrol("new");
    fleet.wait_until_it_runs("new", "v1");

    fleet.line("host revoke new --reason stolen").ok().prints(&fleet.fingerprint("host-new"));
    fleet.wait_for_agent_to_say("new", "does not know the key");
    fleet.release("v2");
    fleet.wait("v2").ok();
    assert_eq!(fleet.query(&["why", "new"])["code"], "revoked");
    fleet.issue_token("new");
    fleet.wait_for_agent_to_say("new", "was revoked, and can never enrol again");
    assert_eq!(fleet.host("new").activations(), ["v1"]);

    // The refusal has not used the token up.
    reinstall(&mut fleet, "new");
    fleet.start_enrolling("new");
    fleet.wait_for_standing("new", "pending-approval");
    fleet.line("host approve new").ok().prints(&fleet.fingerprint("host-new"));
    fleet.wait_until_it_runs("new", "v2");

    fleet.line("audit export --out audit.jsonl").ok();
    let findings = fleet.line("audit verify audit.jsonl --approvals --json").json();
    assert_eq!(findings["enrolments"], 2);
    assert_eq!(findings["approvals"].as_array().unwrap().len(), 2);
}

#[test]
fn a_signed_revocation_cuts_a_host_off_and_outlasts_its_entry() {
    let mut fleet = Fleet::new(&["a", "b"]).running();
    fleet.configure("revocations = [{ hostname = 'b', reason = 'stolen' }]");
    fleet.release("v2");
    fleet.wait_for_agent_to_say("b", "does not know the key");
    fleet.wait("v2").ok();

    fleet.file.remove("revocations");
    fleet.release("v3");
    fleet.wait("v3").ok();
    assert_eq!(fleet.query(&["why", "b"])["code"], "revoked");
    fleet.wait_for_agent_to_say("b", "does not know the key");
    assert_eq!(fleet.host("b").activations(), ["v1"]);

    reinstall(&mut fleet, "b");
    fleet.add_host("b");
    fleet.release("v4");
    fleet.start_agent("b");
    fleet.wait_until_it_runs("b", "v4");
    fleet.shell("nixfleet audit export | nixfleet audit verify -").ok();
}
