//! Hosts that behave oddly, and what a fleet does about them.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Something that a sound host does not do.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Anomaly {
    /// It sends more than a host is allowed to add to the log.
    ReportRate,
    /// Its login sends reports that its key did not sign.
    BadSignatures,
    /// Its probes fail again and again, while those of other hosts do not.
    RepeatedFailures,
    /// It goes silent again and again, or for long, while other hosts do not.
    MissedHeartbeats,
    /// Two machines use its key.
    SharedKey,
}

impl Anomaly {
    pub fn name(self) -> &'static str {
        match self {
            Self::ReportRate => "report-rate",
            Self::BadSignatures => "bad-signatures",
            Self::RepeatedFailures => "repeated-failures",
            Self::MissedHeartbeats => "missed-heartbeats",
            Self::SharedKey => "shared-key",
        }
    }
}

/// What to do about hosts that behave oddly.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct AnomalyPolicy {
    /// Whether two kinds of anomaly at once cut a host off until `nixfleet host clear`.
    pub suspend: bool,
    /// The kinds that are not watched for.
    pub ignore: BTreeSet<Anomaly>,
}

impl AnomalyPolicy {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}
