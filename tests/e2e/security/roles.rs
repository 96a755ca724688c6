//! What each role may do, and the commands that count for nothing.

use nixfleet_bus::OperatorClient;
use nixfleet_proto::{
    Digest, Signed,
    command::{Action, Answer, Command},
    time::after,
    view::Query,
};
use rustix::process::Signal;

use super::*;

const ROLES: [&str; 4] = ["viewer", "publisher", "operator", "admin"];

/// Each role has an operator of its name.
fn fleet() -> Fleet {
    let mut fleet = Fleet::new(&["a", "new"]).without_key("new");
    for role in ROLES {
        fleet.add_operator(role, role);
    }
    fleet.release("v1");
    fleet.up_with(&["--bootstrap", "release"]);
    fleet
}

fn hold(fleet: &Fleet, key: &str, nonce: &str) -> Command {
    Command {
        version: Version,
        fleet: FleetName::default(),
        key: fleet.key(key).identity.public(),
        nonce: Digest::of(nonce),
        expires_at: after(Timestamp::now(), 600),
        action: Action::Hold("a".parse().unwrap()),
        reason: None,
    }
}

/// Stores a command over a login that the bus lets through, and gives the reconciler's answer.
fn deliver(fleet: &Fleet, command: &Signed<Command>) -> Option<Answer> {
    block_on(async {
        let client = OperatorClient::connect(login(fleet, "ops")).await.unwrap();
        client.store_command(command).await.unwrap();
        // The answer to a nudge shows that a tick has read what was stored before it.
        fleet.line("nudge").ok();
        client.query(&Query::Answer(command.nonce)).await.unwrap().unwrap()
    })
}

fn is_held(fleet: &Fleet) -> bool {
    fleet.query(&["host", "show", "a"])["held"] == true
}

#[test]
fn each_role_may_do_what_is_its_own_and_no_more() {
    let mut fleet = fleet();
    for (line, role, allowed) in [
        ("status", "", &ROLES[..]),
        ("audit export", "", &ROLES[..]),
        ("publish release", "`publisher`", &["publisher", "admin"]),
        ("nudge", "`operator`", &["operator", "admin"]),
        ("host token new", "role", &["admin"]),
        ("host revoke a", "role", &["admin"]),
    ] {
        for name in ROLES {
            let run = fleet.line(&format!("{line} --identity keys/{name}"));
            if allowed.contains(&name) {
                run.ok()
            } else {
                run.exits(1).warns(role)
            };
        }
    }
    fleet.key("stranger");
    fleet.line("status --identity keys/stranger").exits(1).warns("does not know the key");

    // An operator whom a release drops, or whose key it revokes, is out at once.
    fleet.file["operators"].as_table_mut().unwrap().remove("viewer");
    let key = fleet.key("operator").public;
    fleet.configure(&format!("revocations = [{{ hostname = 'operator', pubkey = '{key}' }}]"));
    fleet.release("v2");
    fleet.line("publish release").ok();
    for name in ["viewer", "operator"] {
        let run = fleet.line(&format!("status --identity keys/{name}"));
        run.exits(1).warns("does not know the key");
    }
}

#[test]
fn the_reconciler_refuses_a_command_without_authority_whatever_login_brings_it() {
    let fleet = fleet();
    let sound = |nonce| hold(&fleet, "ops", nonce);
    let expiring =
        |nonce, seconds| Command { expires_at: after(Timestamp::now(), seconds), ..sound(nonce) };
    let revoke = Action::Revoke("a".parse().unwrap());
    for (signer, command, refusal) in [
        ("viewer", hold(&fleet, "viewer", "1"), "viewer lacks the role `operator`"),
        ("publisher", hold(&fleet, "publisher", "2"), "publisher lacks the role `operator`"),
        ("operator", Command { action: revoke, ..hold(&fleet, "operator", "3") }, "role `admin`"),
        ("host-a", hold(&fleet, "host-a", "4"), "has no operator with key"),
        ("ops", expiring("5", -1), "it expired"),
        ("ops", expiring("6", 86400), "too far in the future"),
        ("ops", Command { fleet: "other".parse().unwrap(), ..sound("7") }, "it is for fleet other"),
    ] {
        let answer = deliver(&fleet, &Signed::new(command, &fleet.key(signer).identity)).unwrap();
        assert!(!answer.done && answer.message.as_str().contains(refusal), "{answer:?}");
    }
    assert_eq!(deliver(&fleet, &Signed::new(sound("8"), &fleet.key("viewer").identity)), None);
    assert!(!is_held(&fleet));
    assert_eq!(fleet.query(&["host", "show", "a"])["standing"], "enrolled");
}

#[test]
fn a_replayed_command_does_nothing_even_after_a_restart() {
    let mut fleet = fleet();
    let command = Signed::new(hold(&fleet, "operator", "once"), &fleet.key("operator").identity);
    assert!(deliver(&fleet, &command).unwrap().done && is_held(&fleet));
    fleet.line("host unhold a").ok();
    deliver(&fleet, &command);
    assert!(!is_held(&fleet));

    fleet.down(Signal::KILL);
    fleet.up_with(&[]);
    deliver(&fleet, &command);
    assert!(!is_held(&fleet));
}
