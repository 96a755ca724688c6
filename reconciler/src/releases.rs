//! The releases that the state refers to, kept so that intents can carry their proofs.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use nixfleet_bus::control::ControlClient;
use nixfleet_manifests::{ReleaseFiles, VerifiedRelease};
use nixfleet_planner::{Proofs, Releases};
use nixfleet_proto::{
    ChannelName, Digest, HostName, Text,
    log::Fact,
    seal::{Proof, SignedSeal},
};

use crate::Error;

#[derive(Default)]
pub(crate) struct ReleaseCache(BTreeMap<Digest, Arc<VerifiedRelease>>);

impl ReleaseCache {
    /// Puts a release on the bus. That comes before each try to write the entry that names it, as
    /// retention may have dropped it since the last.
    pub async fn store(
        &mut self,
        bus: &ControlClient,
        release: &Arc<VerifiedRelease>,
    ) -> Result<(), Error> {
        let digest = release.release().digest;
        bus.store_release(digest, &release.files().to_bundle()).await?;
        self.0.insert(digest, release.clone());
        Ok(())
    }

    /// The releases that `facts` name.
    ///
    /// Their signatures are not checked again: the keys may have been rotated since, and the log
    /// must fold the same for ever.
    pub async fn load(&mut self, bus: &ControlClient, facts: &[Fact]) -> Result<Releases, Error> {
        let named = facts.iter().filter_map(|fact| match fact {
            Fact::Release(digest) => Some(*digest),
            _ => None,
        });
        self.load_each(bus, named.collect()).await
    }

    pub async fn load_each(
        &mut self,
        bus: &ControlClient,
        digests: BTreeSet<Digest>,
    ) -> Result<Releases, Error> {
        let mut releases = Releases::new();
        for digest in digests {
            if let Entry::Vacant(place) = self.0.entry(digest) {
                place.insert(Arc::new(fetch(bus, digest).await?));
            }
            releases.insert(digest, self.0[&digest].release().clone());
        }
        Ok(releases)
    }

    /// In bytes.
    pub fn size(&self, digest: Digest) -> usize {
        self.0.get(&digest).map_or(0, |it| it.files().iter().map(|(_, bytes)| bytes.len()).sum())
    }

    pub fn keep_only(&mut self, in_use: &BTreeSet<Digest>) {
        self.0.retain(|digest, _| in_use.contains(digest));
    }
}

async fn fetch(bus: &ControlClient, digest: Digest) -> Result<VerifiedRelease, Error> {
    let unusable = |detail| Error::Release { digest, detail };
    let bundle = bus.release(digest).await?;
    let bundle = bundle.ok_or_else(|| unusable("the bus does not hold it".into()))?;
    let files = ReleaseFiles::from_bundle(&bundle).map_err(|error| unusable(Text::new(error)))?;
    VerifiedRelease::reopen(files, digest).map_err(|error| unusable(Text::new(error)))
}

impl Proofs for ReleaseCache {
    fn proof(&self, release: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        self.0.get(&release)?.proof(channel, host)
    }

    fn seal(&self, release: Digest, channel: &ChannelName) -> Option<SignedSeal> {
        self.0.get(&release)?.seal(channel)
    }
}
