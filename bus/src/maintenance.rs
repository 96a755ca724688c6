//! The care of streams: listing and removing what they hold, and staying on a server that can
//! reach them.

use std::{collections::BTreeMap, time::Duration};

use async_nats::{
    HeaderMap,
    jetstream::{ErrorCode, response::Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{BusError, connection::Connection, streams::parse, subjects::Topic};

const FIRST_REPEAT: Duration = Duration::from_secs(1);
/// How long a request waits on a server while there are others to try.
const FIRST_TRIES: Duration = Duration::from_secs(6);
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// Together they outlast most elections of a stream's leader.
const FAILED_CHECKS: u32 = 3;

impl Connection {
    /// The subjects that hold a message, in order.
    pub async fn subjects(&self, topic: Topic) -> Result<Vec<String>, BusError> {
        #[derive(Deserialize)]
        struct Info {
            state: State,
        }
        #[derive(Deserialize)]
        struct State {
            #[serde(default)]
            num_subjects: usize,
            #[serde(default)]
            subjects: BTreeMap<String, IgnoredAny>,
        }
        self.extent(topic).await?;
        let mut subjects = Vec::new();
        loop {
            let request = json!({ "subjects_filter": ">", "offset": subjects.len() });
            let info: Option<Info> = self.call(("INFO", topic), &request, None).await?;
            let Some(Info { state }) = info else { return Ok(subjects) };
            let is_last = state.subjects.is_empty();
            subjects.extend(state.subjects.into_keys());
            if is_last || subjects.len() >= state.num_subjects {
                return Ok(subjects);
            }
        }
    }

    /// Removes the messages up to `last`: those of one subject, or all.
    pub async fn purge(
        &self,
        topic: Topic,
        subject: Option<&str>,
        last: u64,
    ) -> Result<(), BusError> {
        // To the server, a bound of 0 or 1 can mean no bound.
        if last > 0 {
            let request = json!({ "seq": last + 1, "filter": subject.unwrap_or_default() });
            self.call::<IgnoredAny>(("PURGE", topic), &request, None).await?;
        }
        Ok(())
    }

    pub async fn delete_stream(&self, topic: Topic) -> Result<(), BusError> {
        let (action, stream) = ("delete a stream", topic.stream(&self.fleet));
        let subject = format!("$JS.API.STREAM.DELETE.{stream}");
        let reply = self.request(action, subject, HeaderMap::new(), Bytes::new()).await?;
        match parse::<IgnoredAny>(&reply)? {
            Response::Err { error } if error.error_code() != ErrorCode::STREAM_NOT_FOUND => {
                Err(BusError::failed(action, error))
            }
            _ => Ok(()),
        }
    }

    pub fn is_clustered(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// How many servers keep a new stream: as `asked`, or else three of a cluster.
    pub fn replicas(&self, asked: Option<usize>) -> usize {
        asked.unwrap_or(if self.is_clustered() { 3 } else { 1 })
    }

    /// In a cluster, makes the same attempt again while none has ended, and takes the first that
    /// does. A request that comes while a stream has no leader is dropped without a word.
    pub async fn hedged<T, F: Future<Output = T>>(&self, attempt: impl Fn() -> F) -> T {
        let mut attempts = FuturesUnordered::from_iter([attempt()]);
        let mut pause = FIRST_REPEAT;
        loop {
            tokio::select! {
                biased;
                Some(outcome) = attempts.next() => return outcome,
                () = sleep(pause) => attempts.extend(self.is_clustered().then(&attempt)),
            }
            pause = pause.mul_f32(1.2);
        }
    }

    /// Tries another server of a cluster. A server that is cut off from the others keeps its
    /// clients, and answers their pings.
    pub async fn move_on(&self) {
        if self.is_clustered() {
            let (mut link, before) = (self.link.clone(), self.link.borrow().generation);
            let reconnect = async {
                let _ = self.client.force_reconnect().await;
                let _ = link.wait_for(|link| link.generation > before).await;
            };
            let _ = timeout(CHECK_INTERVAL, reconnect).await;
        }
    }

    /// Makes the attempt on each server of a cluster in turn, while nobody serves it there or its
    /// result is not good. One that is not good is still better than an error.
    pub async fn wherever_served<T, F: Future<Output = Result<T, BusError>>>(
        &self,
        attempt: impl Fn() -> F,
        is_good: impl Fn(&T) -> bool,
    ) -> Result<T, BusError> {
        let (mut tries, mut fallback) = (if self.is_clustered() { 3 } else { 1 }, None);
        loop {
            tries -= 1;
            // A server that has just been cut off still sends requests down its dead routes.
            let limit = if tries > 0 { FIRST_TRIES } else { Duration::MAX };
            let Ok(outcome) = timeout(limit, attempt()).await else {
                self.move_on().await;
                continue;
            };
            match outcome {
                Ok(result) if tries == 0 || is_good(&result) => return Ok(result),
                Ok(result) => fallback = Some(result),
                Err(BusError::Unserved { .. }) if tries > 0 => {}
                Err(error) => {
                    if matches!(error, BusError::Unserved { .. } | BusError::TimedOut { .. }) {
                        self.move_on().await;
                    }
                    return fallback.ok_or(error);
                }
            }
            self.move_on().await;
        }
    }

    /// Moves on whenever the log has been out of reach for a while, until the result is dropped.
    pub fn stay_with_the_log(&self) -> JoinSet<()> {
        let connection = self.clone();
        let watch = async move {
            let mut failures = 0;
            while connection.is_clustered() {
                let look = timeout(CHECK_INTERVAL, connection.extent(Topic::Log));
                failures = match tokio::join!(look, sleep(CHECK_INTERVAL)).0 {
                    Ok(Ok(_) | Err(BusError::Disconnected)) => 0,
                    _ => failures + 1,
                };
                if failures == FAILED_CHECKS {
                    failures = 0;
                    connection.move_on().await;
                }
            }
        };
        JoinSet::from_iter([watch])
    }
}
