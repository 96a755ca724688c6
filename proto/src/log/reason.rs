//! Why a rollout is in its state.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Failure;
use crate::{HostName, OperatorName, RolloutId, Text, plan::Violation};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Reason {
    Verified,
    /// The static gate lets it through, though this many controls that are not enforced fail.
    Admitted {
        unenforced: u32,
    },
    /// The static gate blocks it: the first of `count` violations.
    Noncompliant {
        first: Violation,
        count: u32,
    },
    HostsLeft,
    AllDispatched,
    Succeeded {
        converged: u32,
        skipped: u32,
        failed: u32,
    },
    /// More hosts of a wave failed than it tolerates. `first` is the first one's failure.
    Failures {
        wave: u32,
        hosts: Names,
        first: Failure,
        tolerated: u32,
    },
    Paused {
        by: OperatorName,
        reason: Option<Text>,
    },
    Resumed {
        by: OperatorName,
    },
    Cancelled {
        by: OperatorName,
        reason: Option<Text>,
    },
    RollbackAsked {
        by: OperatorName,
        reason: Option<Text>,
    },
    /// A rollback has ended. `missing` have not come back.
    RolledBack {
        after: Box<Reason>,
        missing: Names,
    },
    Superseded {
        by: RolloutId,
    },
    /// It was replaced at once by a release that goes back to the channel's last good one.
    Withdrawn {
        by: RolloutId,
    },
    /// The newest release has no host in its channel.
    ChannelRemoved,
}

/// The first few of some hosts, and how many there are.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names {
    pub first: Vec<HostName>,
    pub count: u32,
}

impl<'a> FromIterator<&'a HostName> for Names {
    fn from_iter<I: IntoIterator<Item = &'a HostName>>(hosts: I) -> Self {
        const NAMED: usize = 5;
        let mut names = Self::default();
        for host in hosts {
            names.count += 1;
            if names.first.len() < NAMED {
                names.first.push(host.clone());
            }
        }
        names
    }
}

impl fmt::Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first: Vec<_> = self.first.iter().map(HostName::as_str).collect();
        f.write_str(&first.join(", "))?;
        match (self.count as usize).saturating_sub(first.len()) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let remark = |reason: &Option<Text>| {
            reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default()
        };
        match self {
            Self::Verified => f.write_str("its manifest is verified"),
            Self::Admitted { unenforced: 0 } => f.write_str("it passed the static gate"),
            Self::Admitted { unenforced } => write!(
                f,
                "it passed the static gate; controls that fail but are not enforced: {unenforced}"
            ),
            Self::Noncompliant { first: Violation { host, control, detail, .. }, count } => {
                write!(f, "{host} fails control {control}: {detail}")?;
                match count.saturating_sub(1) {
                    0 => Ok(()),
                    more => write!(f, " (and {more} more)"),
                }
            }
            Self::HostsLeft => f.write_str("hosts are left to dispatch"),
            Self::AllDispatched => f.write_str("nothing is left to dispatch"),
            Self::Succeeded { converged, skipped, failed } => {
                write!(f, "{converged} converged")?;
                let others = [(skipped, "skipped"), (failed, "failed")];
                let mut others = others.into_iter().filter(|(count, _)| **count > 0);
                others.try_for_each(|(count, what)| write!(f, ", {count} {what}"))
            }
            Self::Failures { wave, hosts, first: first @ Failure::RolledBack(_), .. } => {
                write!(f, "it is held back from {hosts} in wave {wave}: {first}")
            }
            Self::Failures { wave, hosts, first, tolerated: 0 } => {
                write!(f, "{hosts} failed in wave {wave}: {first}")
            }
            Self::Failures { wave, hosts, first, tolerated } => {
                write!(f, "{hosts} failed in wave {wave}, which tolerates {tolerated}: {first}")
            }
            Self::Paused { by, reason } => write!(f, "paused by {by}{}", remark(reason)),
            Self::Resumed { by } => write!(f, "resumed by {by}"),
            Self::Cancelled { by, reason } => write!(f, "cancelled by {by}{}", remark(reason)),
            Self::RollbackAsked { by, reason } => {
                write!(f, "{by} asked for a rollback{}", remark(reason))
            }
            Self::RolledBack { after, missing } if missing.count == 0 => after.fmt(f),
            Self::RolledBack { after, missing } => write!(f, "{after}; not back yet: {missing}"),
            Self::Superseded { by } => write!(f, "superseded by {by}"),
            Self::Withdrawn { by } => {
                write!(f, "withdrawn by {by}, which brings the last good release back")
            }
            Self::ChannelRemoved => f.write_str("its channel no longer has hosts"),
        }
    }
}
