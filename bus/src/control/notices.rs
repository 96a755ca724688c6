//! What wakes a reconciler: heartbeats, the state of the bus, and news of the streams.
//!
//! Heartbeats pass through a stream in memory that keeps each host's last. That bounds what a
//! flood can cost, and makes each poll a proof that the reconciler would have heard one.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::StreamExt;
use jiff::Timestamp;
use nixfleet_proto::{HostName, report::Heartbeat};
use tokio::{
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{ControlClient, PROBE, from_host};
use crate::{
    BusError, backoff,
    connection::{Connection, OnLoss},
    subjects::{Topic, roll_call, token_of},
};

const HEARTBEAT_POLL: Duration = Duration::from_millis(200);
const STREAM_POLL: Duration = Duration::from_secs(1);
/// A poll that takes longer means that this process or the bus was paused.
const LONGEST_POLL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub enum Notice {
    /// Heartbeats are received from now on, and every agent has been asked for one.
    Listening { since: Timestamp },
    /// Heartbeats could not be read since this time.
    Deaf { since: Timestamp, cause: BusError },
    /// The newest heartbeat of each host that sent one, up to `at`.
    Heartbeats { at: Timestamp, heard: Vec<(HostName, Heartbeat)> },
    /// There may be a report, a command or another reconciler's entry to read.
    Stored,
}

pub struct Notices {
    receiver: mpsc::Receiver<Notice>,
    stored: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Notices {
    pub(super) async fn start(client: ControlClient) -> Result<Self, BusError> {
        let name = "nixfleet reconciler: notices";
        let connection = Connection::open(&client.login, name, OnLoss::Reconnect).await?;
        let news = connection.subscribe(Topic::Stored.all(&connection.fleet)).await?;
        let (sender, receiver) = mpsc::channel(1024);
        let stored = Arc::new(Notify::new());
        let wake = stored.clone();
        let task = async move {
            let _watch = (connection.stay_with_the_log(), connection);
            tokio::join!(relay(news, &wake), poll_streams(&client, &wake), listen(&client, sender));
        };
        Ok(Self { receiver, stored, _task: JoinSet::from_iter([task]) })
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Notice {
        tokio::select! {
            biased;
            Some(notice) = self.receiver.recv() => notice,
            () = self.stored.notified() => Notice::Stored,
        }
    }

    /// Returns a notice about heartbeats if one is queued, without waiting.
    pub fn waiting(&mut self) -> Option<Notice> {
        self.receiver.try_recv().ok()
    }
}

async fn relay(mut news: Subscriber, wake: &Notify) {
    while let Some(message) = news.next().await {
        if token_of(&message.subject) != PROBE {
            wake.notify_one();
        }
    }
}

/// Polls for messages that [`relay`] missed, and for entries by another reconciler.
async fn poll_streams(client: &ControlClient, wake: &Notify) {
    let read = &client.positions;
    let streams =
        [(Topic::Log, &read.log), (Topic::Report, &read.reports), (Topic::Command, &read.commands)];
    loop {
        sleep(STREAM_POLL).await;
        for (topic, position) in streams {
            let extent = client.connection.extent(topic).await;
            if extent.is_ok_and(|extent| extent.last() != position.load(Ordering::Relaxed)) {
                wake.notify_one();
            }
        }
    }
}

async fn listen(client: &ControlClient, notices: mpsc::Sender<Notice>) {
    let mut failures = 0;
    loop {
        let mut heard_until = None;
        let Err(cause) = poll_heartbeats(client, &notices, &mut heard_until).await;
        if let Some(since) = heard_until {
            failures = 0;
            let _ = notices.send(Notice::Deaf { since, cause }).await;
        }
        sleep(backoff(failures).min(STREAM_POLL)).await;
        failures = failures.saturating_add(1);
    }
}

async fn poll_heartbeats(
    client: &ControlClient,
    notices: &mpsc::Sender<Notice>,
    heard_until: &mut Option<Timestamp>,
) -> Result<Infallible, BusError> {
    let connection = &client.connection;
    let link = *connection.link.borrow();
    // A lone server forgets this stream when it restarts, and there is nothing in it to lose.
    connection.create_stream(Topic::Heartbeat, client.replicas).await?;
    let mut position = connection.extent(Topic::Heartbeat).await?.last();
    connection.send("call the roll", roll_call(&connection.fleet), Bytes::new()).await?;
    let since = *heard_until.insert(Timestamp::now());
    let _ = notices.send(Notice::Listening { since }).await;
    loop {
        let started = Instant::now();
        sleep(HEARTBEAT_POLL).await;
        let at = Timestamp::now();
        let batch = client.batch(Topic::Heartbeat, position, usize::MAX, from_host).await;
        // Check this first: after a quick restart, the read fails as if the bus had lost its data.
        if *connection.link.borrow() != link {
            return Err(BusError::Disconnected);
        }
        let batch = batch?;
        if started.elapsed() > LONGEST_POLL {
            return Err(BusError::TimedOut { action: "read heartbeats".to_owned() });
        }
        // After a clock jump, every host would seem to have been silent for the length of the jump.
        if heard_until.is_some_and(|last| at.duration_since(last).unsigned_abs() > 2 * LONGEST_POLL)
        {
            return Err(BusError::failed("read heartbeats", "this machine's clock has jumped"));
        }
        position = batch.position;
        *heard_until = Some(at);
        let parse = |(host, body): (_, Vec<u8>)| Some((host, serde_json::from_slice(&body).ok()?));
        let heard = batch.messages.into_iter().filter_map(parse).collect();
        let _ = notices.send(Notice::Heartbeats { at, heard }).await;
    }
}
