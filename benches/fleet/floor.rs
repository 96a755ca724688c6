//! A bare JetStream program that moves as many intents and acknowledged reports as a rollout did.
//!
//! It has a connection for each host, but no accounts, signatures, log, waves or budget.

use std::time::{Duration, Instant};

use async_nats::{
    Client, ConnectOptions,
    jetstream::{
        self,
        stream::{Config, Republish},
    },
};
use futures_util::{StreamExt, stream};
use tokio::task::JoinSet;

use crate::server::Server;

const IN_FLIGHT: usize = 128;

pub struct Traffic {
    pub hosts: usize,
    pub intents: usize,
    pub reports: usize,
    pub intent_bytes: usize,
    pub report_bytes: usize,
}

pub async fn measure(traffic: &Traffic) -> Duration {
    let &Traffic { hosts, intents, reports, intent_bytes, report_bytes } = traffic;
    let dir = tempfile::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let server = Server::start(dir.path(), "").await;
    let connect = async || {
        let options = ConnectOptions::new().request_timeout(None);
        options.connect(server.url()).await.unwrap()
    };
    let control = connect().await;
    for (name, kept) in [("intents", 1), ("reports", 16)] {
        let (source, destination) =
            (format!("{name}.*"), format!("new.{name}.{{{{wildcard(1)}}}}"));
        let config = Config {
            name: name.into(),
            subjects: vec![source.clone()],
            max_messages_per_subject: kept,
            republish: Some(Republish { source, destination, headers_only: false }),
            ..Config::default()
        };
        jetstream::new(control.clone()).create_stream(config).await.unwrap();
    }

    // Intent number `i` goes to host `i % hosts`, which answers with its share of the reports.
    let mut agents = JoinSet::new();
    for host in 0..hosts {
        let client = connect().await;
        let mut own = client.subscribe(format!("new.intents.{host}")).await.unwrap();
        client.flush().await.unwrap();
        agents.spawn(async move {
            for intent in (host..intents).step_by(hosts) {
                own.next().await.unwrap();
                for _ in intent * reports / intents..(intent + 1) * reports / intents {
                    store(&client, format!("reports.{host}"), report_bytes).await;
                }
            }
        });
    }
    let arrivals = control.subscribe("new.reports.*").await.unwrap();
    let start = Instant::now();
    let sends = stream::iter(0..intents).for_each_concurrent(IN_FLIGHT, |intent| {
        store(&control, format!("intents.{}", intent % hosts), intent_bytes)
    });
    tokio::join!(sends, arrivals.take(reports).count(), agents.join_all());
    start.elapsed()
}

async fn store(client: &Client, subject: String, bytes: usize) {
    let reply = client.request(subject, vec![b'x'; bytes].into()).await.unwrap();
    let reply = String::from_utf8_lossy(&reply.payload);
    assert!(!reply.contains("error"), "{reply}");
}
