//! An operator's side of nixfleet: keys, signed commands, queries, and the export of the log.
//!
//! This crate serves nixfleet's own binaries, and is not a stable library.

mod export;
pub mod keys;
mod session;
mod ssh_agent;

pub use session::{PollInterval, Session};

/// The caller gave something that cannot work. Anywhere in an error's chain, it makes a command's
/// exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// What was waited for did not come. It makes a command's exit code 3.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TimedOut(pub String);
