//! What an agent checks before it believes an intent.

use nixfleet_proto::{
    SshKey, Text, merkle,
    seal::{Leaf, Proof, Seal, SignedSeal, key_leaf},
    time::Timestamp,
};
use serde::de::DeserializeOwned;

use crate::{SignatureError, Trust, canonicalize};

/// Why a seal or a proof is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    #[error("the seal is not trusted: {0}")]
    Signature(SignatureError),
    #[error("the {part} cannot be read: {cause}")]
    Malformed { part: &'static str, cause: Text },
    #[error("the leaf is not one that the seal covers: it was changed, or is of another release")]
    NotInSeal,
}

/// A seal that a trusted key signed. Only [`verify_seal`] makes one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedSeal(Seal);

impl VerifiedSeal {
    pub fn seal(&self) -> &Seal {
        &self.0
    }
}

/// A leaf that a trusted seal covers. Only [`verify_proof`] makes one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedProof {
    seal: Seal,
    leaf: Leaf,
    index: u32,
    key_path: Option<Vec<nixfleet_proto::Digest>>,
}

impl VerifiedProof {
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    pub fn leaf(&self) -> &Leaf {
        &self.leaf
    }

    /// Whether the seal says that the leaf's host has this key.
    pub fn is_for_key(&self, key: &SshKey) -> bool {
        let Self { seal, leaf, index, key_path: Some(path) } = self else { return false };
        let hash = key_leaf(&leaf.hostname, Some(key));
        let root = merkle::root_from_path(hash, *index, seal.leaf_count, path);
        root.is_some() && root == seal.keys_root
    }
}

/// Checks the signature, the kind and `rejectBefore`.
///
/// Whether the seal is fresh, and of the right fleet, is the caller's to judge.
pub fn verify_seal(
    signed: &SignedSeal,
    trust: &Trust,
    now: Timestamp,
) -> Result<VerifiedSeal, ProofError> {
    let body = canonicalize(signed.body.get().as_bytes()).map_err(malformed("seal"))?;
    trust.check(&body, &signed.signature, now).map_err(ProofError::Signature)?;
    let seal: Seal = parse("seal", &body)?;
    trust.admits(seal.signed_at).map_err(ProofError::Signature)?;
    Ok(VerifiedSeal(seal))
}

/// Checks the seal as [`verify_seal`] does, and the Merkle path from the leaf to it.
///
/// Whether the leaf names the right host is the caller's to judge.
pub fn verify_proof(
    proof: &Proof,
    trust: &Trust,
    now: Timestamp,
) -> Result<VerifiedProof, ProofError> {
    let VerifiedSeal(seal) = verify_seal(&proof.seal, trust, now)?;
    let leaf = canonicalize(proof.leaf.get().as_bytes()).map_err(malformed("leaf"))?;
    let hash = merkle::leaf_hash(&leaf);
    match merkle::root_from_path(hash, proof.index, seal.leaf_count, &proof.path) {
        Some(root) if root == seal.merkle_root => {
            let (index, key_path) = (proof.index, proof.key_path.clone());
            Ok(VerifiedProof { seal, leaf: parse("leaf", &leaf)?, index, key_path })
        }
        _ => Err(ProofError::NotInSeal),
    }
}

fn parse<T: DeserializeOwned>(part: &'static str, canonical: &[u8]) -> Result<T, ProofError> {
    serde_json::from_slice(canonical).map_err(malformed(part))
}

fn malformed(part: &'static str) -> impl Fn(serde_json::Error) -> ProofError {
    move |cause| ProofError::Malformed { part, cause: Text::new(cause) }
}
