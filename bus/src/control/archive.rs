//! Snapshots, the marks that tie them to the log, and the removal of what they make needless.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use nixfleet_proto::{Digest, HostName, SshKey, Version, log::ReadPositions};
use serde::{Deserialize, Serialize};

use super::{ControlClient, Log, Place, objects::Kind};
use crate::{
    BusError,
    connection::encode,
    operator::Envelope,
    subjects::{Topic, host_of, token_of},
};

/// A point of the log at which a snapshot was taken. It outlives the snapshot, as the log is cut
/// only at marks, and a reader of what is left starts from one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Mark {
    pub version: Version<1>,
    /// The digest of the log's first entry, which tells this log from any other.
    pub origin: Digest,
    /// The entry that it follows, with that entry's digest, time and place.
    pub sequence: u64,
    pub head: Digest,
    pub at: Timestamp,
    pub place: Place,
    /// How many events, and how many bytes of entries and releases, the log had had by then.
    pub events: u64,
    pub bytes: u64,
    /// The release in force.
    pub release: Option<Digest>,
    /// The releases that the state needed then.
    pub in_use: BTreeSet<Digest>,
    /// Those that came since the mark before.
    pub named: BTreeSet<Digest>,
    /// Names the keys of the hosts that had enrolled. An audit that starts here needs them.
    pub enrolled: Option<Digest>,
}

impl Mark {
    fn name(&self) -> String {
        format!("{:020}-{:.16}", self.sequence, self.head)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let json = encode(self);
        [Digest::of(&json).as_bytes(), &json[..]].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (digest, json) = bytes.split_first_chunk()?;
        serde_json::from_slice(json).ok().filter(|_| Digest::of(json).as_bytes() == digest)
    }
}

/// The marks that the bus holds.
#[derive(Debug, Default)]
pub struct Marks {
    /// Oldest first.
    pub sound: Vec<Mark>,
    /// The sequences of those that cannot be read.
    pub damaged: Vec<u64>,
}

/// How far the streams reached at one time. What was stored later is never removed on the
/// strength of what was known then.
#[derive(Debug, Clone, Copy)]
pub struct Horizon {
    objects: u64,
    intents: u64,
}

/// What is still needed.
#[derive(Debug)]
pub struct Kept<'a> {
    pub horizon: Horizon,
    /// The log is cut behind this.
    pub base: Option<&'a Mark>,
    pub marks: &'a [Mark],
    /// These damaged marks stay, as a sign that the releases which they named are unknown.
    pub damaged: &'a [u64],
    pub snapshots: &'a [Mark],
    /// `None` keeps them all.
    pub releases: Option<BTreeSet<Digest>>,
    pub hosts: BTreeSet<HostName>,
    /// Reports and commands up to here are in the log.
    pub read: ReadPositions,
}

fn sequence_in(name: &str) -> u64 {
    name.split('-').next().and_then(|number| number.parse().ok()).unwrap_or(0)
}

impl ControlClient {
    pub async fn marks(&self) -> Result<Marks, BusError> {
        let names = self.connection.names(Kind::Mark).await?;
        let read = |name: String| async move {
            let bytes = self.connection.object(Kind::Mark, &name).await?;
            Ok::<_, BusError>((name, bytes))
        };
        let read: Vec<_> = stream::iter(names).map(read).buffered(16).try_collect().await?;
        let mut marks = Marks::default();
        for (name, bytes) in read {
            match bytes.as_deref().map(Mark::from_bytes) {
                Some(Some(mark)) => marks.sound.push(mark),
                Some(None) => marks.damaged.push(sequence_in(&name)),
                None => {}
            }
        }
        Ok(marks)
    }

    /// The marks that still have a snapshot, newest first.
    pub async fn snapshots(&self) -> Result<Vec<Mark>, BusError> {
        let mut marks = Vec::new();
        for name in self.connection.names(Kind::Snapshot).await?.iter().rev() {
            let bytes = self.connection.object(Kind::Mark, name).await?;
            marks.extend(bytes.as_deref().and_then(Mark::from_bytes));
        }
        Ok(marks)
    }

    pub async fn snapshot(&self, mark: &Mark) -> Result<Option<Vec<u8>>, BusError> {
        self.connection.object(Kind::Snapshot, &mark.name()).await
    }

