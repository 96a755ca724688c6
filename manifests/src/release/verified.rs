//! A release that may be acted on: its plans for the planner, and its proofs for the agents.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use nixfleet_proto::{
    ChannelName, Digest, HostName, Text,
    access::Security,
    capability::Capability,
    merkle::Tree,
    plan::{
        ChannelEdge, ChannelPlan, ChannelRelease, PlannedHost, Reboot, Release, RosterHost, Wave,
        WhenRebootNeeded,
    },
    runs::Catalog,
    seal::{Proof, SignedSeal},
    time::Timestamp,
};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    ReleaseError, ReleaseFiles, Stamp, Summary,
    format::{self, HostEntry, SNAPSHOT},
    open::{Opened, OpenedRollout, require},
};
use crate::{Fleet, Format, Trust};

/// A whole release that a trusted key signed. Cheap to clone.
///
/// Whether it is still fresh, newer than the last, and of the right fleet is the caller's to judge.
#[derive(Debug, Clone)]
pub struct VerifiedRelease {
    release: Arc<Release>,
    files: ReleaseFiles,
    sealed: Arc<BTreeMap<ChannelName, Sealed>>,
}

/// What the proofs of one channel are made from.
#[derive(Debug)]
struct Sealed {
    seal: SignedSeal,
    root: Digest,
    hosts: Vec<HostEntry>,
    waves: Vec<Wave>,
    profiles: Vec<Box<RawValue>>,
    tree: OnceLock<Option<Tree>>,
    keys_root: Option<Digest>,
    key_tree: OnceLock<Option<Tree>>,
}

impl Sealed {
    /// `None` if the leaves are not those that the seal covers.
    fn tree(&self) -> Option<&Tree> {
        let build = || format::tree(&self.hosts, &self.waves, &self.profiles).ok();
        self.tree.get_or_init(|| build().filter(|tree| tree.root() == self.root)).as_ref()
    }

    /// `None` if the seal covers no keys, or keys that differ from the release's.
    fn key_tree(&self, release: &Release) -> Option<&Tree> {
        let root = self.keys_root?;
        let build = || format::key_tree(&self.hosts, |name| release.hosts.get(name)?.key);
        self.key_tree.get_or_init(|| Some(build()).filter(|tree| tree.root() == root)).as_ref()
    }
}

impl VerifiedRelease {
    /// Checks every signature, `rejectBefore`, that the release is not from the future, and that
    /// its snapshot, manifests, seals and leaves all agree.
    pub fn verify(
        files: ReleaseFiles,
        trust: &Trust,
        now: Timestamp,
    ) -> Result<Self, ReleaseError> {
        let opened = Opened::new(&files, Some((trust, now)))?;
        Self::assemble(files, opened)?.with_leaves_checked()
    }

    /// Opens a release that was verified before, and is known by its digest. Its signatures are
    /// not checked again, as its key may have been retired since.
    pub fn reopen(files: ReleaseFiles, expected: Digest) -> Result<Self, ReleaseError> {
        if files.digest() != expected {
            return Err(ReleaseError::WrongDigest { expected, found: files.digest() });
        }
        let opened = Opened::new(&files, None)?;
        Self::assemble(files, opened)
    }

    pub fn release(&self) -> &Arc<Release> {
        &self.release
    }

    pub fn files(&self) -> &ReleaseFiles {
        &self.files
    }

    /// `None` for a channel without hosts, or one that a static control blocks.
    pub fn seal(&self, channel: &ChannelName) -> Option<SignedSeal> {
        self.sealed.get(channel).map(|sealed| sealed.seal.clone())
    }

    /// `None` if the channel has no seal, or does not contain this host.
    pub fn proof(&self, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        let sealed = self.sealed.get(channel)?;
        let index = sealed.hosts.binary_search_by(|entry| entry.hostname.cmp(host)).ok()?;
        let leaf = format::leaf(&sealed.hosts[index], &sealed.waves, &sealed.profiles).ok()?;
        Some(Proof {
            seal: sealed.seal.clone(),
            leaf: serde_json::from_slice(&leaf).ok()?,
            index: index.try_into().ok()?,
            path: sealed.tree()?.path(index),
            key_path: sealed.key_tree(&self.release).map(|tree| tree.path(index)),
        })
    }

