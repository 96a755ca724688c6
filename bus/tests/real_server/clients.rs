//! Hosts, operators and a reconciler, each through its own client.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    sync::mpsc::{Sender, channel},
};

use futures_util::StreamExt;
use nixfleet_bus::{
    BusError,
    control::{Notice, OperatorRequest},
};
use nixfleet_proto::{
    command::{Action, Answer, Command},
    report::Heartbeat,
    view::{Query, QueryError},
};
use tokio::{
    io::{AsyncWriteExt, copy},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::*;

#[tokio::test]
async fn a_host_gets_its_last_intent_on_connecting_and_later_ones_as_they_come() {
    let bus = Bus::start().await;
    bus.control.store_intents(vec![intent(WEB, 1), intent(DB, 9)]).await.unwrap();
    bus.control.store_intents(vec![intent(WEB, 2)]).await.unwrap();
    let (_web, mut events) = bus.host(WEB).await;
    assert_eq!(next_intent(&mut events).await.position.sequence, 2);

    bus.control.store_intents(vec![intent(DB, 10), intent(WEB, 3)]).await.unwrap();
    assert_eq!(next_intent(&mut events).await.position.sequence, 3);
    bus.stop().await;
}

#[tokio::test]
async fn a_flood_of_reports_pushes_out_only_the_senders_own() {
    let bus = Bus::start().await;
    let ((web, _web_events), (db, _db_events)) = (bus.host(WEB).await, bus.host(DB).await);
    db.store_report_anew(&report(DB, 1)).await.unwrap();
    for sequence in 1..=100 {
        web.store_report(&report(WEB, sequence)).await.unwrap();
    }
    let mut expected = vec![(DB.to_owned(), 1)];
    expected.extend((85..=100).map(|sequence| (WEB.to_owned(), sequence)));
    assert_eq!(stored_reports(&bus, 0).await, expected);
    assert_eq!(stored_reports(&bus, 100).await, [(WEB.to_owned(), 100)]);
    assert!(!bus.control.reports(0, 1).await.unwrap().drained);
    bus.stop().await;
}

/// Another address of the bus. It tells `logins` of each login, and closes all on `hang_ups`.
async fn relay(bus: &Bus, logins: Sender<SocketAddr>, hang_ups: watch::Receiver<()>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, target) =
        (listener.local_addr().unwrap(), bus.server.url().replace("nats://", ""));
    tokio::spawn(async move {
        loop {
            let (mut near, _) = listener.accept().await.unwrap();
            let (logins, mut hang_ups) = (logins.clone(), hang_ups.clone());
            hang_ups.mark_unchanged();
            let mut far = TcpStream::connect(&target).await.unwrap();
            tokio::spawn(async move {
                let ((mut from_near, mut to_near), (mut from_far, mut to_far)) =
                    (near.split(), far.split());
                let up = async {
                    if from_near.peek(&mut [0]).await? > 0 {
                        logins.send(address).unwrap();
                    }
                    copy(&mut from_near, &mut to_far).await
                };
                tokio::select! {
                    _ = up => {}
                    _ = copy(&mut from_far, &mut to_near) => {}
                    _ = hang_ups.changed() => {}
                }
            });
        }
    });
    address.to_string()
}

#[tokio::test]
async fn a_host_tries_every_other_server_before_one_that_it_has_just_tried() {
    let bus = Bus::start().await;
    let ((tell, logins), (hang_up, hang_ups)) = (channel(), watch::channel(()));
    let mut servers = Vec::new();
    for _ in 0..3 {
        servers.push(relay(&bus, tell.clone(), hang_ups.clone()).await);
    }
    let login = Login::new(&servers.join(","), FleetName::default(), identity(WEB)).unwrap();
    let (web, mut events) = HostClient::start(login, WEB.parse().unwrap());
    let assert_in_turn = || {
        let tried: Vec<_> = logins.try_iter().collect();
        assert_eq!(tried.len(), 10);
        let differ = |three: &[SocketAddr]| BTreeSet::from_iter(three).len() == 3;
        assert!(tried.windows(3).all(differ), "{tried:?}");
    };

    for count in 1..=10 {
        next(&mut events, |event| matches!(event, HostEvent::Connected).then_some(())).await;
        if count < 10 {
            hang_up.send_replace(());
        }
    }
    assert_in_turn();
    for sequence in 1..=10 {
        web.store_report_anew(&report(WEB, sequence)).await.unwrap();
    }
    assert_in_turn();
    bus.stop().await;
}

