//! Snapshots, the checkpoints that tie them to the log, and the removal of obsolete data.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use nixfleet_proto::{Digest, HostName, SshKey, Version, log::ReadPositions};
use serde::{Deserialize, Serialize};

use super::{ControlClient, EntryId, Log, objects::Kind};
use crate::{
    BusError,
    connection::encode,
    operator::Envelope,
    subjects::{Topic, host_of, token_of},
};

/// A point of the log at which a snapshot was taken. It outlives the snapshot, as the log is cut
/// only at checkpoints, and a reader of the remaining log starts from one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Checkpoint {
    pub version: Version<1>,
    /// The digest of the log's first entry, which tells this log from any other.
    pub origin: Digest,
    /// The last entry that the snapshot includes, with its digest, time and position.
    pub sequence: u64,
    pub head: Digest,
    pub at: Timestamp,
    pub place: EntryId,
    /// The total events, and bytes of entries and releases, that were logged up to this point.
    pub events: u64,
    pub bytes: u64,
    /// The release in force.
    pub release: Option<Digest>,
    /// The releases that the state needed then.
    pub in_use: BTreeSet<Digest>,
    /// The releases that were logged since the previous checkpoint.
    pub named: BTreeSet<Digest>,
    /// Names the keys of the hosts that had enrolled. An audit that starts here needs them.
    pub enrolled: Option<Digest>,
}

impl Checkpoint {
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

/// The checkpoints that the bus holds.
#[derive(Debug, Default)]
pub struct Checkpoints {
    /// Oldest first.
    pub sound: Vec<Checkpoint>,
    /// The entry numbers of the checkpoints that cannot be read.
    pub damaged: Vec<u64>,
}

/// The last sequences of the streams when a compaction began. The compaction removes nothing that
/// was stored later, as it does not know whether that is needed.
#[derive(Debug, Clone, Copy)]
pub struct StreamEnds {
    objects: u64,
    intents: u64,
}

/// What a compaction must keep.
#[derive(Debug)]
pub struct Kept<'a> {
    pub stream_ends: StreamEnds,
    /// The entries before this checkpoint are removed from the log.
    pub base: Option<&'a Checkpoint>,
    pub checkpoints: &'a [Checkpoint],
    /// These damaged checkpoints stay, as a sign that the releases which they named are unknown.
    pub damaged: &'a [u64],
    pub snapshots: &'a [Checkpoint],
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
    pub async fn checkpoints(&self) -> Result<Checkpoints, BusError> {
        let names = self.connection.names(Kind::Checkpoint).await?;
        let read = |name: String| async move {
            let bytes = self.connection.object(Kind::Checkpoint, &name).await?;
            Ok::<_, BusError>((name, bytes))
        };
        let read: Vec<_> = stream::iter(names).map(read).buffered(16).try_collect().await?;
        let mut checkpoints = Checkpoints::default();
        for (name, bytes) in read {
            match bytes.as_deref().map(Checkpoint::from_bytes) {
                Some(Some(checkpoint)) => checkpoints.sound.push(checkpoint),
                Some(None) => checkpoints.damaged.push(sequence_in(&name)),
                None => {}
            }
        }
        Ok(checkpoints)
    }

    /// The checkpoints that still have a snapshot, newest first.
    pub async fn snapshots(&self) -> Result<Vec<Checkpoint>, BusError> {
        let mut checkpoints = Vec::new();
        for name in self.connection.names(Kind::Snapshot).await?.iter().rev() {
            let bytes = self.connection.object(Kind::Checkpoint, name).await?;
            checkpoints.extend(bytes.as_deref().and_then(Checkpoint::from_bytes));
        }
        Ok(checkpoints)
    }

    pub async fn snapshot(&self, checkpoint: &Checkpoint) -> Result<Option<Vec<u8>>, BusError> {
        self.connection.object(Kind::Snapshot, &checkpoint.name()).await
    }

