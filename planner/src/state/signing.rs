//! Which releases hold a plan, and the freshest proof of it.

use std::ops::RangeInclusive;

use nixfleet_proto::{
    Digest, Text,
    plan::{ChannelRelease, Release},
    time::{Timestamp, after, seconds_between},
};
use serde::{Deserialize, Serialize};

/// CI's signatures over one plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Signing {
    /// The newest release that holds the plan. Intents carry its proofs.
    pub release: Digest,
    pub signed_at: Timestamp,
    pub fresh_until: Timestamp,
    pub ci_commit: Option<Text>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ci_tree: Option<Text>,
    /// Every release that holds the plan.
    pub releases: ReleaseSet,
}

impl Signing {
    pub fn new(release: &Release, part: &ChannelRelease) -> Self {
        Self {
            release: release.digest,
            signed_at: release.signed_at,
            fresh_until: part.fresh_until,
            ci_commit: release.ci_commit.clone(),
            ci_tree: part.ci_tree.clone(),
            releases: ReleaseSet(vec![release.signed_at..=release.signed_at]),
        }
    }

    /// `previous` is when the channel's release before this one was signed.
    pub fn renew(&mut self, release: &Release, part: &ChannelRelease, previous: Timestamp) {
        let run = self.releases.0.pop_if(|run| *run.end() == previous);
        self.releases.0.push(run.map_or(release.signed_at, |run| *run.start())..=release.signed_at);
        self.release = release.digest;
        self.signed_at = release.signed_at;
        self.fresh_until = part.fresh_until;
    }

    pub fn is_fresh(&self, now: Timestamp) -> bool {
        now < self.fresh_until
    }

    /// When three quarters of the freshness window have gone.
    pub fn ages_at(&self) -> Timestamp {
        after(self.signed_at, seconds_between(self.signed_at, self.fresh_until) * 3 / 4)
    }
}

/// Accepted releases, as unbroken runs of their `signedAt`, which only ever grows.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ReleaseSet(Vec<RangeInclusive<Timestamp>>);

impl ReleaseSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that are also in any of `others`.
    pub fn within<'a>(&self, others: impl IntoIterator<Item = &'a Self>) -> Self {
        let others = others.into_iter().flat_map(|other| &other.0);
        let overlaps = others.flat_map(|theirs| {
            self.0
                .iter()
                .map(|ours| *ours.start().max(theirs.start())..=*ours.end().min(theirs.end()))
        });
        Self(overlaps.filter(|run| !run.is_empty()).collect())
    }

    pub fn meets(&self, other: &Self) -> bool {
        !self.within([other]).is_empty()
    }
}
