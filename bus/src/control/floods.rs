//! Finds a login that sends so fast that it crowds out all others.
//!
//! NATS has no limit on a client's rate. What comes straight to a reconciler is counted as it
//! arrives. What goes to a stream is not, as a sender can break a subscription with a header: while
//! a stream is busy, its newest message is sampled.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use async_nats::HeaderMap;
use bytes::Bytes;
use nixfleet_proto::access::Sender;
use tokio::time::{Instant, sleep, timeout};

use super::{ControlClient, PROBE, rate_limiter::FLOOD_SECONDS};
use crate::{
    BusError,
    connection::{Connection, OnLoss},
    subjects::{Topic, host_of, key_of},
};

const PAUSE: Duration = Duration::from_secs(1);
/// Messages a second, from all senders together. Below this no stream is looked into.
const BUSY: f64 = 50.0;
const TOO_MANY_REPORTS: f64 = 5000.0;
const TOO_MANY_HEARTBEATS: f64 = 1000.0;
/// A command of ours comes with two queries, so the limit on those keeps a key below this.
const TOO_MANY_COMMANDS: f64 = 300.0;
/// A message that waits this long to be stored is in a queue.
const LONG_WAIT: Duration = Duration::from_millis(500);
/// Twice the commands that one key can have on their way, if it waits for each answer.
const LONG_QUEUE: f64 = 128.0;
const SAMPLES: usize = 32;
/// A login is loud if it sent this many of the samples. An agent that hands in what it has kept
/// through an outage is done before it counts as a flood.
const SHARE: usize = SAMPLES / 4;

pub(super) fn sender_of(topic: Topic, subject: &str) -> Option<Sender> {
    match topic {
        Topic::Query | Topic::Command | Topic::Publish => key_of(subject).map(Sender::Operator),
        Topic::Enrol => host_of(subject).map(Sender::Applicant),
        _ => host_of(subject).map(Sender::Host),
    }
}

impl ControlClient {
    /// Names each login that floods, again and again while it does. It never returns.
    pub async fn watch_floods(&self, found: impl Fn(Sender)) {
        let mut counted = self.floods.subscribe();
        let relay = async {
            loop {
                counted.recv().await.into_iter().for_each(&found);
            }
        };
        let overhear = async {
            while self.count_intent_requests().await.is_err() {
                sleep(PAUSE).await;
            }
        };
        tokio::join!(
            relay,
            overhear,
            self.watch_stream(Topic::Report, &found),
            self.watch_stream(Topic::Heartbeat, &found),
            self.watch_stream(Topic::Command, &found),
        );
    }

    /// The server answers these itself, so none can be refused.
    async fn count_intent_requests(&self) -> Result<(), BusError> {
        let name = "nixfleet reconciler: floods";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        let mut requests = self.subscription(&connection, Topic::Intent, 0).await?;
        let _watch = connection.stay_with_the_log();
        loop {
            let _ = requests.next().await;
        }
    }

    async fn watch_stream(&self, topic: Topic, found: &impl Fn(Sender)) {
        let (mut last, mut streaks) = (None, BTreeMap::new());
        loop {
            sleep(PAUSE).await;
            let Ok(extent) = self.connection.extent(topic).await else { continue };
            let before = last.replace((extent.last(), Instant::now()));
            let per_second = before.map_or(0.0, |(sequence, at)| {
                extent.last().saturating_sub(sequence) as f64 / at.elapsed().as_secs_f64()
            });
            let is_crowded = self.is_crowded(topic, per_second).await;
            let loud = if is_crowded { self.loudest(topic).await } else { Ok(Vec::new()) };
            let Ok(loud) = loud else { continue };
            let streak = |sender| (streaks.get(&sender).unwrap_or(&0) + 1, sender);
            streaks = loud.into_iter().map(streak).map(|(looks, it)| (it, looks)).collect();
            for (sender, _) in streaks.iter().filter(|(_, looks)| **looks >= FLOOD_SECONDS) {
                found(sender.clone());
            }
        }
    }

    async fn is_crowded(&self, topic: Topic, per_second: f64) -> bool {
        match topic {
            _ if per_second < BUSY => false,
            // An agent waits for each answer, so in a queue it cannot be the one that is loud.
            Topic::Report => per_second >= TOO_MANY_REPORTS || self.queues(topic, LONG_WAIT).await,
            Topic::Command => {
                let wait = Duration::from_secs_f64(LONG_QUEUE / per_second);
                per_second >= TOO_MANY_COMMANDS || self.queues(topic, wait.max(LONG_WAIT)).await
            }
            _ => per_second >= TOO_MANY_HEARTBEATS,
        }
    }

    /// Whether a write has to wait for so long.
    async fn queues(&self, topic: Topic, wait: Duration) -> bool {
        let subject = topic.subject(&self.connection.fleet, PROBE);
        let write = self.connection.store("probe", subject, HeaderMap::new(), Bytes::new());
        !matches!(timeout(wait, write).await, Ok(Ok(_)))
    }

    async fn loudest(&self, topic: Topic) -> Result<Vec<Sender>, BusError> {
        let mut seen = BTreeMap::<_, BTreeSet<_>>::new();
        for _ in 0..SAMPLES {
            if let Some(record) = self.connection.last(topic, "*").await?
                && let Some(sender) = sender_of(topic, &record.subject)
            {
                seen.entry(sender).or_default().insert(record.sequence);
            }
            sleep(Duration::from_millis(5)).await;
        }
        Ok(seen.into_iter().filter(|(_, sent)| sent.len() >= SHARE).map(|(it, _)| it).collect())
    }
}
