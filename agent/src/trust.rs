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
    complaint: Option<String>,
}

impl TrustSource {
    pub fn file(path: &Path) -> Result<Self, Error> {
        Ok(Self { file: Some(path.to_owned()), trust: read(path)?, complaint: None })
    }

    pub fn fixed(trust: Trust) -> Self {
        Self { file: None, trust, complaint: None }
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
        let complaint = match read(path) {
            Ok(trust) if trust == self.trust => None,
            Ok(trust) if trust.serial() < highest => Some(format!(
                "{} has serial {}, and this agent has seen {highest}; it keeps the keys of that one",
                path.display(),
                trust.serial()
            )),
            Ok(trust) => {
                info!(serial = trust.serial(), "read new release keys from {}", path.display());
                self.trust = trust;
                changed = Some(self.trust.clone());
                store.put(Record::Trust, &self.trust).err().map(|error| error.to_string())
            }
            Err(error) => Some(format!("{error}; the keys read before stay in force")),
        };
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
