//! Projects a resolved fleet into the files of a release, and has each one signed.

use std::{collections::BTreeMap, error::Error, sync::Arc};

use nixfleet_proto::{
    ChannelName, ChannelRef, Closure, Digest, HostName, Signature, Text, Version,
    fleet::{FleetFile, Moment},
    plan::{Release, Wave},
    seal::{Seal, SealKind},
    time::Timestamp,
};
use serde::Serialize;
use serde_json::Value;

use super::{
    ReleaseError, ReleaseFiles, VerifiedRelease,
    format::{
        self, BudgetEntry, HostEntry, Manifest, Meta, Plan, REVOCATIONS, Revocations, SNAPSHOT,
    },
};
use crate::{
    Algorithm, Diagnostics, Fleet, Format, ResolvedWave, Step, canonical::to_canonical,
    document::some_of,
};

/// Holds a release key, or can reach one.
pub trait Signer {
    fn algorithm(&self) -> Algorithm;

    fn sign(&self, canonical: &[u8]) -> Result<Signature, Box<dyn Error + Send + Sync>>;
}

// Hidden, so that a new major version of `ed25519_dalek` is not a breaking change here.
#[doc(hidden)]
impl Signer for ed25519_dalek::SigningKey {
    fn algorithm(&self) -> Algorithm {
        Algorithm::Ed25519
    }

    fn sign(&self, canonical: &[u8]) -> Result<Signature, Box<dyn Error + Send + Sync>> {
        Ok(Signature(ed25519_dalek::Signer::sign(self, canonical).to_bytes()))
    }
}

/// What tells one release of a fleet from the next.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stamp {
    /// The ref for the channels that have no `ref` of their own.
    pub channel_ref: ChannelRef,
    pub signed_at: Timestamp,
    pub ci_commit: Option<Text>,
    /// The git tree of that commit. It lets a reconciler recognise a git revert to the last good
    /// release, even if the closures differ.
    pub ci_tree: Option<Text>,
}

impl Stamp {
    /// Makes a stamp with no commit.
    pub fn new(channel_ref: ChannelRef, signed_at: Timestamp) -> Self {
        Self { channel_ref, signed_at, ci_commit: None, ci_tree: None }
    }
}

/// Why no release was made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SignError {
    #[error(transparent)]
    Fleet(#[from] Diagnostics),
    #[error(
        "there is no closure for {}; set `closureHash` in the fleet file, or build with --flake",
        some_of(.0)
    )]
    Unbuilt(Vec<HostName>),
    #[error("cannot sign {path}: {cause}")]
    Signer { path: String, cause: Box<dyn Error + Send + Sync> },
    #[error("the new release does not verify: {0}")]
    Release(#[from] ReleaseError),
}

/// Resolves and signs a fleet file's text in memory. The signatures are not verified.
pub fn sign_fleet(
    text: &str,
    channel_ref: &ChannelRef,
    signed_at: Timestamp,
    signer: &dyn Signer,
) -> Result<VerifiedRelease, SignError> {
    let fleet = Fleet::parse(text.as_bytes(), Format::Detect, signed_at)?;
    let files = fleet.sign(&Stamp::new(channel_ref.clone(), signed_at), signer)?;
    let digest = files.digest();
    Ok(VerifiedRelease::reopen(files, digest)?)
}

#[derive(Serialize)]
struct Snapshot<'a> {
    #[serde(flatten)]
    file: &'a FleetFile,
    meta: &'a Meta,
    rollouts: &'a BTreeMap<&'a ChannelName, &'a ChannelRef>,
    waves: BTreeMap<&'a ChannelName, &'a [ResolvedWave]>,
}

impl Fleet {
    /// Makes the files of a release. Every host must have its closure.
    pub fn sign(&self, stamp: &Stamp, signer: &dyn Signer) -> Result<ReleaseFiles, SignError> {
        let unbuilt: Vec<_> = self.unbuilt().into_iter().map(|unbuilt| unbuilt.host).collect();
        if !unbuilt.is_empty() {
            return Err(SignError::Unbuilt(unbuilt));
        }
        let mut files = Vec::new();
        for (path, bytes) in self.project(stamp, Some(signer.algorithm())) {
            match signer.sign(&bytes) {
                Ok(signature) => files.push((format!("{path}.sig"), signature.0.to_vec())),
                Err(cause) => return Err(SignError::Signer { path, cause }),
            }
            files.push((path, bytes));
        }
        Ok(files.into_iter().collect())
    }

    /// The release that signing would give. A host that is yet to be built runs `unbuilt`.
    #[doc(hidden)]
    pub fn preview(&self, stamp: &Stamp) -> Result<Arc<Release>, ReleaseError> {
        let files = self.project(stamp, None).into_iter();
        let blank = |(path, bytes)| [(format!("{path}.sig"), vec![0; 64]), (path, bytes)];
        files.flat_map(blank).collect::<ReleaseFiles>().preview()
    }

