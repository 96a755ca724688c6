//! Merkle trees, hashed as in RFC 9162, section 2.1.

use sha2::{Digest as _, Sha256};

use crate::Digest;

pub fn leaf_hash(leaf: &[u8]) -> Digest {
    Digest::from_bytes(Sha256::new().chain_update([0]).chain_update(leaf).finalize().into())
}

fn node_hash(left: &Digest, right: &Digest) -> Digest {
    let hash = Sha256::new().chain_update([1]).chain_update(left.as_bytes());
    Digest::from_bytes(hash.chain_update(right.as_bytes()).finalize().into())
}

/// Every level of a tree, from the leaves up. A node without a sibling moves up as it is, which
/// gives the RFC's split at the largest power of two.
#[derive(Debug)]
pub struct Tree(Vec<Vec<Digest>>);

impl Tree {
    pub fn new(leaf_hashes: Vec<Digest>) -> Self {
        let join =
            |pair: &[Digest]| pair.get(1).map_or(pair[0], |right| node_hash(&pair[0], right));
        let above = |level: &Vec<_>| (level.len() > 1).then(|| level.chunks(2).map(join).collect());
        Self(std::iter::successors(Some(leaf_hashes), above).collect())
    }

    pub fn root(&self) -> Digest {
        self.0.last().and_then(|top| top.first().copied()).unwrap_or_else(|| Digest::of([]))
    }

    pub fn path(&self, index: usize) -> Vec<Digest> {
        let levels = self.0.iter().enumerate();
        levels.filter_map(|(height, level)| level.get((index >> height) ^ 1).copied()).collect()
    }
}

/// The root that `path` leads to from leaf `index` of `count`; `None` if its length is wrong.
pub fn root_from_path(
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The recursive definition, as the RFC gives it.
    fn defined_root(leaves: &[Digest]) -> Digest {
        if let [only] = leaves {
            return *only;
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        let (left, right) = (defined_root(left), defined_root(right));
        Digest::of([&[1][..], left.as_bytes(), right.as_bytes()].concat())
    }

    #[test]
    fn a_path_leads_to_the_root_only_from_its_own_leaf_and_place() {
        for count in 1..=33 {
            let leaves: Vec<_> = (0..count).map(|n: u32| leaf_hash(&n.to_be_bytes())).collect();
            let tree = Tree::new(leaves.clone());
            let root = Some(defined_root(&leaves));
            assert_eq!(Some(tree.root()), root);
            for (index, leaf) in (0..).zip(leaves) {
                let path = tree.path(index as usize);
                assert_eq!(root_from_path(leaf, index, count, &path), root);
                assert_ne!(root_from_path(leaf, index ^ 1, count, &path), root);
                assert_ne!(root_from_path(leaf_hash(b"other"), index, count, &path), root);
                assert_eq!(
                    root_from_path(leaf, index, count, &[&path[..], &[leaf]].concat()),
                    None
                );
            }
        }
    }

    #[test]
    fn a_leaf_cannot_pass_for_a_node() {
        assert_eq!(leaf_hash(b"a"), Digest::of(b"\0a"));
    }
}
