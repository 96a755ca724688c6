//! A file that is written whole or not at all.

use std::{
    fs::{File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf, absolute},
};

use tempfile::NamedTempFile;

/// Only its owner can read it. Dropped, it leaves what was there.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

impl Draft {
    /// A link stays a link, and a device is never replaced.
    pub fn of(path: &Path) -> io::Result<Self> {
        let path = path.canonicalize().or_else(|_| absolute(path))?;
        if path.exists() && !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(Self { file: NamedTempFile::new_in(path.parent().unwrap_or(&path))?, path })
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Puts it in place, where it survives a power cut.
    pub fn keep(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.file.persist(&self.path)?;
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}

pub fn write(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let draft = Draft::of(path)?;
    draft.file().write_all(text.as_bytes())?;
    draft.file().set_permissions(Permissions::from_mode(mode))?;
    draft.keep()
}
