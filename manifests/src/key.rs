//! The public half of a release key.

use std::fmt;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD},
};
use nixfleet_proto::Signature;
use p256::ecdsa::signature::Verifier;
use serde::{Deserialize, Serialize};

/// How a release is signed. It belongs to the pinned key: a release cannot choose it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Algorithm {
    #[serde(rename = "ed25519")]
    Ed25519,
    /// Over SHA-256; the signature is r, then s.
    #[serde(rename = "ecdsa-p256")]
    EcdsaP256,
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ed25519 => "ed25519",
            Self::EcdsaP256 => "ecdsa-p256",
        })
    }
}

/// A key that verifies releases. It is written as in `trust.json`: `{"algorithm", "public"}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct PublicKey(Kind);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Kind {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    algorithm: Algorithm,
    public: String,
}

impl PublicKey {
    /// Reads 32 bytes of ed25519, or a P-256 point as X then Y or in SEC 1 form.
    pub fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        match algorithm {
            Algorithm::Ed25519 => {
                let key = ed25519_dalek::VerifyingKey::try_from(bytes).ok()?;
                (!key.is_weak()).then_some(Self(Kind::Ed25519(key)))
            }
            Algorithm::EcdsaP256 => {
                let tag: &[u8] = if bytes.len() == 64 { &[4] } else { &[] };
                let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(&[tag, bytes].concat());
                key.ok().map(|key| Self(Kind::P256(key)))
            }
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Kind::Ed25519(_) => Algorithm::Ed25519,
            Kind::P256(_) => Algorithm::EcdsaP256,
        }
    }

    pub fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        match &self.0 {
            Kind::Ed25519(key) => {
                let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
                key.verify_strict(message, &signature).is_ok()
            }
            Kind::P256(key) => p256::ecdsa::Signature::from_slice(&signature.0)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
        }
    }

    fn base64(&self) -> String {
        match &self.0 {
            Kind::Ed25519(key) => STANDARD.encode(key.as_bytes()),
            Kind::P256(key) => STANDARD.encode(&key.to_sec1_point(false).as_bytes()[1..]),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.algorithm(), self.base64())
    }
}

impl From<PublicKey> for Written {
    fn from(key: PublicKey) -> Self {
        Self { algorithm: key.algorithm(), public: key.base64() }
    }
}

impl TryFrom<Written> for PublicKey {
    type Error = String;

    fn try_from(Written { algorithm, public }: Written) -> Result<Self, String> {
        let words: Vec<_> = public.split_whitespace().collect();
        let bytes = match words[..] {
            [kind, key, ..] if kind.contains('-') => openssh(algorithm, &format!("{kind} {key}")),
            _ => STANDARD_NO_PAD.decode(words.concat().trim_end_matches('=')).ok(),
        };
        bytes.and_then(|bytes| Self::from_bytes(algorithm, &bytes)).ok_or_else(|| {
            let (size, kind) = match algorithm {
                Algorithm::Ed25519 => (32, "ssh-ed25519"),
                Algorithm::EcdsaP256 => (64, "ecdsa-sha2-nistp256"),
            };
            format!(
                "`public` is not an {algorithm} key; give its {size} bytes in base64, \
                 or its OpenSSH line (`{kind} AAAA...`)"
            )
        })
    }
}

fn openssh(algorithm: Algorithm, line: &str) -> Option<Vec<u8>> {
    let key = ssh_key::PublicKey::from_openssh(line).ok()?;
    match algorithm {
        Algorithm::Ed25519 => Some(key.key_data().ed25519()?.0.to_vec()),
        Algorithm::EcdsaP256 => Some(key.key_data().ecdsa()?.as_sec1_bytes().to_vec()),
    }
}