    fn project(&self, stamp: &Stamp, algorithm: Option<Algorithm>) -> Vec<(String, Vec<u8>)> {
        let meta = Meta {
            schema_version: Version,
            signed_at: stamp.signed_at,
            ci_commit: stamp.ci_commit.clone(),
            signature_algorithm: algorithm.map(|algorithm| algorithm.to_string()),
        };
        let own_ref = |name| self.file.channels[name].git_ref.as_ref().map(|own| own.label());
        let refs = self.channels.keys().map(|c| (c, own_ref(c).unwrap_or(&stamp.channel_ref)));
        let refs = refs.collect();
        let snapshot = self.snapshot(&meta, &refs);
        let snapshot_hash = Digest::of(&snapshot);
        let mut files =
            vec![(SNAPSHOT.to_owned(), snapshot), (REVOCATIONS.to_owned(), self.revoked(&meta))];
        for (channel, channel_ref) in refs {
            let mut manifest = self.manifest(channel, channel_ref, snapshot_hash, &meta);
            // A channel with a `ref` of its own is built from another tree.
            manifest.ci_tree = stamp.ci_tree.clone().filter(|_| own_ref(channel).is_none());
            let (id, bytes) = (manifest.id(), to_canonical(&manifest));
            let seal = self.seal(&manifest, Digest::of(&bytes));
            files.push((format::manifest_path(&id), bytes));
            files.extend(seal.map(|seal| (format::seal_path(&id), to_canonical(&seal))));
        }
        files
    }

    fn snapshot(&self, meta: &Meta, rollouts: &BTreeMap<&ChannelName, &ChannelRef>) -> Vec<u8> {
        let waves = self.file.channels.keys().map(|name| (name, self.waves(name))).collect();
        let snapshot = Snapshot { file: &self.file, meta, rollouts, waves };
        if self.kept.is_empty() {
            return to_canonical(&snapshot);
        }
        let mut tree = serde_json::to_value(snapshot).expect("a fleet is plain data");
        for (path, value) in &self.kept {
            let [parents @ .., Step::Key(key)] = &path[..] else { continue };
            let parent = parents.iter().try_fold(&mut tree, |node, step| match step {
                Step::Key(key) => node.get_mut(key),
                Step::Index(index) => node.get_mut(index),
            });
            if let Some(Value::Object(table)) = parent {
                table.entry(key).or_insert_with(|| value.clone());
            }
        }
        to_canonical(&tree)
    }

    fn revoked(&self, meta: &Meta) -> Vec<u8> {
        let mut revocations = self.file.revocations.clone();
        for revocation in &mut revocations {
            revocation.not_before.get_or_insert(Moment(meta.signed_at));
        }
        to_canonical(&Revocations { schema_version: Version, meta: meta.clone(), revocations })
    }

    fn manifest(
        &self,
        name: &ChannelName,
        channel_ref: &ChannelRef,
        fleet_resolved_hash: Digest,
        meta: &Meta,
    ) -> Manifest {
        let (written, resolved) = (&self.file.channels[name], &self.channels[name]);
        let unbuilt: Closure = "unbuilt".parse().expect("it is a valid name");
        let hosts = resolved.members.iter().map(|member| HostEntry {
            hostname: member.name.clone(),
            profile: member.profile,
            schedule: member.schedule,
            target_closure: (self.file.hosts[&member.name].closure_hash.as_ref())
                .unwrap_or(&unbuilt)
                .clone(),
            wave_index: member.wave,
        });
        let host_set: Vec<_> = hosts.collect();
        let budgets: Vec<_> = self.budgets.iter().map(BudgetEntry::from).collect();
        let plan = Plan {
            policy: resolved.policy,
            on_drift: written.on_drift,
            reconcile_interval_minutes: written.reconcile_interval_minutes,
            waves: resolved.waves.iter().map(Wave::from).collect(),
            edges: resolved.edges.clone(),
            schedules: resolved.schedules.clone(),
            violations: self.violations(name),
            profiles: resolved.profiles.clone(),
        };
        let touching: Vec<_> = budgets.iter().filter(|budget| budget.touches(&host_set)).collect();
        let plan_hash = Digest::of(to_canonical(&(name, &host_set, touching, &plan)));
        Manifest {
            schema_version: Version,
            meta: meta.clone(),
            channel: name.clone(),
            channel_ref: channel_ref.clone(),
            display_name: format!("{name}@{channel_ref:.8}"),
            fleet_resolved_hash,
            compliance_frameworks: written.compliance.frameworks.iter().cloned().collect(),
            health_gate: self.file.rollout_policies[&written.rollout_policy].health_gate.clone(),
            host_set,
            disruption_budgets: budgets,
            plan: Some(plan),
            plan_hash: Some(plan_hash),
            ci_tree: None,
        }
    }

    /// The seal, or `None` if a static control blocks the plan, so that nothing can roll it out.
    fn seal(&self, manifest: &Manifest, manifest_hash: Digest) -> Option<Seal> {
        let plan = manifest.plan.as_ref().filter(|plan| !plan.is_blocked())?;
        let tree = format::tree(&manifest.host_set, &plan.waves, &plan.profiles);
        Some(Seal {
            schema_version: Version,
            kind: SealKind::Seal,
            fleet: self.file.name.clone(),
            channel: manifest.channel.clone(),
            channel_ref: manifest.channel_ref.clone(),
            manifest_hash,
            fleet_resolved_hash: manifest.fleet_resolved_hash,
            plan_hash: manifest.plan_hash?,
            merkle_root: tree.expect("a profile is a JSON object").root(),
            leaf_count: u32::try_from(manifest.host_set.len()).expect("hosts are limited"),
            signed_at: manifest.meta.signed_at,
            freshness_window: self.file.channels[&manifest.channel].freshness_window,
            operators: self.file.operators.clone(),
            policy: plan.policy,
            keys_root: Some(
                format::key_tree(&manifest.host_set, |name| self.file.hosts[name].pubkey).root(),
            ),
        })
    }
}
