//! Small files that a crash leaves whole or absent.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use nixfleet_files::write_atomically;
use nixfleet_proto::Version;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::Error;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: Version<1>,
    content: T,
}

pub fn create_private_dir(path: &Path) -> Result<(), Error> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::file("create", path))
}

/// Opens a file that only its owner may read, and creates it if need be.
pub fn open_private(path: &Path) -> Result<File, Error> {
    let mut options = OpenOptions::new();
    options.read(true).append(true).create(true).mode(0o600);
    options.open(path).map_err(Error::file("open", path))
}

pub fn write_json(path: &Path, content: &impl Serialize) -> Result<(), Error> {
    let bytes =
        serde_json::to_vec(&Versioned { version: Version, content }).map_err(io::Error::from);
    bytes.and_then(|bytes| write_atomically(path, bytes, 0o600)).map_err(Error::file("write", path))
}

/// `None` if there is no such file.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.map_err(Error::file("read", path))?,
    };
    let file: Versioned<T> = serde_json::from_slice(&bytes).map_err(Error::file("read", path))?;
    Ok(Some(file.content))
}

/// Removes a file or folder that is no longer needed. One that stays does no harm.
pub fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

/// The names in a folder; none if it cannot be read.
pub fn names_in(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
}

/// Empties a folder of all that is not named after one of `closures`.
pub fn remove_others(dir: &Path, closures: &[nixfleet_proto::Closure]) {
    for name in names_in(dir) {
        if !name.starts_with('.') && !closures.iter().any(|closure| closure.as_str() == name) {
            remove(&dir.join(name));
        }
    }
}
