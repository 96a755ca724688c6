//! The SSH ed25519 keys by which hosts and operators are known.

use std::{fmt, str::FromStr, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use ssh_key::{HashAlg, LineEnding, private::Ed25519Keypair, public::Ed25519PublicKey};

use crate::{NameError, serde_as_string};

/// A key that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    #[error(
        "not an OpenSSH public key ({0}); give the line of a `.pub` file: `ssh-ed25519 AAAA...`"
    )]
    NotPublic(String),
    #[error("not an OpenSSH private key ({0}); make one with `ssh-keygen -t ed25519`")]
    NotPrivate(String),
    #[error("this is an {0} key, and only ed25519 works; make one with `ssh-keygen -t ed25519`")]
    NotEd25519(String),
    #[error("the key is protected by a passphrase; use a key without one")]
    Encrypted,
    #[error("{0}")]
    Unavailable(String),
    #[error("the server's challenge is not of the form that NATS uses")]
    StrangeNonce,
}

/// An SSH ed25519 public key, written as in `authorized_keys`. A comment is read and dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SshKey([u8; 32]);

impl SshKey {
    /// The bytes are not checked. If they are not a curve point, no signature verifies.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// As `ssh-keygen -l` prints it.
    pub fn fingerprint(&self) -> String {
        self.to_ssh().fingerprint(HashAlg::Sha256).to_string()
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
    }

    fn to_ssh(self) -> ssh_key::PublicKey {
        ssh_key::PublicKey::new(Ed25519PublicKey(self.0).into(), "")
    }
}

impl FromStr for SshKey {
    type Err = KeyError;

    fn from_str(line: &str) -> Result<Self, KeyError> {
        let words: Vec<_> = line.split_whitespace().take(2).collect();
        let key = ssh_key::PublicKey::from_openssh(&words.join(" "))
            .map_err(|error| KeyError::NotPublic(error.to_string()))?;
        let ed25519 = key.key_data().ed25519();
        Ok(Self(ed25519.ok_or_else(|| KeyError::NotEd25519(key.algorithm().to_string()))?.0))
    }
}

impl fmt::Display for SshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.to_ssh().to_openssh().map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for SshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_string!(SshKey);

/// The private half of an [`SshKey`].
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The seed must be 32 secret, random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// Reads the text of a file that `ssh-keygen` wrote.
    pub fn from_openssh(pem: &str) -> Result<Self, KeyError> {
        let key = ssh_key::PrivateKey::from_openssh(pem.trim_start_matches('\u{feff}').trim())
            .map_err(|error| KeyError::NotPrivate(error.to_string()))?;
        if key.is_encrypted() {
            return Err(KeyError::Encrypted);
        }
        let pair = key.key_data().ed25519();
        let pair = pair.ok_or_else(|| KeyError::NotEd25519(key.algorithm().to_string()))?;
        Ok(Self::from_seed(&pair.private.to_bytes()))
    }

    /// The text of a private key file, with no passphrase.
    pub fn to_openssh(&self) -> String {
        let key = ssh_key::PrivateKey::from(Ed25519Keypair::from_seed(self.0.as_bytes()));
        key.to_openssh(LineEnding::LF).expect("an ed25519 key encodes").to_string()
    }

    pub fn public(&self) -> SshKey {
        SshKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.0.sign(message).to_bytes())
    }
}

/// Signs with one key, which it may not hold itself.
pub trait Signer: fmt::Debug + Send + Sync {
    fn public(&self) -> SshKey;

    /// The ed25519 signature of exactly these bytes.
    fn sign_raw(&self, message: &[u8]) -> Result<Signature, KeyError>;

    /// Answers a NATS server's login challenge.
    ///
    /// The server picks the nonce, so anything but NATS's own form (at most 24 base64url
    /// characters) is refused: a hostile server could otherwise have any message signed.
    fn sign_login_nonce(&self, nonce: &[u8]) -> Result<Signature, KeyError> {
        let base64url = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        match (1..=24).contains(&nonce.len()) && nonce.iter().all(base64url) {
            true => self.sign_raw(nonce),
            false => Err(KeyError::StrangeNonce),
        }
    }
}

impl Signer for Identity {
    fn public(&self) -> SshKey {
        Identity::public(self)
    }

    fn sign_raw(&self, message: &[u8]) -> Result<Signature, KeyError> {
        Ok(self.sign(message))
    }
}

impl<S: Signer + ?Sized> Signer for Arc<S> {
    fn public(&self) -> SshKey {
        S::public(self)
    }

    fn sign_raw(&self, message: &[u8]) -> Result<Signature, KeyError> {
        S::sign_raw(self, message)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.public()).finish()
    }
}

/// 64 raw bytes of ed25519 or ECDSA P-256, written as base64.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl FromStr for Signature {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let bytes = STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| NameError::new("signature", text, "use 64 bytes in base64"))
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&STANDARD.encode(self.0))
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_string!(Signature);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_read_the_same_with_a_comment_a_mark_or_windows_line_ends() {
        let identity = Identity::from_seed(&[7; 32]);
        let line = format!(" {}\troot@web 01\r\n", identity.public());
        assert_eq!(line.parse(), Ok(identity.public()));
        let file = format!("\u{feff}{}", identity.to_openssh().replace('\n', "\r\n"));
        assert_eq!(Identity::from_openssh(&file).unwrap().public(), identity.public());
    }

    #[test]
    fn only_a_nonce_of_the_form_that_nats_uses_is_signed() {
        let identity = Identity::from_seed(&[7; 32]);
        assert!(identity.sign_login_nonce(b"k3J-x_9aBcDeFgH").is_ok());
        for hostile in [&b""[..], b"SSHSIG\0\0\0\x03git", &[b'a'; 25], br#"{"a":1}"#] {
            assert_eq!(identity.sign_login_nonce(hostile), Err(KeyError::StrangeNonce));
        }
    }
}
