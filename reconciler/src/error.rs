//! What stops a tick, or the reconciler.

use std::path::PathBuf;

use nixfleet_bus::BusError;
use nixfleet_proto::{Digest, Text};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error("{0}")]
    Trust(Text),
    #[error("cannot start from the release in {path}: {detail}")]
    Bootstrap { path: PathBuf, detail: Text },
    #[error("cannot use entry {sequence} of the log, so nothing more is decided: {detail}")]
    Entry { sequence: u64, detail: Text },
    #[error("cannot use the release {digest}, which the log names: {detail}")]
    Release { digest: Digest, detail: Text },
    #[error("cannot use the snapshot after entry {sequence}: {detail}")]
    Snapshot { sequence: u64, detail: Text },
    #[error("the start of the log has been dropped, and no snapshot can be used")]
    NoSnapshot,
    #[error(
        "{0}. To go on, restore a backup with `nixfleet bus restore --replace`. With no backup, move \
     the bus's data away (the folder `bus/jetstream` of `up`, or else the fleet's streams), and \
     start again: the log is then rebuilt from the hosts"
    )]
    Damaged(Text),
}

impl Error {
    /// Adds the way out to an error in what is stored.
    pub(crate) fn with_way_out(self) -> Self {
        match self {
            Self::Entry { .. }
            | Self::Release { .. }
            | Self::NoSnapshot
            | Self::Bus(BusError::Unreadable { .. }) => Self::Damaged(Text::new(self)),
            other => other,
        }
    }

    /// Whether to try again. Anything else stops the reconciler, which must not guess.
    pub(crate) fn is_transient(&self) -> bool {
        self.needs_reopening() || matches!(self, Self::Bus(error) if error.is_transient())
    }

    /// Whether the log no longer goes on from what was folded, and must be opened anew.
    pub(crate) fn needs_reopening(&self) -> bool {
        matches!(self, Self::Bus(BusError::LogReplaced | BusError::LogTrimmed))
    }
}