#[tokio::test]
async fn the_roll_is_called_and_heartbeats_are_heard_again_after_the_server_is_killed() {
    let bus = Bus::start().await;
    let (web, mut events) = bus.host(WEB).await;
    let mut notices = bus.control.notices().await.unwrap();
    next(&mut events, |event| matches!(event, HostEvent::RollCall).then_some(())).await;
    assert!(matches!(soon(notices.next()).await, Notice::Listening { .. }));
    web.store_report(&report(WEB, 1)).await.unwrap();

    rustix::process::kill_process(bus.server_pid(), rustix::process::Signal::KILL).unwrap();
    soon(async { while !matches!(notices.next().await, Notice::Deaf { .. }) {} }).await;
    soon(async { while !matches!(notices.next().await, Notice::Listening { .. }) {} }).await;
    next(&mut events, |event| matches!(event, HostEvent::Connected).then_some(())).await;

    let beat = Heartbeat {
        version: Version,
        at: Timestamp::now(),
        intent: None,
        last_report: 1,
        instance: None,
    };
    web.heartbeat(&beat).await.unwrap();
    let expected = [(WEB.parse().unwrap(), beat)];
    let is_it = |notice| matches!(notice, Notice::Heartbeats { heard, .. } if heard == expected);
    soon(async { while !is_it(notices.next().await) {} }).await;
    assert_eq!(stored_reports(&bus, 0).await, [(WEB.to_owned(), 1)]);
    bus.stop().await;
}

#[tokio::test]
async fn answers_and_releases_may_be_larger_than_a_message() {
    let bus = Bus::start().await;
    let publisher = bus.operator("publisher").await;
    let unserved = publisher.query::<String>(&Query::Status).await.unwrap_err();
    assert!(matches!(unserved, BusError::Unserved { .. }), "{unserved}");

    let (mut operator_endpoint, control) =
        (bus.control.operator_endpoint().await.unwrap(), bus.control.clone());
    let large = "0123456789".repeat(130_000);
    let answer = serde_json::value::to_raw_value(&large).unwrap();
    tokio::spawn(async move {
        loop {
            match operator_endpoint.next(|| false).await {
                OperatorRequest::Query(Query::Hosts, question) => {
                    question.answer(Ok(answer.clone())).await
                }
                OperatorRequest::Query(_, question) => {
                    question.answer(Err(QueryError::NotFound("no".into()))).await
                }
                OperatorRequest::Publish(bundle, publication) => {
                    control.store_release(Digest::of(&bundle), &bundle).await.unwrap();
                    publication.answer(Answer { done: true, message: "kept".into() });
                }
            }
        }
    });
    assert!(publisher.query::<String>(&Query::Hosts).await.unwrap().unwrap() == large);
    let missing = publisher.query::<String>(&Query::Status).await.unwrap();
    assert_eq!(missing, Err(QueryError::NotFound("no".into())));

    assert!(publisher.publish(large.clone().into()).await.unwrap().done);
    let part = async |offset| {
        bus.control.release_part(Digest::of(&large), offset, 1).await.unwrap().unwrap()
    };
    assert!(part(600_000).await == (large.as_bytes()[600_000..1 << 20].to_vec(), true));
    assert!(part(1 << 20).await == (large.as_bytes()[1 << 20..].to_vec(), false));
    assert!(bus.control.release(Digest::of(&large)).await.unwrap() == Some(large.into_bytes()));
    assert_eq!(bus.control.release(Digest::of("other")).await, Ok(None));
    bus.stop().await;
}

#[tokio::test]
async fn queries_past_a_keys_limit_are_refused_at_once_and_another_key_is_not_behind_the_rest() {
    let bus = Bus::start().await;
    let subject = |name| {
        let user = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed(name)).unwrap();
        format!("nixfleet.default.query.{}", user.public_key())
    };
    let body = |query| serde_json::json!({ "version": 1, "body": query }).to_string().into();
    let (mut operator_endpoint, viewer) =
        (bus.control.operator_endpoint().await.unwrap(), bus.bare("viewer").await);
    let mut replies = viewer.subscribe("_INBOX.a").await.unwrap();
    for _ in 0..200 {
        viewer.publish_with_reply(subject("viewer"), "_INBOX.a", body(Query::Hosts)).await.unwrap();
    }
    // Nothing is answered so far: one is at the endpoint, and 128 wait.
    for _ in 129..200 {
        let headers = soon(replies.next()).await.unwrap().headers.unwrap();
        assert!(headers.get("Nixfleet-Too-Fast").is_some());
    }
    let refused = bus.operator("viewer").await.query::<()>(&Query::Status).await;
    assert_eq!(refused, Err(BusError::TooFast));

    let other = bus.bare("operator").await;
    other.publish_with_reply(subject("operator"), "_INBOX.b", body(Query::Alerts)).await.unwrap();
    // The refusal of this shows that the endpoint has read the one before.
    other.request(subject("operator"), "".into()).await.unwrap();
    let mut before = 0;
    while !matches!(
        soon(operator_endpoint.next(|| false)).await,
        OperatorRequest::Query(Query::Alerts, _)
    ) {
        before += 1;
        assert!(before <= 2, "another sender's query waits behind the whole flood");
    }
    assert_eq!(before, 2);
    bus.stop().await;
}

