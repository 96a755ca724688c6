//! `trust.json`: the keys that may sign releases.

use nixfleet_proto::{Signature, Text, Version, time::Timestamp};
use serde::{Deserialize, Serialize};

use crate::{PublicKey, encoding::decode_text};

/// The pinned release keys. Its serde form is `trust.json`; read files with [`Trust::parse`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trust {
    schema_version: Version<1>,
    #[serde(skip_serializing_if = "Option::is_none")]
    serial: Option<u64>,
    ci_release_key: Slot,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Slot {
    current: PublicKey,
    #[serde(skip_serializing_if = "Option::is_none")]
    previous: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    successor: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retire_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reject_before: Option<Timestamp>,
}

/// A trust file that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TrustError(Text);

/// Why a signature is not trusted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SignatureError {
    #[error("the signature matches no trusted key: it was changed, or signed with another key")]
    Untrusted,
    #[error(
        "it is signed with the `successor` key, which was valid until {retire_at}; \
         make that key `current` in trust.json"
    )]
    SuccessorLapsed { retire_at: Timestamp },
    #[error("it was signed at {signed_at}, before `rejectBefore` ({reject_before}); sign it again")]
    SignedTooEarly { signed_at: Timestamp, reject_before: Timestamp },
}

impl Trust {
    /// Trusts one key.
    pub fn of(current: PublicKey) -> Self {
        let ci_release_key =
            Slot { current, previous: None, successor: None, retire_at: None, reject_before: None };
        Self { schema_version: Version, serial: None, ci_release_key }
    }

    /// Reads the bytes of a `trust.json`.
    pub fn parse(bytes: &[u8]) -> Result<Self, TrustError> {
        let text = decode_text(bytes).map_err(|error| TrustError(Text::new(error)))?;
        serde_json::from_str(&text).map_err(|error| TrustError(Text::new(error)))
    }

    /// The text of a `trust.json`.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("keys and times are plain data") + "\n"
    }

    /// Orders the versions of a trust file; 0 if it has none.
    pub fn serial(&self) -> u64 {
        self.serial.unwrap_or(0)
    }

    /// The trusted key that made `signature`.
    pub(crate) fn signer_of(
        &self,
        canonical: &[u8],
        signature: &Signature,
        now: Timestamp,
    ) -> Result<&PublicKey, SignatureError> {
        let slot = &self.ci_release_key;
        let signed = |key: &&PublicKey| key.verifies(canonical, signature);
        if let Some(key) = [&slot.current].into_iter().chain(&slot.previous).find(signed) {
            return Ok(key);
        }
        match (slot.successor.as_ref().filter(signed), slot.retire_at) {
            (Some(key), Some(retire_at)) if now < retire_at => Ok(key),
            (Some(_), Some(retire_at)) => Err(SignatureError::SuccessorLapsed { retire_at }),
            _ => Err(SignatureError::Untrusted),
        }
    }

    pub(crate) fn admits(&self, signed_at: Timestamp) -> Result<(), SignatureError> {
        match self.ci_release_key.reject_before {
            Some(reject_before) if signed_at < reject_before => {
                Err(SignatureError::SignedTooEarly { signed_at, reject_before })
            }
            _ => Ok(()),
        }
    }
}
