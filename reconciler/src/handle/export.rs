//! Hands out the log and its releases, a page at a time, for `audit export`.

use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_bus::{
    BusError,
    control::{Checkpoint, ControlClient, EntryId},
};
use nixfleet_proto::{
    Digest, Text,
    audit::{BundlePart, Cursor, LogPage, Start},
    view::QueryError,
};

/// Small enough that other queries do not wait long, and that a slow link keeps up.
const LOG_BYTES: usize = 1 << 20;
const BUNDLE_BYTES: usize = 4 << 20;

pub(super) async fn log(bus: &ControlClient, after: Option<Cursor>) -> Result<LogPage, QueryError> {
    let cut = || failed("the log was cut or replaced meanwhile; export it again");
    let (checkpoint, mut log) = match after {
        None => bus.history().await.map_err(failed)?,
        Some(Cursor(position, digest)) => {
            let log = bus.log_after(EntryId { position, digest }).await.map_err(failed)?;
            (None, log.ok_or_else(cut)?)
        }
    };
    let mut start = None;
    if let Some(checkpoint) = checkpoint {
        let enrolled = bus.enrolled(&checkpoint).await.map_err(failed)?;
        let Checkpoint { sequence, head, release, .. } = checkpoint;
        start = Some(Start { sequence, head, release, enrolled });
    }
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while bytes < LOG_BYTES {
        let more = log.read().await.map_err(|error| match error {
            BusError::LogTrimmed | BusError::LogReplaced => cut(),
            error => failed(error),
        })?;
        if more.is_empty() {
            return Ok(LogPage { start, entries, next: None });
        }
        for entry in more {
            bytes += entry.len();
            entries.push(serde_json::from_slice(&entry).map_err(failed)?);
        }
    }
    let EntryId { position, digest } = log.place().await.map_err(failed)?.ok_or_else(cut)?;
    Ok(LogPage { start, entries, next: Some(Cursor(position, digest)) })
}

pub(super) async fn bundle(
    bus: &ControlClient,
    digest: Digest,
    offset: u64,
) -> Result<BundlePart, QueryError> {
    let gone = || {
        QueryError::NotFound(format!("the bus no longer holds the release {digest}; if retention has just dropped it, export it again, and otherwise it is damaged").into())
    };
    let part =
        bus.release_part(digest, offset.try_into().unwrap_or(usize::MAX), BUNDLE_BYTES).await;
    let (part, has_more) = part.map_err(failed)?.ok_or_else(gone)?;
    let next = has_more.then(|| offset + part.len() as u64);
    Ok(BundlePart { base64: STANDARD.encode(part), next })
}

fn failed(cause: impl std::fmt::Display) -> QueryError {
    QueryError::Failed(Text::new(cause))
}
