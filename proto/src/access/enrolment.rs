//! How a host that has no key in the fleet file gets one accepted.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    BadSignature, Digest, FleetName, HostName, Identity, Signable, Signed, SshKey, Text, Version,
};

/// The secret that lets one key ask to be one host.
///
/// It is a private key. Only its public half is sent anywhere, so neither the log nor the bus
/// ever holds a secret.
#[derive(Clone)]
pub struct Token([u8; 32]);

/// Text that is no [`Token`]. It is left out, as it may be most of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("this is not a whole enrolment token; copy again what `nixfleet host token` printed")]
pub struct NotAToken;

impl Token {
    pub const MAX_LIFETIME_SECONDS: i64 = 30 * 86400;
    const PREFIX: &str = "nixfleet-token-1.";

    /// The seed must be 32 secret, random bytes.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(seed)
    }

    pub fn identity(&self) -> Identity {
        Identity::from_seed(&self.0)
    }

    /// The text to hand to the host. A checksum ends it, so that a bad copy is told as one.
    pub fn reveal(&self) -> String {
        let bytes = [&self.0[..], &Digest::of(self.0).as_bytes()[..4]].concat();
        format!("{}{}", Self::PREFIX, URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Token {
    type Err = NotAToken;

    fn from_str(text: &str) -> Result<Self, NotAToken> {
        let text = text.trim();
        let bytes = text.strip_prefix(Self::PREFIX).and_then(|it| URL_SAFE_NO_PAD.decode(it).ok());
        let token = bytes.and_then(|bytes| bytes.first_chunk().copied()).map(Self);
        token.filter(|token| token.reveal() == text).ok_or(NotAToken)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Token").field(&self.identity().public()).finish()
    }
}

/// A key asks to be a host. That key signs it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    pub version: Version<1>,
    pub fleet: FleetName,
    pub host: HostName,
    pub key: SshKey,
    /// The public half of the token that vouches for it.
    pub token: SshKey,
}

impl Signable for Application {
    const NAMESPACE: &'static str = "nixfleet-application";
}

/// An [`Application`], which its token signs in turn.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    pub application: Signed<Application>,
}

impl Enrolment {
    /// The bus refuses a larger signed enrolment.
    pub const MAX_BYTES: usize = 4096;
}

impl Signable for Enrolment {
    const NAMESPACE: &'static str = "nixfleet-enrolment";
}

impl Signed<Enrolment> {
    /// Checks that both the token and the key that it names have signed.
    pub fn verify_both(&self) -> Result<(), BadSignature> {
        self.verify(&self.application.token)?;
        self.application.verify(&self.application.key)
    }
}

/// What an agent is told of its enrolment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Progress {
    /// It is on its way into the log.
    Received,
    PendingApproval,
    Approved,
    Refused(Text),
}

/// Whether a host is let in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Standing {
    /// Its key is in the fleet file, or was approved.
    Enrolled,
    NotEnrolled,
    /// A token waits to be used.
    Invited,
    PendingApproval,
    Suspended,
    Revoked,
    /// One that only a newer nixfleet knows.
    #[serde(other)]
    #[schemars(skip)]
    Unknown,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_comes_back_whole_or_not_at_all() {
        let token = Token::from_seed([9; 32]);
        let text = token.reveal();
        let read: Token = format!(" {text}\r\n").parse().unwrap();
        assert_eq!(read.identity().public(), token.identity().public());
        assert!(!format!("{token:?}").contains(&text[20..40]));
        for damaged in [&text[..text.len() - 4], &text[1..], &text.replacen("CQ", "CR", 1), ""] {
            assert!(damaged.parse::<Token>().is_err(), "{damaged}");
        }
    }
}

/// What an applicant's login sends. Nothing in it is verified.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EnrolmentRequest {
    Apply(Signed<Enrolment>),
    /// Asks how far this key has come.
    Check(SshKey),
}
