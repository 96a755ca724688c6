//! This reconciler's copy of the log's state. It changes only by folding a stored entry.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Applied, Proofs, Releases, State, apply};
use nixfleet_proto::{
    ChannelName, Digest, HostName, Text,
    log::Entry,
    seal::{Proof, SignedSeal},
};

pub struct Replica {
    state: Arc<State>,
    /// Of the last entry's bytes.
    head: Option<Digest>,
    /// Those whose proofs an intent may need.
    releases: BTreeMap<Digest, Arc<VerifiedRelease>>,
}

impl Replica {
    /// `releases` are those that the state has in use.
    pub fn new(state: State, head: Option<Digest>, releases: &[Arc<VerifiedRelease>]) -> Self {
        let releases = releases.iter().map(|it| (it.release().digest, it.clone())).collect();
        Self { state: Arc::new(state), head, releases }
    }

    /// A fold never changes a state that a reader holds, so a reader may keep it for any time.
    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub fn head(&self) -> Option<Digest> {
        self.head
    }

    pub fn release(&self, digest: Digest) -> Option<&Arc<VerifiedRelease>> {
        self.releases.get(&digest)
    }

    pub(crate) fn fold(
        &mut self,
        entry: &Entry,
        digest: Digest,
        named: &[Arc<VerifiedRelease>],
    ) -> Result<Applied, Text> {
        if entry.previous != self.head {
            return Err("it does not follow from the entry before it".into());
        }
        let state = Arc::make_mut(&mut self.state);
        let applied = apply(state, entry, &by_digest(named)).map_err(Text::new)?;
        let in_use = state.releases_in_use();
        self.releases.extend(named.iter().map(|it| (it.release().digest, it.clone())));
        self.releases.retain(|digest, _| in_use.contains(digest));
        self.head = Some(digest);
        Ok(applied)
    }
}

pub(crate) fn by_digest(releases: &[Arc<VerifiedRelease>]) -> Releases {
    releases.iter().map(|it| (it.release().digest, it.release().clone())).collect()
}

impl Proofs for Replica {
    fn proof(&self, release: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        self.release(release)?.proof(channel, host)
    }

    fn seal(&self, release: Digest, channel: &ChannelName) -> Option<SignedSeal> {
        self.release(release)?.seal(channel)
    }
}
