//! The bytes of a release, not yet verified.

use std::{collections::BTreeMap, fmt, io, sync::Arc};

use nixfleet_proto::{ChannelName, ChannelRef, Digest, RolloutId, time::Timestamp};
use serde::Deserialize;
use sha2::{Digest as _, Sha256};

use super::{
    ReleaseError,
    format::{Meta, REVOCATIONS, SNAPSHOT, manifest_path, seal_path},
};

/// The most that all files of a release may hold together.
pub const MAX_RELEASE_BYTES: u64 = 512 << 20;
const MAX_FILES: usize = 10_000;

const BUNDLE_KIND: &[u8] = b"nixfleet-bundle ";
const BUNDLE_VERSION: &[u8] = b"1\n";

/// The files of a release, by their paths within it. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct ReleaseFiles {
    files: Arc<BTreeMap<String, Vec<u8>>>,
    digest: Digest,
}

/// What a snapshot says before it is verified. It only chooses which files are read.
#[derive(Deserialize)]
struct Claims {
    meta: Meta,
    rollouts: Option<BTreeMap<ChannelName, ChannelRef>>,
}

impl ReleaseFiles {
    /// Collects a release from a folder, a git tree or anywhere else.
    ///
    /// `listing` holds the names of the files in `rollouts/`. `read(path, max_bytes)` gives a
    /// file, or `None` if there is none; it may stop once it has more than `max_bytes`. Files that
    /// an earlier release left behind are not read.
    pub fn read(
        listing: impl IntoIterator<Item = String>,
        mut read: impl FnMut(&str, u64) -> io::Result<Option<Vec<u8>>>,
    ) -> Result<Self, ReleaseError> {
        let (mut files, mut room) = (BTreeMap::new(), MAX_RELEASE_BYTES);
        let mut fetch = |path: String, files: &mut BTreeMap<_, _>| {
            for (path, most) in [(format!("{path}.sig"), 4096), (path, room)] {
                let bytes = read(&path, most).map_err(|e| ReleaseError::unreadable(&path, e))?;
                let Some(bytes) = bytes else { continue };
                room = room.checked_sub(bytes.len() as u64).ok_or(ReleaseError::TooLarge)?;
                files.insert(path, bytes);
            }
            Ok(())
        };
        fetch(SNAPSHOT.to_owned(), &mut files)?;
        let snapshot: &Vec<u8> = files.get(SNAPSHOT).ok_or(ReleaseError::Absent)?;
        let paths: Vec<_> = match serde_json::from_slice(snapshot) {
            Ok(Claims { rollouts: Some(rollouts), .. }) => rollouts
                .into_iter()
                .map(|(channel, channel_ref)| RolloutId { channel, channel_ref })
                .flat_map(|id| [manifest_path(&id), seal_path(&id)])
                .collect(),
            _ => listing
                .into_iter()
                .map(|name| format!("rollouts/{name}"))
                .filter(|path| path.ends_with(".json") && is_release_path(path))
                .collect(),
        };
        if paths.len() > MAX_FILES / 2 {
            return Err(ReleaseError::unreadable("rollouts/", format!("over {MAX_FILES} files")));
        }
        for path in paths.into_iter().chain([REVOCATIONS.to_owned()]) {
            fetch(path, &mut files)?;
        }
        Ok(files.into_iter().collect())
    }

    /// Names these exact bytes. It is the SHA-256 of [`ReleaseFiles::to_bundle`].
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Paths and contents, sorted by path.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.files.iter().map(|(path, bytes)| (path.as_str(), bytes.as_slice()))
    }

    pub fn get(&self, path: &str) -> Option<&[u8]> {
        self.files.get(path).map(Vec::as_slice)
    }

    /// When the release says that it was signed. Nothing is verified.
    pub fn claimed_signed_at(&self) -> Option<Timestamp> {
        serde_json::from_slice::<Claims>(self.get(SNAPSHOT)?).ok().map(|c| c.meta.signed_at)
    }

    /// One blob: the line `nixfleet-bundle 1`, then for each file, in the order of their paths,
    /// the line `<length> <path>` and its bytes.
    pub fn to_bundle(&self) -> Vec<u8> {
        let mut bundle = Vec::new();
        write_bundle(&self.files, |bytes| bundle.extend_from_slice(bytes));
        bundle
    }

    pub fn from_bundle(bundle: &[u8]) -> Result<Self, ReleaseError> {
        let refuse = |cause| ReleaseError::unreadable("the bundle", cause);
        let rest = bundle.strip_prefix(BUNDLE_KIND).ok_or_else(|| refuse("it is not a release"))?;
        let unknown = || refuse("its version is unknown to this nixfleet; upgrade nixfleet");
        let mut rest = rest.strip_prefix(BUNDLE_VERSION).ok_or_else(unknown)?;
        if bundle.len() as u64 > MAX_RELEASE_BYTES {
            return Err(ReleaseError::TooLarge);
        }
        let mut files: Vec<(String, Vec<u8>)> = Vec::new();
        while !rest.is_empty() {
            let in_order = |path: &str| files.last().is_none_or(|(last, _)| **last < *path);
            let (path, bytes) = take_file(&mut rest)
                .filter(|(path, _)| in_order(path) && files.len() < MAX_FILES)
                .ok_or_else(|| refuse("it is cut short or damaged"))?;
            files.push((path.to_owned(), bytes.to_vec()));
        }
        Ok(files.into_iter().collect())
    }
}

/// Paths that cannot be part of a release, such as one that leaves its folder, are left out.
impl FromIterator<(String, Vec<u8>)> for ReleaseFiles {
    fn from_iter<I: IntoIterator<Item = (String, Vec<u8>)>>(files: I) -> Self {
        let files = files.into_iter().filter(|(path, _)| is_release_path(path)).collect();
        let mut hash = Sha256::new();
        write_bundle(&files, |bytes| hash.update(bytes));
        Self { files: Arc::new(files), digest: Digest::from_bytes(hash.finalize().into()) }
    }
}

impl fmt::Debug for ReleaseFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReleaseFiles").field(&self.digest).field(&self.files.keys()).finish()
    }
}

fn is_release_path(path: &str) -> bool {
    let name = path.strip_prefix("rollouts/").unwrap_or(path);
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.+@".contains(c);
    (1..=255).contains(&name.len()) && !name.starts_with(['.', '-']) && name.chars().all(allowed)
}

fn write_bundle(files: &BTreeMap<String, Vec<u8>>, mut write: impl FnMut(&[u8])) {
    write(BUNDLE_KIND);
    write(BUNDLE_VERSION);
    for (path, bytes) in files {
        write(format!("{} {path}\n", bytes.len()).as_bytes());
        write(bytes);
    }
}

fn take_file<'a>(rest: &mut &'a [u8]) -> Option<(&'a str, &'a [u8])> {
    let end = rest.iter().take(512).position(|byte| *byte == b'\n')?;
    let (length, path) = str::from_utf8(&rest[..end]).ok()?.split_once(' ')?;
    let bytes;
    (bytes, *rest) = rest[end + 1..].split_at_checked(length.parse().ok()?)?;
    is_release_path(path).then_some((path, bytes))
}
