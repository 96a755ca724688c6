//! `trust.json`: the keys that may sign releases.

use nixfleet_proto::{Signature, Version, fleet::Moment, time::Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    Diagnostics, Format, PublicKey,
    document::{Problems, Source, UnknownKeys, at, decode},
};

/// The largest trust file that is read.
pub const MAX_TRUST_BYTES: u64 = 1 << 20;

/// Any other unknown key is refused: a misspelled `rejectBefore` must not pass in silence.
const KEYS_OF_OTHER_TOOLS: [&str; 6] =
    ["$schema", "atticCacheKey", "cacheKeys", "issuanceCAPems", "orgRootKey", "rootCAPem"];

/// The pinned release keys. Its serde form is `trust.json`; read files with [`Trust::parse`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trust {
    schema_version: Version<1>,
    #[serde(skip_serializing_if = "Option::is_none")]
    serial: Option<u64>,
    ci_release_key: ReleaseKeys,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ReleaseKeys {
    current: PublicKey,
    #[serde(skip_serializing_if = "Option::is_none")]
    previous: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    successor: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retire_at: Option<Moment>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reject_before: Option<Moment>,
}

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
        let ci_release_key = ReleaseKeys {
            current,
            previous: None,
            successor: None,
            retire_at: None,
            reject_before: None,
        };
        Self { schema_version: Version, serial: None, ci_release_key }
    }

    /// Reads the bytes of a `trust.json`.
    pub fn parse(bytes: &[u8]) -> Result<Self, Diagnostics> {
        let (source, mut tree) = Source::parse(bytes, Format::Json, MAX_TRUST_BYTES)?;
        if let Some(table) = tree.as_object_mut() {
            table.retain(|key, _| !KEYS_OF_OTHER_TOOLS.contains(&key.as_str()));
        }
        let mut problems = Problems::default();
        let trust = decode::<Self>(&tree, &UnknownKeys::Refuse, &mut problems);
        let slot = trust.as_ref().map(|trust| &trust.ci_release_key);
        if slot.is_some_and(|slot| slot.successor.is_some() != slot.retire_at.is_some()) {
            let message =
                "`successor` and `retireAt` go together: the one is valid until the other";
            problems.error(at!["ciReleaseKey"], message);
        }
        trust.filter(|_| problems.errors.is_empty()).ok_or_else(|| source.refuse(problems))
    }

    /// The key that releases are normally signed with.
    pub fn current(&self) -> &PublicKey {
        &self.ci_release_key.current
    }

    /// Whether a release that `key` signs now would be trusted.
    pub fn accepts(&self, key: &PublicKey, now: Timestamp) -> bool {
        self.find(|pinned| pinned == key, now).is_ok() && self.admits(now).is_ok()
    }

    /// The text of a `trust.json`.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("keys and times are plain data") + "\n"
    }

    /// Orders the versions of a trust file; 0 if it has none.
    pub fn serial(&self) -> u64 {
        self.serial.unwrap_or(0)
    }

    pub(crate) fn check(
        &self,
        canonical: &[u8],
        signature: &Signature,
        now: Timestamp,
    ) -> Result<(), SignatureError> {
        self.find(|key| key.verifies(canonical, signature), now)
    }

    fn find(
        &self,
        fits: impl Fn(&PublicKey) -> bool,
        now: Timestamp,
    ) -> Result<(), SignatureError> {
        let slot = &self.ci_release_key;
        if fits(&slot.current) || slot.previous.as_ref().is_some_and(&fits) {
            return Ok(());
        }
        match slot.retire_at.filter(|_| slot.successor.as_ref().is_some_and(&fits)) {
            Some(Moment(retire_at)) if now < retire_at => Ok(()),
            Some(Moment(retire_at)) => Err(SignatureError::SuccessorLapsed { retire_at }),
            None => Err(SignatureError::Untrusted),
        }
    }

    pub(crate) fn admits(&self, signed_at: Timestamp) -> Result<(), SignatureError> {
        match self.ci_release_key.reject_before {
            Some(Moment(reject_before)) if signed_at < reject_before => {
                Err(SignatureError::SignedTooEarly { signed_at, reject_before })
            }
            _ => Ok(()),
        }
    }
}