    pub async fn store_snapshot(
        &self,
        checkpoint: &Checkpoint,
        snapshot: &[u8],
    ) -> Result<(), BusError> {
        self.connection.put(Kind::Snapshot, &checkpoint.name(), snapshot).await?;
        self.connection.put(Kind::Checkpoint, &checkpoint.name(), &checkpoint.to_bytes()).await
    }

    /// Stores the enrolled hosts' keys, and returns the digest by which a checkpoint names them.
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

    pub async fn enrolled(
        &self,
        checkpoint: &Checkpoint,
    ) -> Result<BTreeMap<HostName, SshKey>, BusError> {
        const WHAT: &str = "the keys of the enrolled hosts";
        let Some(digest) = checkpoint.enrolled else { return Ok(BTreeMap::new()) };
        let bytes = self.connection.object(Kind::Keys, &digest.to_string()).await?;
        let bytes = bytes.filter(|bytes| Digest::of(bytes) == digest);
        Envelope::decode(WHAT, &bytes.ok_or_else(|| BusError::unreadable(WHAT, "they are lost"))?)
    }

    /// Returns the remaining log, with the checkpoint that it starts from if it has been cut.
    pub async fn history(&self) -> Result<(Option<Checkpoint>, Log), BusError> {
        if self.connection.extent(Topic::Log).await?.first() <= 1 {
            return Ok((None, self.log()));
        }
        for checkpoint in self.checkpoints().await?.sound {
            if let Some(log) = self.log_after(checkpoint.place).await? {
                return Ok((Some(checkpoint), log));
            }
        }
        Err(BusError::LogTrimmed)
    }

    pub async fn stream_ends(&self) -> Result<StreamEnds, BusError> {
        let objects = self.connection.extent(Topic::Object).await?.last();
        Ok(StreamEnds { objects, intents: self.connection.extent(Topic::Intent).await?.last() })
    }

    /// Removes all but `kept`. The log is cut first, so that it never names a removed object.
    pub async fn keep_only(&self, kept: Kept<'_>) -> Result<(), BusError> {
        let connection = &self.connection;
        if let Some(base) = kept.base {
            // The base's own message stays, as it is what ties the checkpoint to this log.
            connection.purge(Topic::Log, None, base.place.position - 1).await?;
        }
        let names = |checkpoints: &[Checkpoint]| {
            checkpoints.iter().map(Checkpoint::name).collect::<BTreeSet<_>>()
        };
        let (checkpoints, snapshots) = (names(kept.checkpoints), names(kept.snapshots));
        let keys: BTreeSet<_> =
            kept.checkpoints.iter().filter_map(|checkpoint| checkpoint.enrolled).collect();
        let is_needless = |token: &str| {
            let is_unused = |name: &str| {
                let unused =
                    |digest| kept.releases.as_ref().is_some_and(|it| !it.contains(&digest));
                name.parse().is_ok_and(unused)
            };
            let is_unmarked = |name: &str| {
                !checkpoints.contains(name) && !kept.damaged.contains(&sequence_in(name))
            };
            let is_unnamed = |name: &str| name.parse().is_ok_and(|it| !keys.contains(&it));
            Kind::Release.name_in(token).is_some_and(is_unused)
                || Kind::Keys.name_in(token).is_some_and(is_unnamed)
                || Kind::Checkpoint.name_in(token).is_some_and(is_unmarked)
                || Kind::Snapshot.name_in(token).is_some_and(|name| !snapshots.contains(name))
        };
        for subject in connection.subjects(Topic::Object).await? {
            if is_needless(token_of(&subject)) {
                connection.purge(Topic::Object, Some(&subject), kept.stream_ends.objects).await?;
            }
        }
        for subject in connection.subjects(Topic::Intent).await? {
            if let Some(host) = host_of(&subject).filter(|host| !kept.hosts.contains(host)) {
                connection.purge(Topic::Intent, Some(&subject), kept.stream_ends.intents).await?;
                self.known().remove(&host);
            }
        }
        connection.purge(Topic::Report, None, kept.read.reports).await?;
        connection.purge(Topic::Command, None, kept.read.commands).await
    }
}
