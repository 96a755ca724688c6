//! What a host or a queued ref waits for.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{HostName, RolloutId, Text, time::Timestamp};

/// Why a host is not given an order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Wait {
    /// The rollout's proof has expired, or the host has acted on a newer one.
    Stale,
    Quarantined,
    /// An operator left it out of the rollout.
    SetAside,
    NotEnrolled,
    Revoked,
    Suspended,
    /// It is in flight for another rollout.
    OtherFlight,
    /// It went silent in flight.
    Silent,
    Offline,
    /// It has sent no heartbeat or no report yet, but is not yet taken for offline.
    Unheard,
    /// By an operator, or by its owner.
    Held,
    ClockSkew,
    /// Its agent cannot tell what it runs.
    Unobservable,
    /// Its agent lacks a capability that its leaf requires.
    OldAgent,
    /// Its probes fail, and the release does not change it.
    Unhealthy,
    /// The log was lost or restored, and other hosts have yet to report.
    Census,
    /// The log has lost its end, and no operator has accepted that yet.
    LogLost,
    BusLimit,
    /// It has converged on its target before, and its probes have yet to say that it is healthy.
    Probing,
    Wave,
    Approval,
    Window {
        opens: Option<Timestamp>,
    },
    Edge {
        gate: HostName,
    },
    /// A host that gates it, directly or not, has failed.
    GateFailed {
        gate: HostName,
    },
    /// It did not take its last order.
    Backoff,
    Budget {
        name: Text,
    },
    DownloadSlot,
    /// A run or a job is changing it.
    Run,
    /// In a rollback: hosts of later waves, and those that it gates, go back first.
    RevertOrder,
    /// In a rollback: it ran nothing before.
    NoWayBack,
}

impl Wait {
    /// Whether a change from `self` to `other` is too small to log. A host in two busy budgets
    /// would otherwise be logged again at each dispatch.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.is_for_room() && other.is_for_room()) || self == other
    }

    /// Whether the host would go if others had finished.
    pub fn is_for_room(&self) -> bool {
        matches!(self, Self::Budget { .. } | Self::DownloadSlot | Self::Run)
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stale => f.write_str("waiting for a fresh signature"),
            Self::Quarantined => f.write_str("the target is quarantined"),
            Self::SetAside => f.write_str("left out by an operator"),
            Self::NotEnrolled => f.write_str("not enrolled"),
            Self::Revoked => f.write_str("revoked"),
            Self::Suspended => f.write_str("suspended"),
            Self::OtherFlight => f.write_str("still in flight for an earlier rollout"),
            Self::Silent => f.write_str("silent since an earlier order"),
            Self::Offline => f.write_str("offline"),
            Self::Unheard => f.write_str("not heard from yet"),
            Self::Held => f.write_str("held"),
            Self::ClockSkew => f.write_str("the clock is off"),
            Self::Unobservable => f.write_str("its agent cannot tell what it runs"),
            Self::OldAgent => f.write_str("its agent is too old for this release"),
            Self::Unhealthy => f.write_str("unhealthy, and not changed by this release"),
            Self::Census => f.write_str("waiting for all hosts to report after a rebuild"),
            Self::LogLost => f.write_str("waiting for an operator to accept the loss of the log"),
            Self::BusLimit => f.write_str("waiting for the bus to take new connections"),
            Self::Probing => f.write_str("on the target, waiting for probe results"),
            Self::Wave => f.write_str("waiting for an earlier wave"),
            Self::Approval => f.write_str("waiting for approval"),
            Self::Window { opens: Some(opens) } => write!(f, "waiting for a window at {opens:.0}"),
            Self::Window { opens: None } => f.write_str("the windows never overlap"),
            Self::Edge { gate } => write!(f, "waiting for {gate}"),
            Self::GateFailed { gate } => write!(f, "gated by {gate}, which failed"),
            Self::Backoff => f.write_str("waiting to be tried again"),
            Self::Budget { name } => write!(f, "waiting for a slot in budget {name}"),
            Self::DownloadSlot => f.write_str("waiting for a turn to download"),
            Self::Run => f.write_str("waiting for a run or a job to end"),
            Self::RevertOrder => f.write_str("waiting for later hosts to go back first"),
            Self::NoWayBack => f.write_str("there is nothing to go back to"),
        }
    }
}

/// Why a queued ref does not open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum QueueWait {
    /// For the channel's live rollout to end.
    Behind(RolloutId),
    /// For this rollout of an earlier channel to succeed.
    Edge(RolloutId),
    /// This rollout of an earlier channel has stopped, or ended without success.
    EdgeStopped(RolloutId),
    Stale,
}

impl fmt::Display for QueueWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Behind(id) => write!(f, "waits for {id} to end"),
            Self::Edge(id) => write!(f, "waits for {id} to succeed (channel edge)"),
            Self::EdgeStopped(id) => {
                write!(f, "is held, as {id} has not succeeded (channel edge)")
            }
            Self::Stale => f.write_str("waits for a fresh signature"),
        }
    }
}
