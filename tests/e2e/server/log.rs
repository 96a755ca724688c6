//! The log on a real bus is the only truth.

use std::{fs, slice};

use nixfleet_bus::OperatorClient;
use nixfleet_proto::{
    Digest, HostName, Signed, Version,
    command::{Action, Answer, Command},
    intent::{Intent, Position},
    time::{Timestamp, after},
    view::Query,
};
use rustix::process::Signal;

use super::*;
use crate::harness::NIXFLEET;

fn login(fleet: &Fleet, key: &str) -> Login {
    Login::new(&fleet.url(), FleetName::default(), fleet.key(key).identity).unwrap()
}

#[test]
fn an_event_index_that_is_damaged_at_rest_or_in_use_is_made_anew() {
    let mut fleet = Fleet::new(&["a"]).running();
    let events = |fleet: &Fleet| fleet.nixfleet(&["rollout", "events", "stable@v1", "--json"]);
    let before = events(&fleet).json_lines();
    assert!(before.len() > 3);
    let damage = |fleet: &Fleet| fleet.write("server/read-model.sqlite", vec![0xa5; 65536]);
    fleet.down(Signal::TERM).ok();
    damage(&fleet);
    fleet.up();
    assert_eq!(events(&fleet).json_lines(), before);

    let path = damage(&fleet);
    events(&fleet).exits(1).warns("being rebuilt");
    wait_until("the events to be back", || events(&fleet).code == 0);
    assert_eq!(events(&fleet).json_lines(), before);
    // The second rebuild waits a while, and `watch` waits with it.
    damage(&fleet);
    fleet.nixfleet(&["rollout", "watch", "stable@v1"]).ok().warns("Trying again");
    assert!(fs::read(path).unwrap().starts_with(b"SQLite"));
}

#[test]
fn an_entry_of_an_unknown_version_or_off_the_chain_stops_the_reconciler() {
    for (field, value, complaint) in [
        ("version", serde_json::json!(2), "upgrade nixfleet"),
        ("previous", serde_json::json!(Digest::of("")), "does not follow from the entry before"),
    ] {
        let mut fleet = Fleet::new(&["a"]);
        fleet.release("v1");
        fleet.up();
        let mut entry = serde_json::to_value(entries(&fleet).pop().unwrap()).unwrap();
        entry[field] = value;
        block_on(async {
            let mut log = control(&fleet).await.log();
            while !log.read().await.unwrap().is_empty() {}
            log.append(entry.to_string().into()).await.unwrap();
        });
        fleet.server.take().unwrap().finish().exits(1).warns(complaint);
    }
}

#[test]
fn two_reconcilers_on_one_log_activate_each_host_once() {
    let mut fleet = Fleet::new(&["a", "b", "c"]).with_waves(&[&["a"], &["b", "c"]]).running();
    let flags =
        "reconciler --identity server/reconciler.key --source release --debounce 0s --poll 100ms";
    let mut rival = fleet.spawn("rival", fleet.command(NIXFLEET).args(flags.split(' ')));
    rival.wait_for_line("fleet: default");
    fleet.release("v2");
    fleet.wait("v2").ok();
    for name in fleet.host_names() {
        assert_eq!(fleet.host(&name).activations(), ["v1", "v2"]);
    }
    rival.stop(Signal::TERM).ok();
    fleet.down(Signal::TERM).ok();
}

#[test]
fn a_command_is_obeyed_once_and_keeps_its_answer_across_a_restart() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet.up();
    let ops = fleet.key("ops").identity;
    let command = Command {
        version: Version,
        fleet: FleetName::default(),
        key: ops.public(),
        nonce: Digest::of("once"),
        expires_at: after(Timestamp::now(), 600),
        action: Action::Hold("a".parse().unwrap()),
        reason: None,
    };
    let command = Signed::new(command, &ops);
    for _ in 0..2 {
        let answer = block_on(async {
            let client = OperatorClient::connect(login(&fleet, "ops")).await.unwrap();
            client.store_command(&command).await.unwrap();
            fleet.nixfleet(&["host", "unhold", "a"]);
            client.query::<Option<Answer>>(&Query::Answer(command.nonce)).await
        });
        assert!(answer.unwrap().unwrap().unwrap().done);
        fleet.down(Signal::KILL);
        fleet.up();
    }
    assert_eq!(count_facts(&fleet, |fact| *fact == Fact::Command(command.clone())), 1);
}

/// A leader may die between a commit and its intents.
#[test]
fn a_start_replaces_an_intent_that_is_behind_the_log() {
    let mut fleet = Fleet::new(&["a"]).running();
    fleet.stop_agent("a", Signal::TERM);
    fleet.nixfleet(&["nudge"]).ok();
    let host: HostName = "a".parse().unwrap();
    let stored = |fleet: &Fleet| {
        let look_up = async { control(fleet).await.look_up_intents(slice::from_ref(&host)).await };
        block_on(look_up).unwrap()[&host].unwrap()
    };
    let right = stored(&fleet);
    let old = Intent {
        version: Version,
        fleet: FleetName::default(),
        host: host.clone(),
        position: Position { sequence: 0, ..right },
        last_report: 0,
        order: None,
        download: None,
        tasks: Default::default(),
    };
    block_on(async {
        let bus = control(&fleet).await;
        bus.look_up_intents(slice::from_ref(&host)).await.unwrap();
        bus.store_intents(vec![old]).await.unwrap();
    });
    assert_ne!(stored(&fleet), right);
    fleet.down(Signal::TERM).ok();
    fleet.up();
    wait_until("the intent to be stored again", || stored(&fleet) == right);
}
