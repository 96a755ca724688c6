//! Merkle trees, hashed as in RFC 9162, section 2.1.

use nixfleet_proto::Digest;
use sha2::{Digest as _, Sha256};

pub(crate) fn leaf_hash(leaf: &[u8]) -> Digest {
    Digest::from_bytes(Sha256::new().chain_update([0]).chain_update(leaf).finalize().into())
}

fn node_hash(left: &Digest, right: &Digest) -> Digest {
    let hash = Sha256::new().chain_update([1]).chain_update(left.as_bytes());
    Digest::from_bytes(hash.chain_update(right.as_bytes()).finalize().into())
}

/// The root that `path` leads to from leaf `index` of `count`; `None` if its length is wrong.
pub(crate) fn root_from_path(
    leaf: Digest,
    mut index: u32,
    mut count: u32,
    path: &[Digest],
) -> Option<Digest> {
    if index >= count {
        return None;
    }
    let (mut hash, mut siblings) = (leaf, path.iter());
    while count > 1 {
        if index % 2 == 1 {
            hash = node_hash(siblings.next()?, &hash);
        } else if index + 1 < count {
            hash = node_hash(&hash, siblings.next()?);
        }
        (index, count) = (index / 2, count.div_ceil(2));
    }
    siblings.next().is_none().then_some(hash)
}
