//! The log and its releases, as a reconciler hands them to whoever exports them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Digest, HostName, SshKey};

/// The state just before the oldest retained entry, if retention has dropped earlier ones.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    /// The last entry that is gone, and its hash.
    pub sequence: u64,
    pub head: Digest,
    /// The release in force.
    pub release: Option<Digest>,
    /// The keys of the hosts that had enrolled.
    pub enrolled: BTreeMap<HostName, SshKey>,
}

/// A position in the log, which is opaque to everything but a reconciler.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub u64, pub Digest);

#[derive(Debug, Serialize, Deserialize)]
pub struct LogPage {
    /// Only on the first page.
    pub start: Option<Start>,
    /// Byte for byte as they are stored.
    pub entries: Vec<Box<RawValue>>,
    /// `None` at the end of the log.
    pub next: Option<Cursor>,
}

/// A stretch of a release's bundle.
#[derive(Debug, Serialize, Deserialize)]
pub struct BundlePart {
    pub base64: String,
    /// The offset of the rest, if there is any.
    pub next: Option<u64>,
}
