//! Checks each file's signature, and that the files are all of one release.

use std::collections::BTreeMap;

use nixfleet_proto::{
    ChannelName, Digest, FleetName, RolloutId, Signature, Text,
    seal::{Seal, SignedSeal},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    MAX_RELEASE_BYTES, ReleaseError, ReleaseFiles,
    format::{self, Manifest, REVOCATIONS, Revocations, Roster, SNAPSHOT},
};
use crate::{Trust, canonicalize};

/// The keys and the time to judge signatures by. With `None` they are not checked.
pub(super) type TrustAt<'a> = Option<(&'a Trust, Timestamp)>;

/// The files of one release, parsed.
pub(super) struct Opened {
    pub roster: Roster,
    pub revocations: Revocations,
    /// One for each channel that has hosts.
    pub rollouts: BTreeMap<ChannelName, OpenedRollout>,
}

pub(super) struct OpenedRollout {
    pub path: String,
    pub manifest: Manifest,
    pub seal: Option<(SignedSeal, Seal)>,
}

/// What a release holds, in brief.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Summary {
    pub digest: Digest,
    pub fleet: FleetName,
    pub signed_at: Timestamp,
    pub ci_commit: Option<Text>,
    /// False for a release that an older tool signed, which agents cannot verify.
    pub sealed: bool,
    pub rollouts: Vec<RolloutSummary>,
}

/// One channel of a [`Summary`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RolloutSummary {
    pub id: RolloutId,
    pub hosts: usize,
    pub fresh_until: Timestamp,
    /// Whether a static control keeps it from rolling out.
    pub blocked: bool,
}

struct Document<T> {
    content: T,
    canonical: Vec<u8>,
    signature: Signature,
}

fn read<T: DeserializeOwned>(
    files: &ReleaseFiles,
    path: &str,
    judge: TrustAt<'_>,
) -> Result<Document<T>, ReleaseError> {
    let get =
        |path: &str| files.get(path).ok_or_else(|| ReleaseError::Missing { path: path.into() });
    let canonical = canonicalize(get(path)?).map_err(|e| ReleaseError::unreadable(path, e))?;
    let signature_path = format!("{path}.sig");
    let signature = get(&signature_path)?.try_into().map(Signature).map_err(|_| {
        let cause = "a signature is 64 raw bytes; keep tools from changing its line ends";
        ReleaseError::unreadable(&signature_path, cause)
    })?;
    if let Some((trust, now)) = judge {
        let untrusted = |cause| ReleaseError::Untrusted { path: path.into(), cause };
        trust.check(&canonical, &signature, now).map_err(untrusted)?;
    }
    let content = serde_json::from_slice(&canonical);
    let content = content.map_err(|error| ReleaseError::unreadable(path, error))?;
    Ok(Document { content, canonical, signature })
}

/// Fails with the cause of the first condition that does not hold.
pub(super) fn require<const N: usize>(
    path: &str,
    conditions: [(bool, &str); N],
) -> Result<(), ReleaseError> {
    match conditions.into_iter().find(|(holds, _)| !holds) {
        Some((_, cause)) => Err(ReleaseError::mismatch(path, cause)),
        None => Ok(()),
    }
}

impl Opened {
    pub fn new(files: &ReleaseFiles, judge: TrustAt<'_>) -> Result<Self, ReleaseError> {
        files.get(SNAPSHOT).ok_or(ReleaseError::Absent)?;
        let size = files.iter().map(|(path, bytes)| (path.len() + bytes.len() + 32) as u64);
        if size.sum::<u64>() > MAX_RELEASE_BYTES {
            return Err(ReleaseError::TooLarge);
        }
        let Document { content: roster, canonical, .. } = read::<Roster>(files, SNAPSHOT, judge)?;
        let snapshot_hash = Digest::of(canonical);
        let signed_at = roster.meta.signed_at;
        if let Some((trust, now)) = judge {
            let untrusted = |cause| ReleaseError::Untrusted { path: SNAPSHOT.into(), cause };
            trust.admits(signed_at).map_err(untrusted)?;
            if signed_at > after(now, CLOCK_TOLERANCE_SECONDS) {
                return Err(ReleaseError::FromTheFuture { signed_at });
            }
        }
        let revocations: Revocations = read(files, REVOCATIONS, judge)?.content;
        require(REVOCATIONS, [(revocations.meta == roster.meta, "it was signed at another time")])?;

        let mut rollouts = BTreeMap::new();
        for path in manifest_paths(files, &roster) {
            let rollout = open_rollout(files, path, &roster, snapshot_hash, judge)?;
            if let Some(other) = rollouts.insert(rollout.manifest.channel.clone(), rollout) {
                return Err(ReleaseError::mismatch(&other.path, "its channel has two manifests"));
            }
        }
        let opened = Self { roster, revocations, rollouts };
        opened.check_coverage()?;
        Ok(opened)
    }

