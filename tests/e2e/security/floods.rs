//! Logins that send without waiting for answers.

use std::time::Duration;

use super::*;

/// Only `a` has a wave of its own, and no agent runs yet.
fn start(fleet: Fleet) -> Fleet {
    let mut fleet = fleet.with_waves(&[&["a"]]);
    fleet.release("v1");
    fleet.up();
    fleet
}

/// Sends to a subject with `keys/KEY`, until the server's log says that `sender` is cut off.
fn flood(fleet: &Fleet, key: &str, subject: &str, sender: &str) {
    let server = fleet.server.as_ref().unwrap();
    block_on(async {
        let loud = bare(&fleet.url(), fleet, key).await;
        while !server.stderr().contains(&format!("{sender} floods the bus")) {
            let burst = async {
                for _ in 0..2000 {
                    loud.publish(subject.to_owned(), "x".into()).await.unwrap();
                }
                loud.flush().await
            };
            // Once the client is banned, the library blocks until it can reconnect.
            let _ = tokio::time::timeout(Duration::from_secs(1), burst).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    });
}

/// The host `loud` floods a subject that ends in its name, and no other host is affected.
fn host_floods(stem: &str) -> Fleet {
    let mut fleet = start(Fleet::new(&["a", "loud"]));
    flood(&fleet, "host-loud", &format!("{stem}.loud"), "loud");
    fleet.start_agent("a");
    fleet.wait_until_it_runs("a", "v1");
    assert_eq!(fleet.wait_for_alert("report-rate")["host"], "loud");
    fleet.start_agent("loud");
    fleet.wait_for_agent_to_say("loud", "does not know the key");
    fleet
}

#[test]
fn a_host_that_sends_reports_faster_than_the_bus_can_store_loses_its_login() {
    host_floods("nixfleet.default.reports");
}

#[test]
fn a_host_that_floods_with_heartbeats_loses_its_login_until_an_operator_clears_it() {
    let fleet = host_floods("nixfleet.default.heartbeats");
    fleet.line("host clear loud").ok();
    fleet.wait_until_it_runs("loud", "v1");
}

#[test]
fn a_host_that_floods_with_output_loses_its_login() {
    host_floods("nixfleet.default.output");
}

#[test]
fn a_host_that_keeps_asking_for_its_intent_loses_its_login() {
    host_floods("$JS.API.DIRECT.GET.nixfleet-intents-default.nixfleet.default.intents");
}

fn operator_floods(topic: &str) {
    let mut fleet = Fleet::new(&["a"]);
    fleet.add_operator("loud", "operator");
    let fleet = start(fleet);
    let subject = format!("nixfleet.default.{topic}.{}", nats_user(&fleet, "loud").public_key());
    flood(&fleet, "loud", &subject, &fleet.fingerprint("loud"));
    wait_until("its login to go", || {
        fleet.line("status --identity keys/loud").stderr.contains("has just flooded the bus")
    });
    // A slow disk may take longer to store what is left of the flood than one command waits.
    wait_until("a command to be obeyed", || fleet.line("nudge").code == 0);
}

#[test]
fn an_operator_who_floods_with_queries_is_cut_off_and_another_is_obeyed() {
    operator_floods("query");
}

#[test]
fn an_operator_who_floods_with_commands_is_cut_off_and_another_is_obeyed() {
    operator_floods("commands");
}

#[test]
fn a_token_is_refused_past_its_rate_and_cut_off_in_a_flood_and_a_new_one_works() {
    let mut fleet = start(Fleet::new(&["a"]).without_key("a"));
    let token: nixfleet_proto::access::Token = fleet.issue_token("a").parse().unwrap();
    fleet.write("keys/token", token.identity().to_openssh());
    let subject = "nixfleet.default.enrol.a";
    // The answer to a command may come before the bus has its login.
    wait_for("a refusal", || {
        block_on(async {
            let seed = nats_user(&fleet, "token").seed().unwrap();
            let client = async_nats::ConnectOptions::with_nkey(seed).connect(fleet.url()).await;
            let client = client.ok()?;
            let knocks = (0..50).map(|_| client.request(subject, "x".into()));
            let mut replies = futures_util::future::join_all(knocks).await.into_iter().flatten();
            replies.find(|it| String::from_utf8_lossy(&it.payload).contains("send fewer at once"))
        })
    });

    flood(&fleet, "token", subject, "the applicant for a");
    // The tick that answers this comes after the one that takes the login away.
    fleet.line("nudge").ok();
    fleet.start_enrolling("a");
    fleet.wait_for_agent_to_say("a", "the token is used, expired or replaced");
    assert_eq!(fleet.query(&["host", "show", "a"])["standing"], "invited");
    fleet.issue_token("a");
    fleet.wait_for_standing("a", "pending-approval");
}
