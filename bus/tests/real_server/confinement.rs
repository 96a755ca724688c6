//! A login reaches its own subjects and no others, whatever its client sends.

use async_nats::{Client, HeaderMap};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::{FutureExt, StreamExt};
use nixfleet_bus::control::{Notice, OperatorRequest};
use nixfleet_proto::access::Logins;

use crate::*;

const OWN_REPORTS: &str = "nixfleet.default.reports.web~01~example~com";
const OWN_INTENT: &str =
    "$JS.API.DIRECT.GET.nixfleet-intents-default.nixfleet.default.intents.web~01~example~com";
const OWN_ENROLMENT: &str = "nixfleet.default.enrol.new";
const FOREIGN: [&str; 13] = [
    "nixfleet.default.log.1-of-1",
    "nixfleet.default.reports.Db-01",
    "nixfleet.default.heartbeats.Db-01",
    "nixfleet.default.intents.Db-01",
    "nixfleet.default.notify.Db-01",
    "nixfleet.default.commands.anyone",
    "$JS.API.STREAM.PURGE.nixfleet-log-default",
    "$JS.API.DIRECT.GET.nixfleet-intents-default.nixfleet.default.intents.Db-01",
    "nixfleet.default.enrol.Db-01",
    "nixfleet.default.reports.new",
    "nixfleet.default.publish.anyone",
    "nixfleet.default.query.anyone",
    "$JS.API.DIRECT.GET.nixfleet-intents-default.nixfleet.default.intents.new",
];

/// The key `applicant` may ask to be the host `new`, and is answered.
async fn start() -> Bus {
    let bus = Bus::start().await;
    let mut logins = Logins::of(&release());
    logins.applicants.insert("new".parse().unwrap(), identity("applicant").public());
    let accounts = Accounts::for_logins(&logins, identity("reconciler").public());
    bus.server.set_accounts(accounts).await.unwrap();
    let mut enrolment_endpoint = bus.control.enrolment_endpoint().await.unwrap();
    tokio::spawn(async move { enrolment_endpoint.next().await });
    let applicant = bus.bare("applicant").await;
    soon(async { while applicant.request(OWN_ENROLMENT, "".into()).await.is_err() {} }).await;
    bus
}

/// Sends to each foreign subject: directly, as the reply subject of `own`, and in headers.
/// Returns once `own` has been answered behind all that.
async fn stray(client: &Client, own: &str) {
    for subject in FOREIGN {
        client.publish_with_reply(subject, "_INBOX.direct", "".into()).await.unwrap();
        client.publish_with_reply(own.to_owned(), subject, "".into()).await.unwrap();
        let mut headers = HeaderMap::new();
        for name in ["Nats-Trace-Dest", "Nats-Subject", "Nats-Schedule-Target"] {
            headers.insert(name, subject);
        }
        client.publish_with_headers(own.to_owned(), headers, "".into()).await.unwrap();
    }
    client.request(own.to_owned(), "".into()).await.unwrap();
}

#[tokio::test]
async fn a_host_an_applicant_and_a_viewer_reach_nothing_else_by_subject_reply_or_header() {
    let bus = start().await;
    bus.control.log().append("entry".into()).await.unwrap();
    bus.control.store_intents(vec![intent(DB, 1)]).await.unwrap();
    let mut operator_endpoint = bus.control.operator_endpoint().await.unwrap();
    tokio::spawn(async move {
        while let OperatorRequest::Query(..) = operator_endpoint.next(|| false).await {}
    });

    // It sees every message that arrives in the reconciler's account under those subjects.
    let witness = bus.bare("reconciler").await;
    let mut witnessed = Vec::new();
    for subject in FOREIGN {
        witnessed.push(witness.subscribe(subject).await.unwrap());
    }
    let settle = async || witness.request("$JS.API.INFO", "".into()).await.unwrap();
    settle().await;

    let viewer_key = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed("viewer"));
    let own_queries = format!("nixfleet.default.query.{}", viewer_key.unwrap().public_key());
    let (host, viewer) = (bus.bare(WEB).await, bus.bare("viewer").await);
    stray(&host, OWN_REPORTS).await;
    stray(&host, OWN_INTENT).await;
    stray(&viewer, &own_queries).await;
    stray(&bus.bare("applicant").await, OWN_ENROLMENT).await;
    for topic in ["commands", "publish"] {
        let subject = own_queries.replace("query", topic);
        witnessed.push(witness.subscribe(subject.clone()).await.unwrap());
        settle().await;
        viewer.publish(subject, "".into()).await.unwrap();
        viewer.request(own_queries.clone(), "".into()).await.unwrap();
    }

    settle().await;
    for subscriber in &mut witnessed {
        assert!(subscriber.next().now_or_never().is_none());
    }
    assert_eq!(bus.control.log().read().await.unwrap(), [b"entry"]);
    // The witness is not blind.
    bus.control.store_intents(vec![intent(DB, 2)]).await.unwrap();
    soon(witnessed[3].next()).await.unwrap();
    bus.stop().await;
}

