//! The release keys in force.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use nixfleet_manifests::{MAX_TRUST_BYTES, Trust};
use tracing::{info, warn};

use crate::{Error, Store, store::Record};

/// Where the keys come from. A file is read again before each use.
#[derive(Debug)]
pub struct TrustSource {
    file: Option<PathBuf>,
    trust: Trust,
    /// Set until the keys are stored. Meanwhile, a restart could bring a removed key back.
    is_unsaved: bool,
    complaint: Option<String>,
}

impl TrustSource {
    pub fn file(path: &Path) -> Result<Self, Error> {
        Ok(Self { file: Some(path.to_owned()), ..Self::fixed(read(path)?) })
    }

    pub fn fixed(trust: Trust) -> Self {
        Self { file: None, trust, is_unsaved: false, complaint: None }
    }

    /// The keys to begin with: the stored ones, if their serial is higher.
    pub(crate) fn start(&mut self, store: &mut Store) -> Result<Trust, Error> {
        match store.read::<Trust>(Record::Trust)? {
            Some(stored) if stored == self.trust || stored.serial() > self.trust.serial() => {
                self.trust = stored;
            }
            _ => store.put(Record::Trust, &self.trust)?,
        }
        Ok(self.reload(store).unwrap_or_else(|| self.trust.clone()))
    }

    /// The keys, if they have changed.
    pub(crate) fn reload(&mut self, store: &mut Store) -> Option<Trust> {
        let path = self.file.as_ref()?;
        let (mut changed, highest) = (None, self.trust.serial());
        let mut complaint = match read(path) {
            Ok(trust) if trust == self.trust => None,
            Ok(trust) if trust.serial() < highest => Some(format!(
                "{} has serial {}, and this agent has seen {highest}; it keeps the keys of that one",
                path.display(),
                trust.serial()
            )),
            Ok(trust) => {
                info!(serial = trust.serial(), "read new release keys from {}", path.display());
                (self.trust, self.is_unsaved) = (trust, true);
                changed = Some(self.trust.clone());
                None
            }
            Err(error) => Some(format!("{error}; the keys read before stay in force")),
        };
        if self.is_unsaved {
            let failure = store.put(Record::Trust, &self.trust).err();
            self.is_unsaved = failure.is_some();
            complaint = failure.map(|error| error.to_string()).or(complaint);
        }
        if let Some(new) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            warn!("{new}");
        }
        self.complaint = complaint;
        changed
    }
}

fn read(path: &Path) -> Result<Trust, Error> {
    const ACTION: &str = "read the trust file";
    let mut bytes = Vec::new();
    // One byte more lets the parser see that it is too large.
    let limit = MAX_TRUST_BYTES + 1;
    let read = File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes));
    read.map_err(Error::file(ACTION, path))?;
    Trust::parse(&bytes).map_err(Error::file(ACTION, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_keys_that_could_not_be_stored_are_stored_later() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("trust.json");
        let write = |serial: u64| {
            let public = nixfleet_proto::Identity::from_seed(&[1; 32]).public();
            let key = serde_json::json!({ "algorithm": "ed25519", "public": public });
            let trust = serde_json::json!({
                "schemaVersion": 1, "serial": serial, "ciReleaseKey": { "current": key },
            });
            std::fs::write(&path, trust.to_string()).unwrap();
        };
        write(1);
        let (mut store, mut source) =
            (Store::open(dir.path()).unwrap(), TrustSource::file(&path).unwrap());
        source.start(&mut store).unwrap();

        let other = rusqlite::Connection::open(dir.path().join("state.sqlite")).unwrap();
        other.execute_batch("ALTER TABLE record RENAME TO aside").unwrap();
        write(2);
        assert_eq!(source.reload(&mut store).unwrap().serial(), 2);
        other.execute_batch("ALTER TABLE aside RENAME TO record").unwrap();
        write(1);
        assert_eq!(source.reload(&mut store), None);
        assert_eq!(TrustSource::file(&path).unwrap().start(&mut store).unwrap().serial(), 2);
    }
}
