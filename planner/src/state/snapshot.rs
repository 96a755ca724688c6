//! The state as bytes, so that a start need not fold the whole log.
//!
//! A snapshot is the line `nixfleet-snapshot VERSION SHA256`, and then the JSON that has that
//! digest. It is a stored format: a field that the state gains needs a `#[serde(default)]`, and
//! none may be renamed. It holds the plans, and names the release in force by its digest.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::{Digest, Text, plan::Release};
use serde::{Deserialize, Serialize};

use super::{Layout, State};

const MAGIC: &str = "nixfleet-snapshot";
const VERSION: &str = "1";

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SnapshotError {
    #[error("it is damaged: {0}")]
    Damaged(Text),
    #[error("it has format version {0}, and this nixfleet reads version {VERSION}")]
    UnknownVersion(Text),
    #[error("it needs release {0}")]
    MissingRelease(Digest),
}

/// A snapshot that has been read, and waits for its release.
#[derive(Debug, Serialize, Deserialize)]
pub struct Snapshot {
    release: Option<Digest>,
    state: State,
}

impl Snapshot {
    pub fn parse(bytes: &[u8]) -> Result<Self, SnapshotError> {
        let damaged = |detail: &str| SnapshotError::Damaged(detail.into());
        let mut lines = bytes.splitn(2, |byte| *byte == b'\n');
        let (header, body) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
        let words: Vec<_> = str::from_utf8(header).unwrap_or_default().splitn(3, ' ').collect();
        match words[..] {
            [MAGIC, VERSION, digest] if digest == Digest::of(body).to_string() => {
                serde_json::from_slice(body).map_err(|error| damaged(&error.to_string()))
            }
            [MAGIC, VERSION, _] => Err(damaged("its checksum does not match")),
            [MAGIC, version, _] => Err(SnapshotError::UnknownVersion(version.into())),
            _ => Err(damaged("it does not begin as a snapshot does")),
        }
    }

    /// The release that was in force.
    pub fn release(&self) -> Option<Digest> {
        self.release
    }

    /// `release` is the one that [`Snapshot::release`] names.
    pub fn restore(self, release: Option<Arc<Release>>) -> Result<State, SnapshotError> {
        let Self { release: named, mut state } = self;
        state.release = release.filter(|release| Some(release.digest) == named);
        if let (Some(digest), None) = (named, &state.release) {
            return Err(SnapshotError::MissingRelease(digest));
        }
        for key in state.rollouts.keys().copied().collect::<Vec<_>>() {
            let (plan, aliases) = (state[key].layout.plan.clone(), state[key].aliases.clone());
            state[key].layout = Arc::new(Layout::new(plan, &aliases, &mut state.hosts));
        }
        // A snapshot of 0.1.0 does not hold the hosts' keys.
        for id in state.hosts.ids() {
            if state.hosts[id].key.is_none() && state.hosts[id].channel.is_some() {
                state.hosts[id].key = state.key_of(&state.hosts[id].name).map(Arc::new);
            }
        }
        Ok(state)
    }
}

impl State {
    pub fn snapshot(&self) -> Vec<u8> {
        self.snapshot_with_capacity(0)
    }

    /// Preallocates the buffer, as growing it would briefly double its memory.
    pub fn snapshot_with_capacity(&self, capacity: usize) -> Vec<u8> {
        let release = self.release.as_ref().map(|release| release.digest);
        let header = |digest: Digest| format!("{MAGIC} {VERSION} {digest}\n").into_bytes();
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend(header(Digest::from_bytes([0; 32])));
        let start = bytes.len();
        serde_json::to_writer(&mut bytes, &Snapshot { release, state: self.clone() })
            .expect("the state is plain data");
        let header = header(Digest::of(&bytes[start..]));
        bytes[..start].copy_from_slice(&header);
        bytes
    }

    /// Whether a snapshot gives this state back.
    pub fn check_snapshot(&self) -> Result<(), String> {
        let restored = Snapshot::parse(&self.snapshot())
            .and_then(|snapshot| snapshot.restore(self.release.clone()))
            .map_err(|error| format!("a snapshot does not open: {error}"))?;
        if restored == *self {
            return Ok(());
        }
        let (was, is) = (format!("{self:#?}"), format!("{restored:#?}"));
        let difference = was.lines().zip(is.lines()).find(|(was, is)| was != is);
        Err(format!("a snapshot changes the state: {difference:?}"))
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Writes a map as a list of pairs, as JSON takes only text for a key.
pub(super) mod pairs {
    use serde::{Deserializer, Serializer};

    use super::{Arc, BTreeMap, Deserialize, Serialize};

    pub fn serialize<K: Serialize, V: Serialize, S: Serializer>(
        map: &BTreeMap<K, V>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(map)
    }

    pub fn deserialize<'de, K, V, D>(deserializer: D) -> Result<Arc<BTreeMap<K, V>>, D::Error>
    where
        K: Deserialize<'de> + Ord,
        V: Deserialize<'de>,
        D: Deserializer<'de>,
    {
        Ok(Arc::new(Vec::deserialize(deserializer)?.into_iter().collect()))
    }
}
