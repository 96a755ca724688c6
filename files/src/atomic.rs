//! A file that is written whole or not at all.

use std::{
    fs::{File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf, absolute},
};

use tempfile::{Builder, NamedTempFile};

/// Only its owner can read it. If it is dropped without a commit, the old file stays.
pub struct AtomicFile {
    file: NamedTempFile,
    path: PathBuf,
}

impl AtomicFile {
    /// A link stays a link, and a device is never replaced. A crash may leave a hidden file behind
    /// whose name ends in `.new`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = path.canonicalize().or_else(|_| absolute(path))?;
        if path.exists() && !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let file = Builder::new().suffix(".new").tempfile_in(path.parent().unwrap_or(&path))?;
        Ok(Self { file, path })
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Puts it in place, where it survives a power cut.
    pub fn commit(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.file.persist(&self.path)?;
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}

pub fn write_atomically(path: &Path, bytes: impl AsRef<[u8]>, mode: u32) -> io::Result<()> {
    let new = AtomicFile::create(path)?;
    new.file().write_all(bytes.as_ref())?;
    new.file().set_permissions(Permissions::from_mode(mode))?;
    new.commit()
}
