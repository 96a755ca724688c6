//! Copies a fleet's log, releases and snapshots to a file, and back.
//!
//! Reports and intents are left out: hosts report again, and intents follow from the log.

mod file;

use std::io::{self, BufRead, Seek, Write};

use async_nats::{HeaderMap, header::NATS_EXPECTED_LAST_SEQUENCE};
use jiff::Timestamp;
use nixfleet_proto::{
    Digest, FleetName, Text, Version,
    intent::Epoch,
    log::{Entry, Fact, ReadPositions},
};
use serde::Serialize;

use self::file::{Message, Reader, Writer};
use super::objects::Kind;
use crate::{
    BusError, Login,
    connection::{Connection, OnLoss, encode},
    parts::{self, Assembly},
    subjects::{Topic, token_of},
};

pub(super) const RESTORING: &str = "running";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    #[error(transparent)]
    Bus(BusError),
    #[error("this takes the reconcilers' key; give it with `--identity`, and check `--fleet`")]
    Denied,
    #[error(transparent)]
    File(#[from] io::Error),
    #[error("{0}")]
    Unusable(Text),
    #[error("the fleet's log is empty; check `--server` and `--fleet`")]
    Empty,
    #[error("old entries were dropped during the copy; try again")]
    Overtaken,
    #[error("a reconciler is connected to the bus; stop every one first")]
    InUse,
    #[error("the bus already holds a log of this fleet; give `--replace` to delete it")]
    Occupied,
}

impl From<BusError> for BackupError {
    fn from(error: BusError) -> Self {
        if matches!(error, BusError::Denied { .. }) { Self::Denied } else { Self::Bus(error) }
    }
}

/// What a backup holds.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Contents {
    pub fleet: FleetName,
    /// The number and the time of its last entry.
    pub sequence: u64,
    pub at: Timestamp,
}

/// Follows the messages of a log to its last whole entry.
#[derive(Default)]
struct Tail {
    first: Option<u64>,
    last: u64,
    assembly: Assembly,
    entry: Option<Vec<u8>>,
}

impl Tail {
    fn add(&mut self, message: &Message) -> Result<(), BackupError> {
        if message.topic != Topic::Log {
            return Ok(());
        }
        let part = message.token.parse().ok().filter(|_| message.sequence > 0);
        let follows = self.first.is_none() || self.last.checked_add(1) == Some(message.sequence);
        let Some(part) = part.filter(|_| follows) else {
            let detail = format!("the log is damaged after message {}", self.last);
            return Err(BackupError::Unusable(detail.into()));
        };
        self.first.get_or_insert(message.sequence);
        self.last = message.sequence;
        // A log that was cut may begin with the last part of an entry.
        if let Ok(Some(entry)) = self.assembly.add(part, &message.body) {
            self.entry = Some(entry);
        }
        Ok(())
    }

    fn entry(&self) -> Result<(Entry, Digest), BackupError> {
        let bytes = self.entry.as_ref().ok_or(BackupError::Empty)?;
        let unreadable = |error| format!("the log's last entry cannot be read: {error}").into();
        let entry =
            serde_json::from_slice(bytes).map_err(|e| BackupError::Unusable(unreadable(e)))?;
        Ok((entry, Digest::of(bytes)))
    }

    fn contents(&self, fleet: &FleetName) -> Result<Contents, BackupError> {
        let (Entry { sequence, at, .. }, _) = self.entry()?;
        Ok(Contents { fleet: fleet.clone(), sequence, at })
    }
}

/// Writes a backup to `file`. Reconcilers may keep running meanwhile.
pub async fn backup(login: &Login, file: impl Write) -> Result<Contents, BackupError> {
    let connection = Connection::open(login, "nixfleet bus backup", OnLoss::Reconnect).await?;
    let (mut writer, mut tail) = (Writer::new(file, login.fleet())?, Tail::default());
    let mut copy = async |topic: Topic, first: u64, last: u64| {
        let mut position = first.saturating_sub(1);
        while position < last {
            let (records, reached) = connection.read(topic, position, last).await?;
            if topic == Topic::Log && (records.len() as u64) < reached - position {
                return Err(BackupError::Overtaken);
            }
            for record in records {
                let token = token_of(&record.subject).to_owned();
                let message =
                    Message { topic, sequence: record.sequence, token, body: record.body };
                tail.add(&message)?;
                writer.add(&message)?;
            }
            position = reached;
        }
        Ok(())
    };
    // Reading in this order ensures that the backup has the snapshot's entry, and every release
    // that a copied entry names.
    let snapshot = connection.names(Kind::Checkpoint).await?.pop();
    let end = connection.extent(Topic::Log).await?.last();
    let objects = connection.extent(Topic::Object).await?;
    copy(Topic::Object, objects.first(), objects.last()).await?;
    // The log may have been cut meanwhile, but never after a snapshot that is still there.
    let start = connection.extent(Topic::Log).await?.first();
    let snapshots = connection.names(Kind::Snapshot).await?;
    if start > 1 && !snapshot.is_some_and(|name| snapshots.contains(&name)) {
        return Err(BackupError::Overtaken);
    }
    copy(Topic::Log, start, end).await?;
    let contents = tail.contents(login.fleet())?;
    writer.end()?;
    Ok(contents)
}

