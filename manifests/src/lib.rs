//! Resolves fleet files, and projects and verifies nixfleet releases.
//!
//! Nothing here does I/O or reads a clock: callers hand in bytes and the time.

mod canonical;
mod document;
mod encoding;
mod fleet;
mod key;
mod proof;
mod release;
mod trust;

pub use canonical::canonicalize;
pub use document::{Diagnostic, Diagnostics, Format, Position, Step};
pub use encoding::{EncodingError, decode_text};
pub use fleet::{Fleet, MAX_FLEET_BYTES, MAX_HOSTS, ResolvedWave, Unbuilt, fleet_schema};
pub use key::{Algorithm, PublicKey};
pub use proof::{ProofError, VerifiedProof, VerifiedSeal, verify_proof, verify_seal};
pub use release::{
    MAX_RELEASE_BYTES, ReleaseError, ReleaseFiles, RolloutSummary, SignError, Signer, Stamp,
    Summary, VerifiedRelease, sign_fleet,
};
pub use trust::{MAX_TRUST_BYTES, SignatureError, Trust, TrustError};
