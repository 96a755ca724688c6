//! Resolves fleet files, and projects and verifies nixfleet releases.
//!
//! Nothing here does I/O or reads a clock: callers hand in bytes and the time.

mod canonical;
mod encoding;
mod key;
mod merkle;
mod proof;
mod trust;

pub use canonical::canonicalize;
pub use key::{Algorithm, PublicKey};
pub use proof::{ProofError, VerifiedProof, VerifiedSeal, verify_proof, verify_seal};
pub use trust::{SignatureError, Trust, TrustError};
