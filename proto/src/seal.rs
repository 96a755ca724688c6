//! What an agent verifies: a channel's seal, its own leaf, and the Merkle path between them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, value::RawValue};

use crate::{
    ChannelName, ChannelRef, Closure, Digest, FleetName, HostName, OperatorName, RolloutId,
    Signature, SshKey, Version,
    capability::Capability,
    merkle,
    plan::{Operator, Policy, Reboot, Role, WhenRebootNeeded},
    probe::Probe,
    runs::{ActionName, Recipe},
    time::{Timestamp, after},
};

/// CI's signed statement about one channel of one release.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Seal {
    pub schema_version: Version<1>,
    pub kind: SealKind,
    pub fleet: FleetName,
    pub channel: ChannelName,
    pub channel_ref: ChannelRef,
    pub manifest_hash: Digest,
    pub fleet_resolved_hash: Digest,
    pub plan_hash: Digest,
    /// Over the canonical bytes of the leaves, sorted by host name, as in RFC 9162.
    pub merkle_root: Digest,
    pub leaf_count: u32,
    pub signed_at: Timestamp,
    /// In minutes.
    pub freshness_window: u32,
    #[serde(deserialize_with = "with_known_roles")]
    pub operators: BTreeMap<OperatorName, Operator>,
    pub policy: Policy,
    /// Over each host's name and key, in the order of the leaves. See [`key_leaf`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys_root: Option<Digest>,
}

/// The hash that ties a host's name to its key, which a host that enrols does not have.
pub fn key_leaf(host: &HostName, key: Option<&SshKey>) -> Digest {
    let key = key.map(ToString::to_string).unwrap_or_default();
    merkle::leaf_hash(format!("{host} {key}").as_bytes())
}

/// Drops roles that only a newer nixfleet knows. Every seal lists every operator, so refusing such
/// a role would cut an old agent off from the very release that upgrades it.
fn with_known_roles<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<BTreeMap<OperatorName, Operator>, D::Error> {
    #[derive(Deserialize)]
    struct Listed {
        pubkey: SshKey,
        roles: Vec<Value>,
    }
    let known = |(name, Listed { pubkey, roles })| {
        (name, Operator::new(pubkey, roles.iter().filter_map(|it| Role::deserialize(it).ok())))
    };
    Ok(BTreeMap::deserialize(input)?.into_iter().map(known).collect())
}

/// Keeps any other file signed by the release key from passing for a seal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SealKind {
    #[default]
    #[serde(rename = "nixfleet-seal")]
    Seal,
}

impl Seal {
    pub fn rollout(&self) -> RolloutId {
        RolloutId { channel: self.channel.clone(), channel_ref: self.channel_ref.clone() }
    }

    pub fn fresh_until(&self) -> Timestamp {
        after(self.signed_at, i64::from(self.freshness_window) * 60)
    }
}

/// All that CI signed for one host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Leaf {
    pub hostname: HostName,
    pub wave_index: u32,
    pub target_closure: Closure,
    pub soak_seconds: u32,
    /// Sorted by name.
    pub probes: Vec<Probe>,
    /// Names the probes and the failed-units gate. The signer computes it, so that agents and
    /// reconcilers of different versions agree on it.
    pub probes_hash: Digest,
    /// All that an operator can have it run.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub actions: BTreeMap<ActionName, Recipe>,
    /// The host may sleep, and goes back by itself under any policy.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub optional: bool,
    /// Set if it differs from the policy's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboot: Option<Reboot>,
    #[serde(default, skip_serializing_if = "WhenRebootNeeded::is_default")]
    pub when_reboot_needed: WhenRebootNeeded,
    /// What an agent must be able to do, or it would ignore a key here that protects the host.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub requires: BTreeSet<Capability>,
}

/// A [`Seal`] as it was signed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignedSeal {
    pub body: Box<RawValue>,
    pub signature: Signature,
}

/// Shows that CI signed a leaf. Nothing in it may be used before it is verified.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Proof {
    pub seal: SignedSeal,
    /// A [`Leaf`] as it was hashed.
    pub leaf: Box<RawValue>,
    pub index: u32,
    pub path: Vec<Digest>,
    /// The Merkle path from the host's name and key to the seal's `keysRoot`. It lets an agent that
    /// was started under another name tell that the leaf is its own.
    #[serde(default, rename = "keyPath", skip_serializing_if = "Option::is_none")]
    pub key_path: Option<Vec<Digest>>,
}