#[tokio::test]
async fn a_host_an_applicant_and_a_viewer_hear_nothing_that_is_not_theirs() {
    let bus = start().await;
    let (host, viewer) = (bus.bare(WEB).await, bus.bare("viewer").await);
    let applicant = bus.bare("applicant").await;
    let mut overheard = Vec::new();
    for client in [&host, &viewer, &applicant] {
        for subject in [">", "nixfleet.>", "_INBOX.>", "_R_.>", "nixfleet.default.notify.Db-01"] {
            overheard.push(client.subscribe(subject).await.unwrap());
        }
    }
    overheard.push(applicant.subscribe("nixfleet.default.notify.new").await.unwrap());
    let mut own = host.subscribe("nixfleet.default.notify.web~01~example~com").await.unwrap();
    let (db, mut db_events) = bus.host(DB).await;
    db.store_report(&report(DB, 1)).await.unwrap();
    bus.control.store_intents(vec![intent(DB, 1), intent("new", 1)]).await.unwrap();
    next_intent(&mut db_events).await;
    bus.control.store_intents(vec![intent(WEB, 1)]).await.unwrap();
    soon(own.next()).await.unwrap();
    for subscriber in &mut overheard {
        assert!(subscriber.next().now_or_never().is_none());
    }

    for body in [r#"{"last_by_subj":"nixfleet.default.intents.Db-01"}"#, r#"{"seq":1}"#] {
        let reply = host.request(OWN_INTENT, body.into()).await.unwrap();
        assert!(!String::from_utf8_lossy(&reply.payload).contains(DB));
    }
    bus.stop().await;
}

#[tokio::test]
async fn headers_neither_erase_reports_nor_deafen_the_reconciler() {
    let bus = Bus::start().await;
    let mut notices = bus.control.notices().await.unwrap();
    assert!(matches!(soon(notices.next()).await, Notice::Listening { .. }));
    let ((db, _events), web) = (bus.host(DB).await, bus.bare(WEB).await);
    db.store_report(&report(DB, 1)).await.unwrap();

    // The library writes a value as it is, so a lone line feed makes a line with no colon.
    for (name, value) in [("Nats-Rollup", "all"), ("Nats-Msg-Id", "2"), ("Odd", "a\nno colon")] {
        let mut headers = HeaderMap::new();
        headers
            .insert(name, serde_json::from_value::<async_nats::HeaderValue>(value.into()).unwrap());
        let heartbeats = OWN_REPORTS.replace("reports", "heartbeats");
        web.request_with_headers(heartbeats, headers.clone(), "x".into()).await.unwrap();
        web.request_with_headers(OWN_REPORTS, headers, "x".into()).await.unwrap();
    }
    // The broken line did reach the stream.
    let last = format!(r#"{{"last_by_subj":"{OWN_REPORTS}"}}"#);
    let get = "$JS.API.STREAM.MSG.GET.nixfleet-reports-default";
    let reply = bus.bare("reconciler").await.request(get, last.into()).await.unwrap();
    let reply: serde_json::Value = serde_json::from_slice(&reply.payload).unwrap();
    let stored = STANDARD.decode(reply["message"]["hdrs"].as_str().unwrap()).unwrap();
    assert!(String::from_utf8_lossy(&stored).contains("a\nno colon"));

    let oversized = web.request(OWN_REPORTS, vec![b'x'; 100_000].into()).await.unwrap();
    assert!(String::from_utf8_lossy(&oversized.payload).contains("error"));

    db.store_report(&report(DB, 2)).await.unwrap();
    let (version, at) = (Version, Timestamp::now());
    let beat = nixfleet_proto::report::Heartbeat {
        version,
        at,
        intent: None,
        last_report: 2,
        instance: None,
    };
    db.heartbeat(&beat).await.unwrap();
    soon(async {
        loop {
            match notices.next().await {
                Notice::Heartbeats { heard, .. } if !heard.is_empty() => break,
                Notice::Deaf { cause, .. } => panic!("{cause}"),
                _ => {}
            }
        }
    })
    .await;
    assert_eq!(stored_reports(&bus, 0).await, [(DB.to_owned(), 1), (DB.to_owned(), 2)]);
    bus.stop().await;
}
