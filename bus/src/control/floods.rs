//! Finds a host that sends faster than a stream can store, and so crowds out all others.
//!
//! NATS has no limit on a client's rate. Nor will a subscription do for counting, as a sender can
//! break that with a header. So while a stream is busy, its newest message is sampled.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use async_nats::HeaderMap;
use bytes::Bytes;
use nixfleet_proto::HostName;
use tokio::time::{Instant, sleep, timeout};

use super::{ControlClient, PROBE};
use crate::{
    BusError,
    subjects::{Topic, host_of},
};

const PAUSE: Duration = Duration::from_secs(1);
/// Messages a second, from all hosts together.
const BUSY_REPORTS: f64 = 50.0;
const TOO_MANY_REPORTS: f64 = 5000.0;
const BUSY_HEARTBEATS: f64 = 1000.0;
/// A report that waits this long to be stored is in a queue.
const LONG_WAIT: Duration = Duration::from_millis(500);
const SAMPLES: usize = 32;
/// A host floods if it sent this many of the samples, in this many looks in a row. An agent that
/// hands in what it has kept through an outage is done sooner.
const SHARE: usize = SAMPLES / 4;
const LOOKS: u32 = 3;

impl ControlClient {
    /// Names each host that floods, again and again while it does. It never returns.
    pub async fn watch_floods(&self, found: impl Fn(HostName)) {
        tokio::join!(
            self.watch_stream(Topic::Report, &found),
            self.watch_stream(Topic::Heartbeat, &found)
        );
    }

    async fn watch_stream(&self, topic: Topic, found: &impl Fn(HostName)) {
        let (mut last, mut streaks) = (None, BTreeMap::new());
        loop {
            sleep(PAUSE).await;
            let Ok(extent) = self.connection.extent(topic).await else { continue };
            let before = last.replace((extent.last(), Instant::now()));
            let per_second = before.map_or(0.0, |(sequence, at)| {
                extent.last().saturating_sub(sequence) as f64 / at.elapsed().as_secs_f64()
            });
            let is_busy = match topic {
                Topic::Report if per_second < BUSY_REPORTS => false,
                // An agent waits for each answer, so in a queue it cannot be the one that is loud.
                Topic::Report => per_second >= TOO_MANY_REPORTS || self.reports_queue().await,
                _ => per_second >= BUSY_HEARTBEATS,
            };
            let loud = if is_busy { self.loudest(topic).await } else { Ok(Vec::new()) };
            let Ok(loud) = loud else { continue };
            let streak = |host| (streaks.get(&host).unwrap_or(&0) + 1, host);
            streaks = loud.into_iter().map(streak).map(|(looks, host)| (host, looks)).collect();
            for (host, _) in streaks.iter().filter(|(_, looks)| **looks >= LOOKS) {
                found(host.clone());
            }
        }
    }

    async fn reports_queue(&self) -> bool {
        let subject = Topic::Report.subject(&self.connection.fleet, PROBE);
        let write = self.connection.store("probe", subject, HeaderMap::new(), Bytes::new());
        !matches!(timeout(LONG_WAIT, write).await, Ok(Ok(_)))
    }

    async fn loudest(&self, topic: Topic) -> Result<Vec<HostName>, BusError> {
        let mut seen = BTreeMap::<_, BTreeSet<_>>::new();
        for _ in 0..SAMPLES {
            if let Some(record) = self.connection.last(topic, "*").await?
                && let Some(host) = host_of(&record.subject)
            {
                seen.entry(host).or_default().insert(record.sequence);
            }
            sleep(Duration::from_millis(5)).await;
        }
        Ok(seen.into_iter().filter(|(_, sent)| sent.len() >= SHARE).map(|(host, _)| host).collect())
    }
}
