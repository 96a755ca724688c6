//! A channel: its rollouts, and the refs that wait to become one.

use std::{collections::BTreeSet, sync::Arc};

use nixfleet_proto::{ChannelName, log::QueueWait, plan::ChannelPlan, time::Timestamp};
use serde::{Deserialize, Serialize};

use super::{Aliases, RolloutKey, Signing};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChannelId(pub(super) usize);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Channel {
    pub name: ChannelName,
    /// Whether the newest release has a host in it.
    pub listed: bool,
    /// The listed channels from which a chain of edges leads here.
    pub predecessors: BTreeSet<ChannelId>,
    /// The rollout that opened last.
    pub latest: Option<RolloutKey>,
    /// The rollout that the hosts follow: the last to pass the static gate or to be rolled back. No
    /// other rollout of the channel stays live between ticks.
    pub acting: Option<RolloutKey>,
    /// The rollout that ended last, not counting refs that never opened.
    pub ended: Option<RolloutKey>,
    /// The rollouts that are Terminal, oldest first.
    pub succeeded: Arc<Vec<RolloutKey>>,
    /// Oldest first. Older refs are kept only while a channel edge may let them through.
    pub queue: Vec<Offer>,
    /// When its newest release was signed.
    pub signed_at: Timestamp,
}

/// A ref that has yet to open.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Offer {
    pub plan: Arc<ChannelPlan>,
    pub signing: Signing,
    pub wait: Option<QueueWait>,
    /// An operator has let it past its channel edges.
    pub waived: bool,
    #[serde(default, skip_serializing_if = "Aliases::is_empty")]
    pub aliases: Aliases,
}

impl Channel {
    pub(super) fn new(name: ChannelName) -> Self {
        Self {
            name,
            listed: false,
            predecessors: BTreeSet::new(),
            latest: None,
            acting: None,
            ended: None,
            succeeded: Arc::default(),
            queue: Vec::new(),
            signed_at: Timestamp::MIN,
        }
    }

    pub fn last_terminal(&self) -> Option<RolloutKey> {
        self.succeeded.last().copied()
    }
}
