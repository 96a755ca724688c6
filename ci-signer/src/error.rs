//! Why no release was made.

use std::{io, path::Path};

use nixfleet_manifests::{ReleaseError, SignError};

/// Why a fleet could not be read, built, signed or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action} {path}: {cause}")]
    File { action: &'static str, path: String, cause: io::Error },
    /// What the user gave cannot be used. The text names the place and the fix.
    #[error("{0}")]
    Input(String),
    /// A program did not start, or failed. The text ends with the last of its output.
    #[error("{0}")]
    Program(String),
    #[error("a newer release is on its way, so this one is dropped: {0}")]
    Overtaken(String),
    #[error(transparent)]
    Sign(#[from] SignError),
    #[error("the new release does not verify, so nothing was written: {0}")]
    Unverified(ReleaseError),
}

impl Error {
    pub(crate) fn file(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let path = path.display().to_string();
        move |cause| Self::File { action, path: path.clone(), cause }
    }
}
