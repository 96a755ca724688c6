//! The private release key, in the forms that `ssh-keygen` and `openssl` write.

use std::{error::Error as StdError, fmt, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_manifests::{Algorithm, PublicKey, Signer, decode_text};
use nixfleet_proto::Signature;
use p256::pkcs8::DecodePrivateKey;
use ssh_key::private::{EcdsaKeypair, KeypairData};

use crate::{Error, input::read_file};

const MAX_KEY_BYTES: u64 = 1 << 20;

const ENCRYPTED: &str = "it has a passphrase; use a key without one, or sign with --sign-cmd";
const OTHER_KIND: &str =
    "it is not a whole ed25519 or P-256 key; make one with `ssh-keygen -t ed25519`";
const PUBLIC: &str = "it is a public key; give the private one, which has no `.pub` in its name";
const UNKNOWN: &str =
    "it is not an OpenSSH or PKCS#8 private key; make one with `ssh-keygen -t ed25519`";
const DAMAGED: &str = "it is cut short or damaged; copy it again, from its BEGIN to its END line";

/// An ed25519 or P-256 key that signs releases.
#[derive(Clone)]
pub struct ReleaseKey(Kind);

#[derive(Clone)]
enum Kind {
    Ed25519(ed25519_dalek::SigningKey),
    P256(p256::ecdsa::SigningKey),
}

impl ReleaseKey {
    /// An ed25519 key. The seed must be 32 secret, random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Kind::Ed25519(ed25519_dalek::SigningKey::from_bytes(seed)))
    }

    pub fn from_file(path: &Path) -> Result<Self, Error> {
        // If the key was given in place of its path, the usual error would print it into a CI log.
        let given = path.to_string_lossy();
        let is_key = || given.contains("PRIVATE KEY") || Self::parse(given.as_bytes()).is_ok();
        if !path.exists() && is_key() {
            let fix = "--key takes the name of a file; for a key in a variable, use --key-env NAME";
            return Err(Error::Input(fix.to_owned()));
        }
        Self::parse(&read_file(path, MAX_KEY_BYTES)?).map_err(unusable(path.display()))
    }

    pub fn from_variable(name: &str) -> Result<Self, Error> {
        if name.len() > 100 || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(Error::Input("--key-env takes a variable's name, with no `$`".to_owned()));
        }
        let value = std::env::var_os(name).filter(|value| !value.is_empty());
        let value = value.ok_or("it is empty or not set; is the secret available to this job?");
        value.and_then(|v| Self::parse(v.as_encoded_bytes())).map_err(unusable(format!("${name}")))
    }

    pub fn public(&self) -> PublicKey {
        let bytes = match &self.0 {
            Kind::Ed25519(key) => key.verifying_key().as_bytes().to_vec(),
            Kind::P256(key) => key.verifying_key().to_sec1_point(false).as_bytes().to_vec(),
        };
        PublicKey::from_bytes(self.algorithm(), &bytes).expect("a private key has a public one")
    }

    /// CI systems join the lines of a secret with spaces or `\n`, or want it in base64 as a whole.
    /// All those forms are read. An error never holds any of the input.
    fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        if let Some(key) = Self::from_der(bytes) {
            return Ok(key);
        }
        let text = decode_text(bytes).map_err(|_| UNKNOWN)?.replace("\\n", "\n");
        if ["ssh-", "ecdsa-"].iter().any(|kind| text.trim_start().starts_with(kind))
            || text.contains("PUBLIC KEY-----")
        {
            return Err(PUBLIC);
        }
        let Some((label, rest)) = text.split_once("PRIVATE KEY-----") else {
            return Self::parse(&base64(&text).filter(|inner| !inner.is_empty()).ok_or(UNKNOWN)?);
        };
        if label.ends_with("ENCRYPTED ") || rest.contains(",ENCRYPTED") {
            return Err(ENCRYPTED);
        }
        let body = rest.split_once("-----END").and_then(|(body, _)| base64(body)).ok_or(DAMAGED)?;
        match label.ends_with("OPENSSH ") {
            true => Self::from_openssh(&body),
            false => Self::from_der(&body).ok_or(OTHER_KIND),
        }
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        if let Ok(key) = ed25519_dalek::SigningKey::from_pkcs8_der(der) {
            return Some(Self(Kind::Ed25519(key)));
        }
        let key = p256::SecretKey::from_pkcs8_der(der).ok();
        let key = key.or_else(|| p256::SecretKey::from_sec1_der(der).ok())?;
        Some(Self(Kind::P256(key.into())))
    }

    fn from_openssh(body: &[u8]) -> Result<Self, &'static str> {
        match ssh_key::PrivateKey::from_bytes(body).map_err(|_| OTHER_KIND)?.key_data() {
            KeypairData::Ed25519(pair) => Ok(Self::from_seed(&pair.private.to_bytes())),
            KeypairData::Ecdsa(EcdsaKeypair::NistP256 { private, .. }) => {
                let key = p256::ecdsa::SigningKey::from_slice(private.as_slice());
                key.map(|key| Self(Kind::P256(key))).map_err(|_| DAMAGED)
            }
            KeypairData::Encrypted(_) => Err(ENCRYPTED),
            _ => Err(OTHER_KIND),
        }
    }
}

fn unusable(place: impl fmt::Display) -> impl Fn(&str) -> Error {
    move |cause| Error::Input(format!("cannot use {place} as the release key: {cause}"))
}

pub(crate) fn base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text.split_whitespace().collect::<String>()).ok()
}

impl Signer for ReleaseKey {
    fn algorithm(&self) -> Algorithm {
        match self.0 {
            Kind::Ed25519(_) => Algorithm::Ed25519,
            Kind::P256(_) => Algorithm::EcdsaP256,
        }
    }

    fn sign(&self, canonical: &[u8]) -> Result<Signature, Box<dyn StdError + Send + Sync>> {
        match &self.0 {
            Kind::Ed25519(key) => Signer::sign(key, canonical),
            Kind::P256(key) => {
                let signature: p256::ecdsa::Signature =
                    p256::ecdsa::signature::Signer::sign(key, canonical);
                Ok(Signature(signature.to_bytes().into()))
            }
        }
    }
}

impl fmt::Debug for ReleaseKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ReleaseKey({})", self.public())
    }
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::Identity;

    use super::*;

    #[test]
    fn a_key_reads_the_same_however_a_ci_system_or_an_editor_mangled_it() {
        let pem = Identity::from_seed(&[3; 32]).to_openssh();
        let forms = [
            format!("\u{feff}{}", pem.replace('\n', "\r\n")).into_bytes(),
            pem.replace('\n', " ").into_bytes(),
            pem.replace('\n', "\\n").into_bytes(),
            format!("# the release key\n{}", pem.trim_end()).into_bytes(),
            STANDARD.encode(&pem).into_bytes(),
            pem.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for form in forms {
            let key = ReleaseKey::parse(&form).unwrap();
            assert_eq!(key.public(), ReleaseKey::from_seed(&[3; 32]).public());
        }
    }

    #[test]
    fn what_is_no_private_key_is_refused_with_its_cause() {
        let identity = Identity::from_seed(&[3; 32]);
        let cause = |text: &str| ReleaseKey::parse(text.as_bytes()).unwrap_err();
        assert_eq!(cause(&identity.public().to_string()), PUBLIC);
        assert_eq!(cause(&identity.to_openssh()[..200]), DAMAGED);
        assert_eq!(cause(""), UNKNOWN);
        assert_eq!(cause("AAAA"), UNKNOWN);
    }
}
