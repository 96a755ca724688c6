//! What can go wrong on the bus.

use std::{fmt::Display, path::PathBuf};

use nixfleet_proto::{FleetName, HostName, Text};

/// A failure of the bus. After a failed write it is unknown whether the bus holds it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BusError {
    #[error("{given:?} is not a server address ({detail}); write it as `nats://HOST:PORT`")]
    Address { given: String, detail: Text },
    #[error("cannot reach the bus at {server}: {detail}; check `--server`, and that it is running")]
    Unreachable { server: String, detail: Text },
    #[error(
        "the bus at {server} does not know the key {fingerprint}; list the key in the fleet file \
         and sign a release, unless it is revoked or suspended, or has just flooded the bus"
    )]
    UnknownKey { server: String, fingerprint: String },
    #[error(
        "no TLS connection to the bus at {server}: {detail}; check `--ca`, and that the bus's \
         certificate has the name in `--server`"
    )]
    Tls { server: String, detail: Text },
    #[error("cannot use the certificates in {path}: {detail}")]
    Certificate { path: PathBuf, detail: Text },
    #[error("{0}")]
    Signing(Text),
    #[error("the bus does not know the key {fingerprint}, and it cannot enrol: {reason}")]
    Enrolment { fingerprint: String, reason: Text },
    #[error("enrolling")]
    Enrolling,
    #[error(
        "pending approval; an admin must run `nixfleet host approve {host} --fingerprint \
         {fingerprint}`"
    )]
    PendingApproval { host: HostName, fingerprint: String },
    #[error("the server at {server} did not ask for a login as NATS does, so nothing was signed")]
    StrangeLogin { server: String },
    #[error(
        "nats-server {0} is too old: older servers can let two reconcilers both commit; use 2.12 \
         or newer"
    )]
    OldServer(Text),
    #[error("the connection to the bus is lost")]
    Disconnected,
    #[error(
        "this key may not {action} in the fleet `{fleet}`; check `--fleet`, and the key's entry \
         in the fleet file"
    )]
    Denied { action: String, fleet: FleetName },
    #[error("cannot {action}: no reconciler serves the fleet `{fleet}` now; check that one runs")]
    Unserved { action: String, fleet: FleetName },
    #[error("cannot {action}: the bus did not answer in time")]
    TimedOut { action: String },
    #[error("cannot {action}: {detail}")]
    Failed { action: String, detail: Text },
    #[error("this key sends more requests than the reconciler takes from one; send fewer at once")]
    TooFast,
    #[error("the {what} has {bytes} bytes, and the limit is {limit}")]
    TooLarge { what: &'static str, bytes: usize, limit: usize },
    #[error("cannot read {what}: {detail}")]
    Unreadable { what: &'static str, detail: Text },
    #[error("another reconciler wrote to the log first")]
    Conflict,
    #[error("the log on the bus was replaced or cut short")]
    LogReplaced,
    #[error("the entries that were to be read next have been dropped from the log")]
    LogTrimmed,
    #[error("the bus has no room to store more ({0}); free some of its disk, or raise its limit")]
    Full(Text),
    #[error("a restore of this fleet has not finished; run `nixfleet bus restore` again")]
    Restoring,
}

impl BusError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::TimedOut { .. })
    }

    /// Whether the same call may work later with nobody changing anything.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Disconnected
                | Self::Unserved { .. }
                | Self::TimedOut { .. }
                | Self::Failed { .. }
                | Self::TooFast
                | Self::Conflict
                | Self::Full(_)
        )
    }

    pub(crate) fn failed(action: &str, detail: impl Display) -> Self {
        Self::Failed { action: action.to_owned(), detail: Text::new(detail) }
    }

    pub(crate) fn unreadable(what: &'static str, detail: impl Display) -> Self {
        Self::Unreadable { what, detail: Text::new(detail) }
    }

    pub(crate) fn check_size(what: &'static str, bytes: usize, limit: usize) -> Result<(), Self> {
        if bytes > limit { Err(Self::TooLarge { what, bytes, limit }) } else { Ok(()) }
    }
}