/// A backup that has been read to its end, and is whole.
pub struct Backup<R> {
    file: R,
    tail: Tail,
    contents: Contents,
}

impl<R: BufRead + Seek> Backup<R> {
    pub fn check(mut file: R, fleet: &FleetName) -> Result<Self, BackupError> {
        let (mut reader, mut tail) = (Reader::new(&mut file, fleet)?, Tail::default());
        while let Some(message) = reader.next()? {
            tail.add(&message)?;
        }
        file.rewind()?;
        Ok(Self { file, contents: tail.contents(fleet)?, tail })
    }

    /// Makes the fleet's streams anew, and ends the log with an entry that begins a new epoch. If
    /// this breaks off, no reconciler starts until it has been done again.
    pub async fn restore(
        self,
        login: &Login,
        replicas: Option<usize>,
        replace: bool,
    ) -> Result<Contents, BackupError> {
        let Self { file, tail, contents } = self;
        let connection = Connection::open(login, "nixfleet bus restore", OnLoss::Reconnect).await?;
        let first = tail.first.unwrap_or(1);
        clear(&connection, connection.replicas(replicas), replace, first).await?;

        let (mut reader, mut last) = (Reader::new(file, login.fleet())?, first - 1);
        let mut store = async |topic: Topic, token: &str, body| {
            let mut headers = HeaderMap::new();
            if topic == Topic::Log {
                headers.insert(NATS_EXPECTED_LAST_SEQUENCE, last.to_string());
                last += 1;
            }
            let subject = topic.subject(login.fleet(), token);
            connection.store("restore a message", subject, headers, body).await
        };
        while let Some(Message { topic, token, body, .. }) = reader.next()? {
            store(topic, &token, body.into()).await?;
        }
        for (part, body) in parts::split(encode(&new_epoch(&tail)?)) {
            store(Topic::Log, &part.to_string(), body).await?;
        }
        connection.remove(Kind::Restore, RESTORING).await?;
        Ok(contents)
    }
}

async fn clear(
    connection: &Connection,
    replicas: usize,
    replace: bool,
    first: u64,
) -> Result<(), BackupError> {
    if connection.finds_a_reconciler().await? {
        return Err(BackupError::InUse);
    }
    for topic in [Topic::Log, Topic::Object] {
        connection.create_stream(topic, replicas).await?;
    }
    let broke_off = connection.object(Kind::Restore, RESTORING).await?.is_some();
    if connection.extent(Topic::Log).await?.last() > 0 && !replace && !broke_off {
        return Err(BackupError::Occupied);
    }
    // The restore marker is stored before anything is deleted, and is the only object that stays.
    let objects = connection.extent(Topic::Object).await?.last();
    connection.put(Kind::Restore, RESTORING, &[]).await?;
    connection.purge(Topic::Object, None, objects).await?;
    for topic in [Topic::Log, Topic::Intent, Topic::Report, Topic::Command, Topic::Bookmark] {
        connection.delete_stream(topic).await?;
    }
    Ok(connection.create_stream_from(Topic::Log, replicas, Some(first)).await?)
}

fn new_epoch(tail: &Tail) -> Result<Entry, BackupError> {
    let (last, head) = tail.entry()?;
    let at = Timestamp::now().max(last.at);
    let epoch = Epoch(at.as_millisecond().max(last.epoch.0.saturating_add(1)));
    Ok(Entry {
        version: Version,
        sequence: last.sequence.saturating_add(1),
        epoch,
        previous: Some(head),
        at,
        read: ReadPositions::default(),
        facts: vec![Fact::Restored { epoch, witness: None }],
        decisions: Vec::new(),
    })
}
