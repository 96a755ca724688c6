//! A rollout, and where each of its hosts stands.

use std::{collections::BTreeSet, sync::Arc};

use nixfleet_proto::{
    Attempt, Closure, RolloutState, Signed,
    command::Command,
    log::{Aside, Failure, Reason, Step, Wait},
    plan::{ChannelPlan, Policy},
    report::Decline,
    time::Timestamp,
    view::WaveSummary,
};
use serde::{Deserialize, Serialize};

use super::{Aliases, ChannelId, Layout, Signing, snapshot::is_default, table::Table};

/// Counts rollouts in the order in which they were recorded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RolloutKey(pub(super) usize);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rollout {
    pub key: RolloutKey,
    pub attempt: Attempt,
    pub channel: ChannelId,
    pub state: RolloutState,
    pub reason: Reason,
    pub opened_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    /// When it last came closer to its end. Trying a host again and again is no progress.
    pub progress_at: Timestamp,
    pub signing: Signing,
    pub layout: Arc<Layout>,
    #[serde(default, skip_serializing_if = "Aliases::is_empty")]
    pub aliases: Aliases,
    pub members: Table<MemberStatus>,
    /// How many waves have passed, and so the number of the current one.
    pub passed: u32,
    pub approved: BTreeSet<u32>,
    /// The waves that passed with no healthy host.
    pub unverified: BTreeSet<u32>,
    pub rollback: Option<Rollback>,
    /// It was halted by failures, rolled back or withdrawn, and has not succeeded since.
    #[serde(default, skip_serializing_if = "is_default")]
    pub discredited: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allows_old_agents: bool,
    /// What is left of its members once it is pruned.
    pub summary: Option<Vec<WaveSummary>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rollback {
    /// `None` if the policy asked for it.
    pub command: Option<Signed<Command>>,
}

/// A host's part in one rollout.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    pub step: Step,
    #[serde(default, skip_serializing_if = "is_default")]
    pub failure: Option<Failure>,
    /// The last wait that was logged.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wait: Option<Wait>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub skipped: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub aside: Option<Aside>,
    /// It is no longer in this channel.
    #[serde(default, skip_serializing_if = "is_default")]
    pub left: bool,
    /// Set once this rollout, or one that it inherits from, has dispatched the host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Option<Origin>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backoff: Option<Arc<Backoff>>,
    /// How many failures were excused because the bus was down.
    #[serde(default, skip_serializing_if = "is_default")]
    pub excuses: u8,
    /// Its probes failed when the rollout opened.
    #[serde(default, skip_serializing_if = "is_default")]
    pub was_sick: bool,
    /// The host was unhealthy, and also failed this rollout's probes on its unchanged closure.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stayed_sick: bool,
}

/// Where a host was before it was changed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "[Option<Closure>; 1]", into = "[Option<Closure>; 1]")]
pub struct Origin(pub Option<Closure>);

/// Stored as a list of one, or JSON could not tell "ran nothing" from "no origin".
impl From<[Option<Closure>; 1]> for Origin {
    fn from([before]: [Option<Closure>; 1]) -> Self {
        Self(before)
    }
}

impl From<Origin> for [Option<Closure>; 1] {
    fn from(Origin(before): Origin) -> Self {
        [before]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Backoff {
    pub until: Timestamp,
    pub tries: u32,
    pub decline: Option<Decline>,
}

impl Default for MemberStatus {
    fn default() -> Self {
        Self {
            step: Step::Pending,
            failure: None,
            wait: None,
            skipped: false,
            aside: None,
            left: false,
            origin: None,
            backoff: None,
            excuses: 0,
            was_sick: false,
            stayed_sick: false,
        }
    }
}

impl MemberStatus {
    pub fn is_pending(&self) -> bool {
        self.step == Step::Pending && !self.left
    }

    pub fn has_failed_revert(&self) -> bool {
        self.step == Step::Failed && matches!(self.failure, Some(Failure::RevertFailed { .. }))
    }
}

impl Rollout {
    pub fn plan(&self) -> &ChannelPlan {
        &self.layout.plan
    }

    pub fn policy(&self) -> &Policy {
        &self.plan().policy
    }

    /// Whether it is working through its waves.
    pub fn is_advancing(&self) -> bool {
        matches!(self.state, RolloutState::Active | RolloutState::Converging)
            && self.rollback.is_none()
    }

    /// Whether the rollout still dispatches hosts, including those that catch up after its end.
    pub fn is_delivering(&self) -> bool {
        self.is_advancing() || self.state == RolloutState::Terminal
    }

    /// Whether the rollout sends hosts back, including those that return after its end.
    pub fn is_reverting(&self) -> bool {
        matches!(self.state, RolloutState::Converging | RolloutState::Reverted)
            && self.rollback.is_some()
    }

    pub fn is_paused(&self) -> bool {
        self.state == RolloutState::Halted && matches!(self.reason, Reason::Paused { .. })
    }

    /// The first member in flight that the rollout waits for.
    pub fn first_flight(&self) -> Option<usize> {
        let mut members = self.members.iter().zip(&self.plan().hosts);
        members.position(|(status, planned)| {
            status.step.is_in_flight() && !status.left && !planned.optional
        })
    }

    pub fn has_flights(&self) -> bool {
        self.first_flight().is_some()
    }

    pub fn summarise_waves(&self) -> Vec<WaveSummary> {
        let summarise = |(wave, members): (u32, &Vec<usize>)| {
            let planned = self.plan().waves[wave as usize];
            let passed = wave < self.passed;
            let mut summary = WaveSummary {
                states: Default::default(),
                skipped: 0,
                soak_seconds: planned.soak_seconds,
                passed,
                needs_approval: planned.approval && !passed && !self.approved.contains(&wave),
            };
            for status in members.iter().map(|index| &self.members[*index]).filter(|m| !m.left) {
                *summary.states.entry(status.step.state()).or_default() += 1;
                summary.skipped += usize::from(status.skipped || status.aside.is_some());
            }
            summary
        };
        self.summary
            .clone()
            .unwrap_or_else(|| (0..).zip(&self.layout.waves).map(summarise).collect())
    }
}
