//! Messages signed by a host or an operator.

use std::{ops::Deref, sync::Arc};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, Error},
};
use serde_json::value::RawValue;
use ssh_key::{HashAlg, SshSig};

use crate::{Identity, KeyError, Signature, Signer, SshKey};

/// A message that is signed under a namespace of its own, so it cannot pass for another kind.
pub trait Signable: Serialize + DeserializeOwned {
    const NAMESPACE: &'static str;
}

/// The signature is not that key's, or not over those bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not match the key")]
pub struct BadSignature;

/// A message with the exact bytes that were signed: `{"body": {...}, "signature": "..."}`.
///
/// The signature is an SSH signature (SSHSIG, SHA-512) over the body's bytes as they stand in the
/// JSON. Reading one does not check it: call [`Signed::verify`].
#[derive(Debug, Clone)]
pub struct Signed<T> {
    wire: Arc<Wire>,
    message: Arc<T>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Wire {
    body: Box<RawValue>,
    signature: Signature,
}

impl<T: Signable> Signed<T> {
    pub fn new(message: T, identity: &Identity) -> Self {
        Self::by(message, identity).expect("a key in memory always signs")
    }

    /// For a key that may be held elsewhere.
    pub fn by(message: T, signer: &dyn Signer) -> Result<Self, KeyError> {
        let body = serde_json::value::to_raw_value(&message).expect("a message is plain data");
        let signature = signer.sign_raw(&signed_bytes::<T>(&body))?;
        Ok(Self { wire: Arc::new(Wire { body, signature }), message: Arc::new(message) })
    }

    pub fn verify(&self, key: &SshKey) -> Result<(), BadSignature> {
        let bytes = signed_bytes::<T>(&self.wire.body);
        key.verifies(&bytes, &self.wire.signature).then_some(()).ok_or(BadSignature)
    }

    /// The message alone, shared.
    pub fn message(&self) -> &Arc<T> {
        &self.message
    }
}

fn signed_bytes<T: Signable>(body: &RawValue) -> Vec<u8> {
    SshSig::signed_data(T::NAMESPACE, HashAlg::Sha512, body.get().as_bytes())
        .expect("the namespace is not empty")
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.message
    }
}

impl<T> PartialEq for Signed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.wire.signature == other.wire.signature && self.wire.body.get() == other.wire.body.get()
    }
}

impl<T> Eq for Signed<T> {}

impl<T> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.wire.serialize(serializer)
    }
}

impl<'de, T: Signable> Deserialize<'de> for Signed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let wire = Wire::deserialize(deserializer)?;
        // These bytes go into the log as they are, and an export has one entry on each line.
        if wire.body.get().contains(['\n', '\r']) {
            return Err(D::Error::custom("a signed body must be on one line"));
        }
        let message = serde_json::from_str(wire.body.get()).map_err(D::Error::custom)?;
        Ok(Self { wire: Arc::new(wire), message: Arc::new(message) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Serialize, Deserialize)]
    struct Note(String);
    #[derive(Debug, Serialize, Deserialize)]
    struct Memo(String);

    impl Signable for Note {
        const NAMESPACE: &'static str = "note";
    }
    impl Signable for Memo {
        const NAMESPACE: &'static str = "memo";
    }

    #[test]
    fn a_signature_binds_the_key_the_bytes_and_the_kind() {
        let (signer, other) = (Identity::from_seed(&[1; 32]), Identity::from_seed(&[2; 32]));
        let json = serde_json::to_string(&Signed::new(Note("yes".into()), &signer)).unwrap();
        let note = |json: &str| serde_json::from_str::<Signed<Note>>(json).unwrap();

        assert_eq!(note(&json).verify(&signer.public()), Ok(()));
        assert_eq!(note(&json).verify(&other.public()), Err(BadSignature));
        assert_eq!(note(&json.replace("yes", "no")).verify(&signer.public()), Err(BadSignature));
        let memo: Signed<Memo> = serde_json::from_str(&json).unwrap();
        assert_eq!(memo.verify(&signer.public()), Err(BadSignature));
    }
}
