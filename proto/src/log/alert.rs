//! Things that need a person.

use serde::{Deserialize, Serialize};

use crate::{Attempt, ChannelName, HostName, RolloutId, access::Anomaly};

/// An alert stands for as long as its cause does. The most urgent kind comes first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Alert {
    LogLost,
    /// The bus takes no new connections.
    BusLimit,
    /// It went back, or tried to, and its probes do not pass.
    RevertFailed(HostName),
    Halted(Attempt),
    RolledBack(Attempt),
    Noncompliant(Attempt),
    ReleaseRejected,
    SourceUnreadable,
    Stale(ChannelName),
    Stalled(Attempt),
    Silent(HostName),
    /// It has not come back from `host reboot`.
    RebootFailed(HostName),
    /// Its agent refused a proof.
    Refused(HostName),
    Suspended(HostName),
    Anomaly(HostName, Anomaly),
    /// Its agent cannot tell what it runs.
    Unobservable(HostName),
    /// Hosts are not dispatched, as their agents would ignore part of their leaves.
    OldAgents(Attempt),
    /// A key waits to be approved as this host.
    PendingApproval(HostName),
    Approval(Attempt),
    ChannelHeld(RolloutId),
    NeedsReboot(Attempt),
    /// A wave passed, though none of its hosts proved the release.
    Unverified(Attempt, u32),
    /// Three quarters of the channel's freshness window have gone.
    Expiring(ChannelName),
    /// It failed without stopping its rollout.
    HostFailed(HostName),
    /// Its probes fail outside a rollout.
    Unhealthy(HostName),
    Drifted(HostName),
    ClockSkew(HostName),
}

impl Alert {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::LogLost => "log-lost",
            Self::BusLimit => "bus-limit",
            Self::RevertFailed(_) => "revert-failed",
            Self::Unobservable(_) => "unobservable",
            Self::OldAgents(_) => "old-agent",
            Self::Halted(_) => "halted",
            Self::RolledBack(_) => "rolled-back",
            Self::Noncompliant(_) => "compliance",
            Self::ReleaseRejected => "release-rejected",
            Self::SourceUnreadable => "source-unreadable",
            Self::Stale(_) => "stale",
            Self::Stalled(_) => "stalled",
            Self::Silent(_) => "silent",
            Self::RebootFailed(_) => "reboot-failed",
            Self::Refused(_) => "refused",
            Self::Suspended(_) => "suspended",
            Self::Anomaly(_, anomaly) => anomaly.name(),
            Self::PendingApproval(_) => "pending-approval",
            Self::Approval(_) => "approval",
            Self::ChannelHeld(_) => "channel-edge",
            Self::NeedsReboot(_) => "needs-reboot",
            Self::Unverified(..) => "unverified-wave",
            Self::Expiring(_) => "expiring",
            Self::HostFailed(_) => "host-failed",
            Self::Unhealthy(_) => "unhealthy",
            Self::Drifted(_) => "drifted",
            Self::ClockSkew(_) => "clock-skew",
        }
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        match self {
            Self::Halted(attempt)
            | Self::RolledBack(attempt)
            | Self::Noncompliant(attempt)
            | Self::Stalled(attempt)
            | Self::Approval(attempt)
            | Self::OldAgents(attempt)
            | Self::NeedsReboot(attempt)
            | Self::Unverified(attempt, _) => Some(attempt),
            _ => None,
        }
    }

    pub fn rollout(&self) -> Option<&RolloutId> {
        match self {
            Self::ChannelHeld(id) => Some(id),
            _ => self.attempt().map(|attempt| &attempt.id),
        }
    }

    pub fn host(&self) -> Option<&HostName> {
        match self {
            Self::Silent(host)
            | Self::RebootFailed(host)
            | Self::Suspended(host)
            | Self::Anomaly(host, _)
            | Self::PendingApproval(host)
            | Self::Refused(host)
            | Self::RevertFailed(host)
            | Self::Unobservable(host)
            | Self::HostFailed(host)
            | Self::Unhealthy(host)
            | Self::Drifted(host)
            | Self::ClockSkew(host) => Some(host),
            _ => None,
        }
    }
}
