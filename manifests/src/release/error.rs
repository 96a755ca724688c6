//! Why a release is refused.

use std::fmt::Display;

use nixfleet_proto::{Digest, Text, time::Timestamp};

use super::MAX_RELEASE_BYTES;
use crate::SignatureError;

/// Why a release is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReleaseError {
    #[error(
        "there is no release here: fleet.resolved.json is missing; `nixfleet release` makes one"
    )]
    Absent,
    #[error("{path} is missing, so the release is not whole")]
    Missing { path: Text },
    #[error("{path} cannot be read: {cause}")]
    Unreadable { path: Text, cause: Text },
    #[error("the release is over the limit of {} MiB", MAX_RELEASE_BYTES >> 20)]
    TooLarge,
    #[error("{path} is not trusted: {cause}")]
    Untrusted { path: Text, cause: SignatureError },
    #[error("{path} does not belong to this release: {cause}")]
    Mismatch { path: Text, cause: Text },
    #[error("it is signed at {signed_at}, which is in the future; check the clocks here and in CI")]
    FromTheFuture { signed_at: Timestamp },
    #[error("it has no seals, so no agent can verify it; sign it again with `nixfleet release`")]
    Unsealed,
    #[error("the stored release {expected} is damaged: its files hash to {found}")]
    WrongDigest { expected: Digest, found: Digest },
}

impl ReleaseError {
    pub(super) fn unreadable(path: &str, cause: impl Display) -> Self {
        Self::Unreadable { path: path.into(), cause: Text::new(cause) }
    }

    pub(super) fn mismatch(path: &str, cause: impl Display) -> Self {
        Self::Mismatch { path: path.into(), cause: Text::new(cause) }
    }
}