    /// Every host must be in a manifest, or dropping one would let later channels skip ahead.
    fn check_coverage(&self) -> Result<(), ReleaseError> {
        for (name, host) in &self.roster.hosts {
            let Some(rollout) = self.rollouts.get(&host.channel) else {
                let path = format!("the manifest of channel `{}`", host.channel);
                return Err(ReleaseError::Missing { path: path.into() });
            };
            if rollout.manifest.host_set.binary_search_by(|h| h.hostname.cmp(name)).is_err() {
                return Err(ReleaseError::mismatch(&rollout.path, format!("it lacks `{name}`")));
            }
        }
        Ok(())
    }

    pub fn fresh_until(&self, channel: &ChannelName) -> Timestamp {
        let minutes = self.roster.channels[channel].freshness_window;
        after(self.roster.meta.signed_at, i64::from(minutes) * 60)
    }

    pub fn summary(&self, digest: Digest) -> Summary {
        let rollouts =
            self.rollouts.values().map(|OpenedRollout { manifest, .. }| RolloutSummary {
                id: manifest.id(),
                hosts: manifest.host_set.len(),
                fresh_until: self.fresh_until(&manifest.channel),
                blocked: manifest.plan.as_ref().is_some_and(|plan| plan.is_blocked()),
            });
        Summary {
            digest,
            fleet: self.roster.name.clone(),
            signed_at: self.roster.meta.signed_at,
            ci_commit: self.roster.meta.ci_commit.clone(),
            sealed: self.roster.rollouts.is_some(),
            rollouts: rollouts.collect(),
        }
    }
}

fn manifest_paths(files: &ReleaseFiles, roster: &Roster) -> Vec<String> {
    let Some(refs) = roster.rollouts.clone() else {
        let paths = files.iter().map(|(path, _)| path.to_owned());
        return paths.filter(|p| p.starts_with("rollouts/") && p.ends_with(".json")).collect();
    };
    let ids = refs.into_iter().map(|(channel, channel_ref)| RolloutId { channel, channel_ref });
    ids.map(|id| format::manifest_path(&id)).collect()
}

fn open_rollout(
    files: &ReleaseFiles,
    path: String,
    roster: &Roster,
    snapshot_hash: Digest,
    judge: TrustAt<'_>,
) -> Result<OpenedRollout, ReleaseError> {
    let Document { content: manifest, canonical, .. } = read::<Manifest>(files, &path, judge)?;
    let (id, hash) = (manifest.id(), Digest::of(canonical));
    let named_by_hash = roster.rollouts.is_none() && path == format!("rollouts/{hash}.json");
    let agrees = |entry: &format::HostEntry| {
        roster.hosts.get(&entry.hostname).is_some_and(|host| {
            host.channel == id.channel
                && host.closure_hash.as_ref().is_none_or(|own| *own == entry.target_closure)
        })
    };
    require(
        &path,
        [
            (named_by_hash || path == format::manifest_path(&id), "it is under another's name"),
            (manifest.fleet_resolved_hash == snapshot_hash, "it is of another fleet.resolved.json"),
            (manifest.meta == roster.meta, "it was signed at another time"),
            (roster.channels.contains_key(&id.channel), "the fleet has no such channel"),
            (manifest.host_set.is_sorted_by(|a, b| a.hostname < b.hostname), "it is not sorted"),
            (manifest.host_set.iter().all(agrees), "its hosts are not the fleet's"),
        ],
    )?;
    let Some(plan) = manifest.plan.as_ref().filter(|plan| !plan.is_blocked()) else {
        return Ok(OpenedRollout { path, manifest, seal: None });
    };

    let seal_path = format::seal_path(&id);
    let Document { content: seal, canonical, signature } = read::<Seal>(files, &seal_path, judge)?;
    let window = roster.channels[&id.channel].freshness_window;
    let of_manifest = (seal.rollout(), seal.manifest_hash, Some(seal.plan_hash), seal.policy);
    let of_fleet = (&seal.fleet, seal.signed_at, seal.freshness_window, &seal.operators);
    require(
        &seal_path,
        [
            (of_manifest == (id, hash, manifest.plan_hash, plan.policy), "it seals another plan"),
            (seal.fleet_resolved_hash == snapshot_hash, "it is of another fleet.resolved.json"),
            (
                of_fleet == (&roster.name, roster.meta.signed_at, window, &roster.operators),
                "it disagrees with fleet.resolved.json",
            ),
            (seal.leaf_count as usize == manifest.host_set.len(), "it counts other hosts"),
        ],
    )?;
    let body = serde_json::from_slice(&canonical);
    let body = body.map_err(|error| ReleaseError::unreadable(&seal_path, error))?;
    Ok(OpenedRollout { path, manifest, seal: Some((SignedSeal { body, signature }, seal)) })
}
