//! Queries, and their answers: the JSON that the commands print.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    AnyState, ChannelName, Closure, Digest, FleetName, HostName, HostState, RolloutId,
    RolloutState, SshKey, Text,
    access::Standing,
    audit::Cursor,
    capability::AgentInfo,
    report::ProbeResult,
    runs::view::RunQuery,
    time::{Instant, Timestamp},
};

/// A question for the reconciler. Where a rollout is given as text, that is its ID, a unique
/// prefix of one, or a channel's name for its latest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Query {
    /// Answered by a [`Status`].
    Status,
    /// Answered by a [`Why`].
    Why(HostName),
    /// Answered by a list of [`AlertView`].
    Alerts,
    /// Answered by a list of [`RolloutSummary`], oldest first.
    Rollouts,
    /// Answered by a [`Resolved`]. Unlike the others it also finds a ref that has yet to open.
    Resolve(String),
    /// Answered by a [`RolloutDetail`] of the latest attempt.
    Rollout(String),
    /// Answered by a list of at most `limit` [`Event`]s of all attempts, above `after`.
    Events {
        rollout: String,
        host: Option<HostName>,
        after: u64,
        limit: u32,
    },
    /// Answered by a list of [`HostSummary`], sorted by name.
    Hosts,
    /// Answered by a [`HostDetail`].
    Host(HostName),
    /// Answered by the [`Answer`](crate::command::Answer) to the command with this nonce, or by
    /// `null` while the log holds none.
    Answer(Digest),
    Runs(RunQuery),
    /// Answered by a [`LogPage`](crate::audit::LogPage): the first, or the one at a cursor.
    Log(Option<Cursor>),
    /// Answered by a [`BundlePart`](crate::audit::BundlePart) of a release that the log names.
    Bundle {
        digest: Digest,
        offset: u64,
    },
}

/// Why a query has no answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "camelCase")]
pub enum QueryError {
    #[error("{0}")]
    NotFound(Text),
    #[error("{0}")]
    Ambiguous(Text),
    #[error("{0}")]
    Failed(Text),
    /// The same query will work soon. On the bus a header says so, as older clients know no such kind.
    #[error("{0}")]
    #[serde(rename = "failed", skip_deserializing)]
    Busy(Text),
}

