//! Checks fleet files, and signs and verifies nixfleet releases.
//!
//! Nothing here does I/O or reads a clock: callers hand in bytes and the time. What these pages
//! show keeps working in every later release. Hidden items serve nixfleet's own programs.
//!
//! ```
//! use nixfleet_manifests::{Fleet, Format};
//!
//! let text = "
//!     hosts.web-01.channel = 'stable'
//!     channels.stable = { rolloutPolicy = 'main', freshnessWindow = 1440 }
//!     rolloutPolicies.main = {}";
//! let fleet = Fleet::parse(text.as_bytes(), Format::Toml, "2027-01-04T12:00:00Z".parse()?)?;
//! assert_eq!(fleet.waves(&"stable".parse()?)[0].hosts[0].as_str(), "web-01");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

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
pub use fleet::{Fleet, MAX_FLEET_BYTES, MAX_HOSTS, ResolvedWave, Unbuilt, fleet_schema};
pub use key::{Algorithm, PublicKey};
pub use release::{
    MAX_RELEASE_BYTES, ReleaseError, ReleaseFiles, RolloutSummary, SignError, Signer, Stamp,
    Summary,
};
pub use trust::{MAX_TRUST_BYTES, SignatureError, Trust};

#[doc(hidden)]
pub use self::{
    encoding::{EncodingError, decode_text},
    proof::{ProofError, VerifiedProof, VerifiedSeal, verify_proof, verify_seal},
    release::{VerifiedRelease, sign_fleet},
};