    pub async fn store_snapshot(&self, mark: &Mark, snapshot: &[u8]) -> Result<(), BusError> {
        self.connection.put(Kind::Snapshot, &mark.name(), snapshot).await?;
        self.connection.put(Kind::Mark, &mark.name(), &mark.to_bytes()).await
    }

    /// Gives what a [`Mark`] names them by.
    pub async fn store_enrolled(
        &self,
        keys: &BTreeMap<HostName, SshKey>,
    ) -> Result<Option<Digest>, BusError> {
        if keys.is_empty() {
            return Ok(None);
        }
        let bytes = Envelope::encode(keys);
        let (digest, connection) = (Digest::of(&bytes), &self.connection);
        if connection.object(Kind::Keys, &digest.to_string()).await?.as_deref() != Some(&bytes) {
            connection.put(Kind::Keys, &digest.to_string(), &bytes).await?;
        }
        Ok(Some(digest))
    }

    pub async fn enrolled(&self, mark: &Mark) -> Result<BTreeMap<HostName, SshKey>, BusError> {
        const WHAT: &str = "the keys of the enrolled hosts";
        let Some(digest) = mark.enrolled else { return Ok(BTreeMap::new()) };
        let bytes = self.connection.object(Kind::Keys, &digest.to_string()).await?;
        let bytes = bytes.filter(|bytes| Digest::of(bytes) == digest);
        Envelope::decode(WHAT, &bytes.ok_or_else(|| BusError::unreadable(WHAT, "they are lost"))?)
    }

    /// All that is left of the log. If its start has been cut off, it goes on from the mark.
    pub async fn history(&self) -> Result<(Option<Mark>, Log), BusError> {
        if self.connection.extent(Topic::Log).await?.first() <= 1 {
            return Ok((None, self.log()));
        }
        for mark in self.marks().await?.sound {
            if let Some(log) = self.log_after(mark.place).await? {
                return Ok((Some(mark), log));
            }
        }
        Err(BusError::LogTrimmed)
    }

    pub async fn horizon(&self) -> Result<Horizon, BusError> {
        let objects = self.connection.extent(Topic::Object).await?.last();
        Ok(Horizon { objects, intents: self.connection.extent(Topic::Intent).await?.last() })
    }

    /// Removes all else. The log goes first, so that nothing in it names what is gone.
    pub async fn keep_only(&self, kept: Kept<'_>) -> Result<(), BusError> {
        let connection = &self.connection;
        if let Some(base) = kept.base {
            // The base's own message stays, as it is what ties the mark to this log.
            connection.purge(Topic::Log, None, base.place.position - 1).await?;
        }
        let names = |marks: &[Mark]| marks.iter().map(Mark::name).collect::<BTreeSet<_>>();
        let (marks, snapshots) = (names(kept.marks), names(kept.snapshots));
        let keys: BTreeSet<_> = kept.marks.iter().filter_map(|mark| mark.enrolled).collect();
        let is_needless = |token: &str| {
            let is_unused = |name: &str| {
                let unused =
                    |digest| kept.releases.as_ref().is_some_and(|it| !it.contains(&digest));
                name.parse().is_ok_and(unused)
            };
            let is_unmarked =
                |name: &str| !marks.contains(name) && !kept.damaged.contains(&sequence_in(name));
            let is_unnamed = |name: &str| name.parse().is_ok_and(|it| !keys.contains(&it));
            Kind::Release.name_in(token).is_some_and(is_unused)
                || Kind::Keys.name_in(token).is_some_and(is_unnamed)
                || Kind::Mark.name_in(token).is_some_and(is_unmarked)
                || Kind::Snapshot.name_in(token).is_some_and(|name| !snapshots.contains(name))
        };
        for subject in connection.subjects(Topic::Object).await? {
            if is_needless(token_of(&subject)) {
                connection.purge(Topic::Object, Some(&subject), kept.horizon.objects).await?;
            }
        }
        for subject in connection.subjects(Topic::Intent).await? {
            if let Some(host) = host_of(&subject).filter(|host| !kept.hosts.contains(host)) {
                connection.purge(Topic::Intent, Some(&subject), kept.horizon.intents).await?;
                self.known().remove(&host);
            }
        }
        connection.purge(Topic::Report, None, kept.read.reports).await?;
        connection.purge(Topic::Command, None, kept.read.commands).await
    }
}
