//! JetStream: the streams of a fleet, writes that are acknowledged, and reads from the leader.
//!
//! Nothing here uses a consumer. A read asks the stream's leader for messages by sequence, so it
//! is never stale, has no state to lose in a restart, and leaves a sender's headers unparsed.

use std::time::Duration;

use async_nats::{
    HeaderMap, Message,
    jetstream::{
        ErrorCode,
        publish::PublishAck,
        response::Response,
        stream::{Config, DiscardPolicy, Republish, StorageType},
    },
};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use futures_util::future::try_join_all;
use nixfleet_proto::{FleetName, command::Command, report::Report};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Value, json};

use crate::{
    BusError,
    connection::{Connection, REQUEST_TIMEOUT, encode},
    subjects::Topic,
};

/// Room for the header that the server adds to a message from another account.
const HEADER_BYTES: usize = 1024;
/// The most concurrent reads. This many of the largest messages fit a server's send buffer.
const WINDOW: u64 = 32;
/// What a cluster says, instead of the usual code, when two writes race.
const WRITE_IN_PROGRESS: ErrorCode = ErrorCode(10164);

fn config(topic: Topic, fleet: &FleetName, replicas: usize) -> Config {
    let republish = |to: Topic, headers_only| {
        let destination = to.subject(fleet, "{{wildcard(1)}}");
        Some(Republish { source: topic.all(fleet), destination, headers_only })
    };
    let base = Config {
        name: topic.stream(fleet),
        subjects: vec![topic.all(fleet)],
        num_replicas: replicas,
        // The shortest window allowed. No client of ours sends a message ID, as all who write to a
        // stream share the IDs, and the server must not remember other clients' IDs for long.
        duplicate_window: Duration::from_millis(100),
        ..Config::default()
    };
    // Each sender has one subject, so it can push out only its own messages.
    let capped = |messages, bytes: usize| Config {
        max_messages_per_subject: messages,
        max_message_size: (bytes + HEADER_BYTES) as i32,
        ..base.clone()
    };
    match topic {
        Topic::Report => {
            Config { republish: republish(Topic::Stored, true), ..capped(16, Report::MAX_BYTES) }
        }
        Topic::Command => {
            Config { republish: republish(Topic::Stored, true), ..capped(1024, Command::MAX_BYTES) }
        }
        Topic::Heartbeat => Config { storage: StorageType::Memory, ..capped(1, 1024) },
        Topic::Bookmark => capped(1, 1024),
        Topic::Object => Config { max_messages_per_subject: 1, ..base },
        Topic::Intent => Config {
            max_messages_per_subject: 1,
            allow_direct: true,
            republish: republish(Topic::Notify, false),
            ..base
        },
        _ => Config { deny_delete: true, discard: DiscardPolicy::New, ..base },
    }
}

/// A message as a stream holds it.
#[derive(Debug)]
pub(crate) struct Record {
    pub sequence: u64,
    pub subject: String,
    pub body: Vec<u8>,
}

/// The range of sequences that a stream holds.
#[derive(Debug, Deserialize)]
pub(crate) struct Extent {
    /// Tells a stream from an earlier one of the same name.
    pub created: jiff::Timestamp,
    state: ExtentState,
    cluster: Option<Cluster>,
}

#[derive(Debug, Deserialize)]
struct Cluster {
    leader: Option<String>,
}

#[derive(Debug, Deserialize)]
struct ExtentState {
    first_seq: u64,
    last_seq: u64,
}

impl Extent {
    pub fn first(&self) -> u64 {
        self.state.first_seq
    }

    pub fn last(&self) -> u64 {
        self.state.last_seq
    }
}

/// Converts a JetStream error. A full disk has no single error code, so it is found by text.
fn refusal(action: &str, error: async_nats::jetstream::Error) -> BusError {
    let text = error.to_string();
    let signs = ["no space left", "quota exceeded", "insufficient", "resource limits exceeded"];
    if signs.iter().any(|sign| text.contains(sign)) {
        BusError::Full(text.into())
    } else if error.error_code() == ErrorCode::STREAM_NOT_FOUND {
        BusError::failed(
            action,
            "it is not found; if the bus has lost its data, restore a backup or start the reconciler again",
        )
    } else {
        BusError::failed(action, text)
    }
}

pub(crate) fn parse<T: DeserializeOwned>(reply: &Message) -> Result<Response<T>, BusError> {
    serde_json::from_slice(&reply.payload).map_err(|e| BusError::unreadable("JetStream's reply", e))
}