    fn with_leaves_checked(self) -> Result<Self, ReleaseError> {
        for (channel, sealed) in self.sealed.iter() {
            let path = format::seal_path(&self.release.channels[channel].plan.id);
            let keys_agree = sealed.keys_root.is_none() || sealed.key_tree(&self.release).is_some();
            require(
                &path,
                [
                    (sealed.tree().is_some(), "its Merkle root is of other leaves"),
                    (keys_agree, "it seals other keys than the fleet's"),
                ],
            )?;
        }
        Ok(self)
    }

    fn assemble(files: ReleaseFiles, mut opened: Opened) -> Result<Self, ReleaseError> {
        opened.roster.rollouts.as_ref().ok_or(ReleaseError::Unsealed)?;
        let (mut channels, mut sealed) = (BTreeMap::new(), BTreeMap::new());
        for (name, rollout) in std::mem::take(&mut opened.rollouts) {
            let ci_tree = rollout.manifest.ci_tree.clone();
            let (plan, proofs) = read_plan(rollout)?;
            let fresh_until = opened.fresh_until(&name);
            sealed.extend(proofs.map(|proofs| (name.clone(), proofs)));
            channels.insert(name, ChannelRelease { plan: Arc::new(plan), fresh_until, ci_tree });
        }
        let Opened { roster, revocations, .. } = opened;
        let mut security = Security { anomalies: roster.anomalies, ..Security::default() };
        for revocation in revocations.revocations {
            match revocation.pubkey {
                Some(key) => security.revoked_keys.insert(key),
                None => security.revoked_hosts.insert(revocation.hostname),
            };
        }
        let hosts = roster.hosts.into_iter().map(|(name, host)| {
            let key = host.key().map_err(|error| ReleaseError::unreadable(SNAPSHOT, error))?;
            let revoked = security.revoked_hosts.contains(&name)
                || key.is_some_and(|key| security.revoked_keys.contains(&key));
            Ok((name, RosterHost { channel: host.channel, tags: host.tags, key, revoked }))
        });
        let edges = roster.channel_edges.into_iter().map(|edge| ChannelEdge {
            before: edge.before,
            after: edge.after,
            reason: edge.reason.map(Text::new),
        });
        let actions = roster.actions.iter().map(|(name, table)| (name.clone(), table.into()));
        let release = Release {
            digest: files.digest(),
            fleet: roster.name,
            signed_at: roster.meta.signed_at,
            ci_commit: roster.meta.ci_commit,
            hosts: hosts.collect::<Result<_, ReleaseError>>()?,
            operators: roster.operators,
            security,
            catalog: Catalog { actions: actions.collect(), groups: roster.groups },
            channel_edges: edges.collect(),
            channels,
        };
        Ok(Self { release: Arc::new(release), files, sealed: Arc::new(sealed) })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ProfileHead {
    probes_hash: Digest,
    #[serde(default)]
    optional: bool,
    #[serde(default)]
    requires: Box<[Capability]>,
    reboot: Option<Reboot>,
    #[serde(default)]
    when_reboot_needed: WhenRebootNeeded,
}

/// Reads the plan as it was signed. Nothing is resolved again, so every version reads the same.
fn read_plan(rollout: OpenedRollout) -> Result<(ChannelPlan, Option<Sealed>), ReleaseError> {
    let OpenedRollout { path, manifest, seal } = rollout;
    let id = manifest.id();
    let (plan, hash) = manifest.plan.zip(manifest.plan_hash).ok_or(ReleaseError::Unsealed)?;
    let entries = manifest.host_set;
    let heads = plan.profiles.iter().map(|profile| serde_json::from_str(profile.get()));
    let heads: Result<Vec<ProfileHead>, _> = heads.collect();
    let heads = heads.map_err(|error| ReleaseError::unreadable(&path, error))?;
    let in_range = |host: &HostEntry| {
        (host.wave_index as usize) < plan.waves.len()
            && (host.profile as usize) < heads.len()
            && host.schedule.is_none_or(|schedule| (schedule as usize) < plan.schedules.len())
    };
    let wave_of = |name: &HostName| {
        let place = entries.binary_search_by(|entry| entry.hostname.cmp(name));
        place.ok().map(|place| entries[place].wave_index)
    };
    let can_be_met = |gates, gated| wave_of(gates).zip(wave_of(gated)).is_some_and(|(a, b)| a <= b);
    require(
        &path,
        [
            (!entries.is_empty(), "it has no hosts"),
            (
                entries.iter().all(in_range),
                "a host names a wave, profile or schedule that it lacks",
            ),
            (plan.edges.iter().all(|e| can_be_met(&e.gates, &e.gated)), "an edge cannot be met"),
        ],
    )?;
    let hosts = entries.iter().map(|entry| PlannedHost {
        name: entry.hostname.clone(),
        wave: entry.wave_index,
        closure: entry.target_closure.clone(),
        probes_hash: heads[entry.profile as usize].probes_hash,
        schedule: entry.schedule,
        optional: heads[entry.profile as usize].optional,
        requires: heads[entry.profile as usize].requires.clone(),
        reboot: heads[entry.profile as usize].reboot,
        when_reboot_needed: heads[entry.profile as usize].when_reboot_needed,
    });
    let budgets = manifest.disruption_budgets.into_iter().filter(|budget| budget.touches(&entries));
    let frozen = ChannelPlan {
        id,
        hash,
        policy: plan.policy,
        on_drift: plan.on_drift,
        reconcile_interval_minutes: plan.reconcile_interval_minutes,
        waves: plan.waves.clone(),
        hosts: hosts.collect(),
        edges: plan.edges,
        budgets: budgets.map(Into::into).collect(),
        schedules: plan.schedules,
        violations: plan.violations,
    };
    let sealed = seal.map(|(seal, content)| Sealed {
        seal,
        root: content.merkle_root,
        hosts: entries,
        waves: plan.waves,
        profiles: plan.profiles,
        tree: OnceLock::new(),
        keys_root: content.keys_root,
        key_tree: OnceLock::new(),
    });
    Ok((frozen, sealed))
}

impl ReleaseFiles {
    /// Checks every signature, `rejectBefore`, that the release is not from the future, and that
    /// its files all agree. It accepts a release without seals, and one that is no longer fresh.
    pub fn verify(&self, trust: &Trust, now: Timestamp) -> Result<Summary, ReleaseError> {
        self.summarize(Opened::new(self, Some((trust, now)))?)
    }

    /// Checks that the files are whole and agree, but not who signed them.
    pub fn inspect(&self) -> Result<Summary, ReleaseError> {
        self.summarize(Opened::new(self, None)?)
    }

    /// What the release would roll out, to show to people. No signature is checked.
    #[doc(hidden)]
    pub fn preview(&self) -> Result<Arc<Release>, ReleaseError> {
        let opened = Opened::new(self, None)?;
        if opened.roster.rollouts.is_some() {
            return Ok(VerifiedRelease::assemble(self.clone(), opened)?.release);
        }
        // Manifests without seals hold only part of a plan, so the snapshot is resolved instead.
        let meta = opened.roster.meta;
        let snapshot = self.get(SNAPSHOT).unwrap_or_default();
        let fleet = Fleet::parse(snapshot, Format::Json, meta.signed_at);
        let mut fleet = fleet.map_err(|error| ReleaseError::unreadable(SNAPSHOT, error))?;
        fleet.file.revocations = opened.revocations.revocations;
        for (name, channel) in &mut fleet.file.channels {
            let signed = opened.rollouts.get(name).map(|rollout| &rollout.manifest.channel_ref);
            channel.git_ref = signed.and_then(|signed| signed.as_str().parse().ok());
        }
        let stamp = Stamp::new("unsigned".parse().expect("it is a valid name"), meta.signed_at);
        let release = Arc::unwrap_or_clone(fleet.preview(&stamp)?);
        Ok(Arc::new(Release { digest: self.digest(), ci_commit: meta.ci_commit, ..release }))
    }

    fn summarize(&self, opened: Opened) -> Result<Summary, ReleaseError> {
        let summary = opened.summary(self.digest());
        if summary.sealed {
            VerifiedRelease::assemble(self.clone(), opened)?.with_leaves_checked()?;
        }
        Ok(summary)
    }
}
