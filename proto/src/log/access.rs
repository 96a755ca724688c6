//! Decisions about who gets in.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{SshKey, access::Anomaly, time::Timestamp};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum AccessChange {
    /// A token may be used once. It replaces any earlier token, or key that waits for approval.
    Invite {
        token: SshKey,
        expires_at: Timestamp,
    },
    /// The token, or the key that waits for approval, is dropped.
    Withdraw,
    /// This key is the host's.
    Admit(SshKey),
    /// This key is never trusted again.
    Revoke(SshKey),
    Suspend(Vec<Anomaly>),
    /// The anomaly has not been seen for a while.
    Lapse(Anomaly),
    /// An operator ends the host's suspension, and all its anomalies.
    Clear,
}

impl fmt::Display for AccessChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invite { expires_at, .. } => write!(f, "may enrol until {expires_at:.0}"),
            Self::Withdraw => f.write_str("its token is no longer valid"),
            Self::Admit(key) => write!(f, "enrolled with key {}", key.fingerprint()),
            Self::Revoke(key) => write!(f, "key {} is revoked", key.fingerprint()),
            Self::Suspend(anomalies) => {
                let names: Vec<_> = anomalies.iter().map(|anomaly| anomaly.name()).collect();
                write!(f, "suspended for {}", names.join(" and "))
            }
            Self::Lapse(anomaly) => write!(f, "{} is no longer seen", anomaly.name()),
            Self::Clear => f.write_str("cleared of its anomalies"),
        }
    }
}