#[tokio::test]
async fn a_key_is_told_at_once_what_its_role_does_not_allow() {
    let bus = Bus::start().await;
    let command = Command {
        version: Version,
        fleet: FleetName::default(),
        key: identity("operator").public(),
        nonce: Digest::of("nonce"),
        expires_at: Timestamp::MAX,
        action: Action::Nudge,
        reason: None,
    };
    let command = Signed::new(command, &identity("operator"));
    let (viewer, operator) = (bus.operator("viewer").await, bus.operator("operator").await);
    assert!(matches!(viewer.store_command(&command).await, Err(BusError::Denied { .. })));
    assert!(matches!(operator.publish("x".into()).await, Err(BusError::Denied { .. })));
    operator.store_command(&command).await.unwrap();
    let stored = bus.control.commands(0, 10).await.unwrap().messages;
    assert_eq!(stored, [serde_json::to_vec(&command).unwrap()]);

    let (_client, mut events) = HostClient::start(login(&bus.server, WEB), DB.parse().unwrap());
    let event = soon(events.next()).await;
    assert!(matches!(event, HostEvent::Disconnected(BusError::Denied { .. })), "{event:?}");
    bus.stop().await;
}

/// Why a host gives up on a server that says `greeting` and nothing more.
async fn failure_against(greeting: &'static str) -> BusError {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    let login = Login::new(&url, FleetName::default(), identity(WEB)).unwrap();
    let (_client, mut events) = HostClient::start(login, WEB.parse().unwrap());
    let (mut socket, _) = listener.accept().await.unwrap();
    socket.write_all(greeting.as_bytes()).await.unwrap();
    match soon(events.next()).await {
        HostEvent::Disconnected(error) => error,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_server_that_accepts_and_says_nothing_is_given_up() {
    let error = failure_against("").await;
    assert!(error.is_transient() && error.to_string().contains("timed out"), "{error}");
}

#[tokio::test]
async fn a_nonce_that_is_not_of_the_usual_form_is_not_signed() {
    let greeting = "INFO {\"version\":\"2.15.1\",\"auth_required\":true,\"nonce\":\"a b\"}\r\n";
    assert!(matches!(failure_against(greeting).await, BusError::StrangeLogin { .. }));
}

#[tokio::test]
async fn a_key_holds_one_largest_release_in_a_leader_and_a_small_one_in_a_standby() {
    let bus = Bus::start().await;
    let user = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed("publisher")).unwrap();
    let publisher = bus.bare("publisher").await;
    let send = async |upload: &str, part: String| {
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Nixfleet-Upload", upload);
        headers.insert("Nixfleet-Part", part);
        let subject = format!("nixfleet.default.publish.{}", user.public_key());
        publisher
            .publish_with_reply_and_headers(subject, "_INBOX.a", headers, "x".into())
            .await
            .unwrap();
    };
    // For each, the parts of two uploads, and the sizes of those that are taken whole.
    for (is_standby, sizes, taken) in [(false, [1000, 30], 1000), (true, [40, 30], 30)] {
        let mut endpoint = bus.control.operator_endpoint().await.unwrap();
        for (upload, size) in ["first", "second"].iter().zip(sizes) {
            for number in 1..=size {
                send(upload, format!("{number}-of-{size}")).await;
            }
        }
        send("last", "1-of-1".into()).await;
        let mut held = Vec::new();
        while held.last().is_none_or(|(size, _)| *size > 1) {
            if let OperatorRequest::Publish(bundle, publication) =
                soon(endpoint.next(|| is_standby)).await
            {
                held.push((bundle.len(), publication));
            }
        }
        assert_eq!(held.iter().map(|(size, _)| *size).collect::<Vec<_>>(), [taken, 1]);
    }
    bus.stop().await;
}

#[test]
fn versions_with_known_flaws_are_named() {
    let flaws =
        |version| nixfleet_bus::known_flaws(version).unwrap_or_default().matches("CVE").count();
    assert_eq!(["2.12.4", "2.12.5", "2.12.6", "2.12.10", "2.15.0-dev"].map(flaws), [2, 1, 0, 0, 0]);
}
