//! A release: its files, how they are made from a fleet, and how they are verified.

mod error;
mod files;
mod format;
mod open;
mod sign;
mod verified;

pub use error::ReleaseError;
pub use files::{MAX_RELEASE_BYTES, ReleaseFiles};
pub use open::{RolloutSummary, Summary};
pub use sign::{SignError, Signer, Stamp, sign_fleet};
pub use verified::VerifiedRelease;
