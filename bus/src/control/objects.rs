//! Named values of any size: releases, snapshots and their checkpoints.
//!
//! NATS's own object store reads through a consumer, which may sit on a replica that is behind, and
//! stalls after a restart. These are read from the stream's leader, part by part.

use async_nats::HeaderMap;
use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::{
    BusError,
    connection::Connection,
    parts::PART_BYTES,
    subjects::{Topic, token_of},
};

const PARTS_AT_ONCE: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Release,
    Snapshot,
    Checkpoint,
    /// The keys of enrolled hosts, which checkpoints share.
    Keys,
    /// A marker that exists while a restore is unfinished.
    Restore,
}

impl Kind {
    fn word(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Snapshot => "snapshot",
            Self::Checkpoint => "mark",
            Self::Keys => "keys",
            Self::Restore => "restore",
        }
    }

    fn token(self, name: &str, part: usize) -> String {
        format!("{}~{name}~{part}", self.word())
    }

    /// The name of the object that a part belongs to, if that is of this kind.
    pub fn name_in(self, token: &str) -> Option<&str> {
        Some(token.strip_prefix(self.word())?.strip_prefix('~')?.split_once('~')?.0)
    }
}

impl Connection {
    /// Every part but the last is full. The first is written last, so an object is whole or absent.
    pub(super) async fn put(&self, kind: Kind, name: &str, bytes: &[u8]) -> Result<(), BusError> {
        let action = format!("store the {} {name}", kind.word());
        for part in (0..=bytes.len() / PART_BYTES).rev() {
            let body = &bytes[part * PART_BYTES..bytes.len().min((part + 1) * PART_BYTES)];
            let subject = Topic::Object.subject(&self.fleet, &kind.token(name, part));
            self.store(&action, subject, HeaderMap::new(), Bytes::copy_from_slice(body)).await?;
        }
        Ok(())
    }

    pub(super) async fn object(&self, kind: Kind, name: &str) -> Result<Option<Vec<u8>>, BusError> {
        let (mut bytes, mut parts) = (Vec::new(), 0..1);
        loop {
            let Some((more, has_more)) = self.parts(kind, name, parts.clone()).await? else {
                return Ok(None);
            };
            bytes.extend(more);
            if !has_more {
                return Ok(Some(bytes));
            }
            parts = parts.end..parts.end + PARTS_AT_ONCE;
        }
    }

    /// Some parts of an object, and whether others follow. `None` if one is missing.
    pub(super) async fn parts(
        &self,
        kind: Kind,
        name: &str,
        parts: std::ops::Range<usize>,
    ) -> Result<Option<(Vec<u8>, bool)>, BusError> {
        let get = |part| async move { self.last(Topic::Object, &kind.token(name, part)).await };
        let mut bytes = Vec::new();
        for record in try_join_all(parts.map(get)).await? {
            let Some(record) = record else { return Ok(None) };
            bytes.extend_from_slice(&record.body);
            if record.body.len() < PART_BYTES {
                return Ok(Some((bytes, false)));
            }
        }
        Ok(Some((bytes, true)))
    }

    /// Removes an object that has only one part.
    pub(super) async fn remove(&self, kind: Kind, name: &str) -> Result<(), BusError> {
        let subject = Topic::Object.subject(&self.fleet, &kind.token(name, 0));
        self.purge(Topic::Object, Some(&subject), self.extent(Topic::Object).await?.last()).await
    }

    /// Lists the objects of a kind in sorted order, including incomplete ones.
    pub(super) async fn names(&self, kind: Kind) -> Result<Vec<String>, BusError> {
        let subjects = self.subjects(Topic::Object).await?;
        let names = subjects.iter().filter_map(|subject| kind.name_in(token_of(subject)));
        let mut names: Vec<_> = names.map(str::to_owned).collect();
        names.dedup();
        Ok(names)
    }
}