/// The fleet at a glance. Its size does not grow with the number of hosts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub fleet: FleetName,
    #[schemars(with = "Instant")]
    pub now: Timestamp,
    pub release: Option<ReleaseSummary>,
    /// What needs a person, most urgent first: the first few alerts.
    pub attention: Vec<AlertView>,
    /// How many alerts there are in all.
    pub alerts: usize,
    pub hosts: usize,
    pub online: usize,
    /// How many hosts have something that waits for a reboot.
    #[serde(default)]
    pub reboot_pending: usize,
    /// In the order of their edges.
    pub channels: Vec<ChannelStatus>,
    pub budgets: Vec<BudgetStatus>,
    /// How many files the bus may have open, if `up` runs it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bus_file_limit: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseSummary {
    pub digest: Digest,
    #[schemars(with = "Instant")]
    pub signed_at: Timestamp,
    pub ci_commit: Option<Text>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChannelStatus {
    pub name: ChannelName,
    /// The latest rollout that opened.
    pub rollout: Option<RolloutSummary>,
    /// The newest ref that has yet to open.
    pub queued: Option<Queued>,
    #[schemars(with = "Option<Instant>")]
    pub fresh_until: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Queued {
    pub id: RolloutId,
    pub reason: Text,
    /// The same without its subject, such as `behind stable@v2, which is halted.`
    #[serde(default)]
    pub wait: Option<Text>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BudgetStatus {
    /// Its selector, such as `tags=etcd`.
    pub name: Text,
    pub used: u32,
    pub cap: u32,
    pub hosts: usize,
}

/// Something that needs a person, for as long as it does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AlertView {
    /// Such as `halted` or `release-rejected`.
    pub kind: Text,
    #[schemars(with = "Instant")]
    pub since: Timestamp,
    pub rollout: Option<RolloutId>,
    pub host: Option<HostName>,
    pub message: Text,
    /// The command line that deals with it, if there is one.
    pub command: Option<Text>,
}

impl AlertView {
    /// An alert that one reconciler raises by itself, outside the log.
    pub fn local(kind: &str, since: Timestamp, message: impl fmt::Display) -> Self {
        let (kind, message) = (kind.into(), Text::new(message));
        Self { kind, since, rollout: None, host: None, message, command: None }
    }
}

/// The rollout that some text names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Resolved {
    pub id: RolloutId,
    /// Its latest attempt, if it has had one.
    pub rollout: Option<RolloutSummary>,
    /// Why its next attempt has yet to open, if one waits.
    pub queued: Option<Text>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RolloutSummary {
    pub id: RolloutId,
    pub attempt: u32,
    pub channel: ChannelName,
    pub state: RolloutState,
    /// Why it is in that state.
    pub reason: Text,
    /// Whether hosts are being, or were, sent back.
    pub rolling_back: bool,
    /// The wave that it has reached, from 0.
    pub wave: u32,
    pub waves: Vec<WaveSummary>,
    #[schemars(with = "Instant")]
    pub opened_at: Timestamp,
    #[schemars(with = "Option<Instant>")]
    pub ended_at: Option<Timestamp>,
    /// The commit of the release that it opened with.
    pub ci_commit: Option<Text>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WaveSummary {
    /// How many of its hosts are in each state.
    pub states: BTreeMap<HostState, usize>,
    /// How many of those are skipped.
    pub skipped: usize,
    pub soak_seconds: u32,
    pub passed: bool,
    /// Whether it asks for an approval that it does not have yet.
    pub needs_approval: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RolloutDetail {
    #[serde(flatten)]
    pub summary: RolloutSummary,
    /// By wave, then by name.
    pub hosts: Vec<RolloutHost>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RolloutHost {
    pub name: HostName,
    pub state: HostState,
    pub wave: u32,
    pub skipped: bool,
    pub target: Closure,
    /// What it waits for, or why it failed.
    pub reason: Option<Text>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HostSummary {
    pub name: HostName,
    pub channel: ChannelName,
    pub online: bool,
    /// What it last reported running.
    pub closure: Option<Closure>,
    /// In its channel's latest rollout.
    pub state: HostState,
    pub held: bool,
    pub standing: Standing,
    /// No wave waits for it.
    #[serde(default)]
    pub optional: bool,
    /// `null` until it has reported.
    #[serde(default)]
    pub agent: Option<AgentInfo>,
    /// Part of what it runs, or a closure that is staged, waits for a reboot.
    #[serde(default)]
    pub reboot_pending: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HostDetail {
    #[serde(flatten)]
    pub summary: HostSummary,
    pub why: Why,
    pub tags: Vec<Text>,
    /// Of the key that waits for approval, or else of the host's own.
    pub fingerprint: Option<Text>,
    /// The key that waits for approval.
    pub pending_key: Option<SshKey>,
    pub rollout: Option<RolloutId>,
    pub wave: Option<u32>,
    pub target: Option<Closure>,
    #[schemars(with = "Option<Instant>")]
    pub reported_at: Option<Timestamp>,
    pub probes: Vec<ProbeResult>,
    pub quarantined: Vec<Closure>,
    /// The end of what a failed switch printed.
    pub output: Option<Text>,
    /// What waits for a reboot, such as `kernel, initrd`.
    #[serde(default)]
    pub reboot_reason: Option<Text>,
}

/// Why a host has, or has not, upgraded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Why {
    pub host: HostName,
    pub state: HostState,
    pub code: WhyCode,
    /// The cause, followed to its root, and what ends it.
    pub reason: Text,
    /// The command line that ends it, if there is one.
    pub command: Option<Text>,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum WhyCode {
    UpToDate,
    InFlight,
    Queued,
    ChannelEdge,
    Compliance,
    Stale,
    Halted,
    Cancelled,
    Reverted,
    Failed,
    Quarantined,
    NotEnrolled,
    Revoked,
    Suspended,
    Offline,
    Held,
    ClockSkew,
    Wave,
    Approval,
    Window,
    Edge,
    Budget,
    Busy,
    Download,
    NeedsReboot,
    Drifted,
    /// A run or a job is changing the host.
    Run,
    /// Its agent would ignore something that protects the host.
    OldAgent,
    /// Its agent cannot tell what the host runs.
    Unobservable,
    /// It was sick before a release that does not change it.
    Unhealthy,
    /// Two machines use its key, so its word counts for nothing.
    SharedKey,
    /// The log has lost its end, and no operator has accepted that yet.
    LogLost,
    /// The bus takes no new connections.
    BusLimit,
    /// One that only a newer nixfleet knows.
    #[serde(other)]
    #[schemars(skip)]
    Unknown,
}

impl fmt::Display for WhyCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AlertChange {
    /// Such as `halted`.
    pub kind: Text,
    /// Null if the alert is cleared.
    pub message: Option<Text>,
}

/// One thing that happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    /// Counts the log's events from 1.
    pub seq: u64,
    #[schemars(with = "Instant")]
    pub ts: Timestamp,
    pub kind: EventKind,
    pub rollout: Option<RolloutId>,
    pub attempt: Option<u32>,
    pub wave: Option<u32>,
    /// Set if it is about exactly one host.
    pub host: Option<HostName>,
    /// Set if it is about several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostName>,
    /// Such as `Pending -> Activating`: the host's if there is one, or else the rollout's.
    pub transition: Option<String>,
    /// The states on each side of `transition`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<AnyState>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<AnyState>,
    /// Set if an alert is raised or cleared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alert: Option<AlertChange>,
    pub reason: Text,
    /// The use of the host's budgets, such as `"etcd": "1/1 in flight"`.
    pub budgets: BTreeMap<String, String>,
    /// Where a host converges: how many checks failed in its soak.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_checks: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    Release,
    Rollout,
    Wave,
    Host,
    Wait,
    Download,
    Command,
    Presence,
    /// Enrolment, revocation, anomalies and suspension.
    Access,
    Rejection,
    Alert,
    /// Runs and jobs.
    Run,
    /// One that only a newer nixfleet knows.
    #[serde(other)]
    #[schemars(skip)]
    Unknown,
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn the_answer_of_a_newer_reconciler_is_read() {
        let why = json!({
            "host": "a", "state": "Pending", "code": "eclipse", "reason": "it is dark", "ends": 3,
        });
        let why: Why = from_value(why).unwrap();
        assert_eq!((why.code, why.reason.as_str()), (WhyCode::Unknown, "it is dark"));
        assert_eq!(from_value::<EventKind>(json!("eclipse")).unwrap(), EventKind::Unknown);
        assert_eq!(from_value::<Standing>(json!("on-leave")).unwrap(), Standing::Unknown);
    }
}