impl Connection {
    /// Returns the message's sequence once the stream holds it.
    pub async fn store(
        &self,
        action: &str,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<u64, BusError> {
        self.store_within(REQUEST_TIMEOUT, action, subject, headers, body).await
    }

    pub async fn store_within(
        &self,
        limit: Duration,
        action: &str,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<u64, BusError> {
        let exchange = self.exchange(action, subject.clone(), headers, body);
        match parse::<PublishAck>(&self.attempt_within(limit, action, &subject, exchange).await?)? {
            Response::Ok(ack) => Ok(ack.sequence),
            Response::Err { error } => Err(match error.error_code() {
                ErrorCode::STREAM_WRONG_LAST_SEQUENCE | WRITE_IN_PROGRESS => BusError::Conflict,
                _ => refusal(action, error),
            }),
        }
    }

    /// Makes an idempotent call of the JetStream API. The error `tolerated` gives `None`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        (verb, topic): (&str, Topic),
        body: &impl Serialize,
        tolerated: Option<ErrorCode>,
    ) -> Result<Option<T>, BusError> {
        let stream = topic.stream(&self.fleet);
        let (action, subject) =
            (format!("use the stream {stream}"), format!("$JS.API.STREAM.{verb}.{stream}"));
        let body = encode(body);
        let request = || self.request(&action, subject.clone(), HeaderMap::new(), body.clone());
        let reply = match self.hedged(request).await {
            Err(BusError::Unserved { .. }) => {
                Err(BusError::failed(&action, "JetStream is off, or the server is reloading"))
            }
            reply => reply,
        };
        match parse(&reply?)? {
            Response::Ok(answer) => Ok(Some(answer)),
            Response::Err { error } if Some(error.error_code()) == tolerated => Ok(None),
            Response::Err { error } => Err(refusal(&action, error)),
        }
    }

    /// Leaves a stream that exists as it is: its owner may have tuned it.
    pub async fn create_stream(&self, topic: Topic, replicas: usize) -> Result<(), BusError> {
        self.create_stream_from(topic, replicas, None).await
    }

    pub async fn create_stream_from(
        &self,
        topic: Topic,
        replicas: usize,
        first_sequence: Option<u64>,
    ) -> Result<(), BusError> {
        let config = Config { first_sequence, ..config(topic, &self.fleet, replicas) };
        let exists = Some(ErrorCode::STREAM_NAME_EXIST);
        self.call::<IgnoredAny>(("CREATE", topic), &config, exists).await.map(drop)
    }

    pub async fn extent(&self, topic: Topic) -> Result<Extent, BusError> {
        let extent = self.call::<Extent>(("INFO", topic), &json!({}), None).await?;
        // During an election a follower answers, and it may be behind.
        let led = |extent: &Extent| extent.cluster.as_ref().is_none_or(|c| c.leader.is_some());
        let action = || format!("use the stream {}", topic.stream(&self.fleet));
        extent.filter(led).ok_or_else(|| BusError::failed(&action(), "it has no leader"))
    }

    /// Reads the next few messages after sequence `after`. Also returns the sequence up to which
    /// the stream has now been read, which is above `after` and at most `last`.
    pub async fn read(
        &self,
        topic: Topic,
        after: u64,
        last: u64,
    ) -> Result<(Vec<Record>, u64), BusError> {
        let end = last.min(after + WINDOW);
        // The last request skips ahead, over whatever the stream's caps have removed.
        let get = |sequence| self.get(topic, sequence, sequence == end && end < last);
        let found = try_join_all((after + 1..=end).map(get)).await?;
        let reached = match found.last() {
            Some(Some(record)) => record.sequence.min(last),
            _ => last,
        };
        Ok((
            found.into_iter().flatten().filter(|record| record.sequence <= last).collect(),
            reached,
        ))
    }

    pub async fn get(
        &self,
        topic: Topic,
        seq: u64,
        or_next: bool,
    ) -> Result<Option<Record>, BusError> {
        let request = match or_next {
            true => json!({ "seq": seq, "next_by_subj": topic.all(&self.fleet) }),
            false => json!({ "seq": seq }),
        };
        self.message(topic, request).await
    }

    /// The newest message on one subject.
    pub async fn last(&self, topic: Topic, token: &str) -> Result<Option<Record>, BusError> {
        self.message(topic, json!({ "last_by_subj": topic.subject(&self.fleet, token) })).await
    }

    async fn message(&self, topic: Topic, request: Value) -> Result<Option<Record>, BusError> {
        #[derive(Deserialize)]
        struct Reply {
            message: Stored,
        }
        #[derive(Deserialize)]
        struct Stored {
            seq: u64,
            subject: String,
            #[serde(default)]
            data: String,
        }
        let absent = Some(ErrorCode::NO_MESSAGE_FOUND);
        let Some(Reply { message }) = self.call(("MSG.GET", topic), &request, absent).await? else {
            return Ok(None);
        };
        let body = STANDARD.decode(message.data);
        let body = body.map_err(|error| BusError::unreadable("JetStream's reply", error))?;
        Ok(Some(Record { sequence: message.seq, subject: message.subject, body }))
    }
}
