//! The log is the only truth, and grows only with what happens.

use std::{fs, slice};

use nixfleet_bus::{HostClient, HostEvent, OperatorClient};
use nixfleet_proto::{
    Digest, HostName, Signed, Version,
    command::{Action, Answer, Command},
    intent::{Intent, Position},
    log::Rejection,
    report::Heartbeat,
    time::{Timestamp, after},
    view::Query,
};
use rustix::process::Signal;

use super::*;
use crate::harness::{NIXFLEET, PATIENCE};

fn login(fleet: &Fleet, key: &str) -> Login {
    Login::new(&fleet.url(), FleetName::default(), fleet.key(key).identity).unwrap()
}

#[test]
fn idle_ticks_and_heartbeats_write_nothing() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--tick", "100ms", "--poll", "100ms"]);
    fleet.start_agent("a");
    fleet.wait("v1").ok();
    // Nothing tells of an idle tick, so this gives many of them the time to show.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let entries = entries(&fleet);
    let facts = entries.iter().flat_map(|entry| &entry.facts);
    assert_eq!(
        facts.filter(|fact| !matches!(fact, Fact::Report(_) | Fact::Outage { .. })).count(),
        2
    );
    assert!(entries.iter().all(|entry| entry.facts.len() + entry.decisions.len() > 0));
    assert!(entries.len() < 15, "{entries:#?}");
}

#[test]
fn a_read_model_that_is_damaged_at_rest_or_in_use_is_made_anew() {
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
fn reports_that_do_not_verify_are_recorded_once_and_change_nothing() {
    let mut fleet = Fleet::new(&["a", "b"]).running();
    fleet.stop_agent("a", Signal::TERM);
    let facts = entries(&fleet).into_iter().flat_map(|entry| entry.facts);
    let mut reports = facts.filter_map(|f| if let Fact::Report(r) = f { Some(r) } else { None });
    let mut report = (**reports.rfind(|r| r.host.as_str() == "b").unwrap().message()).clone();
    (report.sequence, report.running) = (report.sequence + 100, Some("lie".parse().unwrap()));
    block_on(async {
        let (a, mut events) = HostClient::start(login(&fleet, "host-a"), "a".parse().unwrap());
        while !matches!(events.next().await, HostEvent::Connected) {}
        for signer in ["host-a", "host-b", "ops"].repeat(3) {
            a.store_report(&Signed::new(report.clone(), &fleet.key(signer).identity))
                .await
                .unwrap();
            // Its answer shows that a tick has read the report.
            fleet.nixfleet(&["nudge"]).ok();
        }
    });
    assert_eq!(count_facts(&fleet, |f| matches!(f, Fact::Rejected(Rejection::Report { .. }))), 1);
    assert_eq!(fleet.query(&["host", "list"])[1]["closure"], "v1");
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

#[test]
fn a_host_whose_heartbeat_lacks_its_intent_is_sent_it_again() {
    let mut fleet = Fleet::new(&["a"]).running();
    fleet.stop_agent("a", Signal::TERM);
    fleet.nixfleet(&["nudge"]).ok();
    let resent = async {
        let (a, mut events) = HostClient::start(login(&fleet, "host-a"), "a".parse().unwrap());
        while !matches!(events.next().await, HostEvent::Intent(_)) {}
        let beat = Heartbeat {
            version: Version,
            at: Timestamp::now(),
            intent: None,
            last_report: 0,
            instance: None,
        };
        a.heartbeat(&beat).await.unwrap();
        loop {
            if let HostEvent::Intent(intent) = events.next().await {
                return intent;
            }
        }
    };
    let intent = block_on(async { tokio::time::timeout(PATIENCE, resent).await.unwrap() });
    assert!(intent.last_report > 0);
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

#[test]
fn a_leader_that_thaws_takes_over_from_a_rival_that_only_the_log_shows() {
    let mut fleet = Fleet::new(&["a"]).running();
    fleet.stop_agent("a", Signal::TERM);
    fleet.nixfleet(&["nudge"]).ok();
    fleet.server.as_mut().unwrap().signal(Signal::STOP);
    // Its lease runs out.
    std::thread::sleep(std::time::Duration::from_secs(3));
    block_on(async {
        let (mut log, mut last) = (control(&fleet).await.log(), Vec::new());
        while let Some(bytes) = log.read().await.unwrap().pop() {
            last = bytes;
        }
        let before: Entry = serde_json::from_slice(&last).unwrap();
        let entry = Entry {
            sequence: before.sequence + 1,
            previous: Some(Digest::of(last)),
            facts: vec![Fact::Takeover { reconciler: "rival".into() }],
            decisions: Vec::new(),
            ..before
        };
        log.append(serde_json::to_vec(&entry).unwrap().into()).await.unwrap();
    });
    fleet.server.as_mut().unwrap().signal(Signal::CONT);
    let takeovers = || count_facts(&fleet, |fact| matches!(fact, Fact::Takeover { .. }));
    wait_until("a takeover of its own", || takeovers() == 2);
}
