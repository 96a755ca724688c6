//! One switch, staging or commit at a time on a host, whatever becomes of the state folder.
//!
//! The lock is a file beside that folder, so it outlasts a wipe. An agent that may not write there
//! locks the parent folder itself.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use crate::{Error, files, lock};

fn file(state_dir: &Path) -> PathBuf {
    let mut name = state_dir.file_name().unwrap_or_default().to_owned();
    name.push(".switch-lock");
    state_dir.with_file_name(name)
}

fn path(state_dir: &Path) -> PathBuf {
    let parent = || state_dir.parent().unwrap_or(state_dir).to_owned();
    Some(file(state_dir)).filter(|file| file.exists()).unwrap_or_else(parent)
}

/// Creates the lock file. Only the agent does, so workers with more rights use the same lock.
pub fn create(state_dir: &Path) {
    if !is_held(state_dir) {
        let _ = files::create_private_dir(state_dir).and(files::open_private(&file(state_dir)));
    }
}

/// `None` if another process holds it.
pub fn try_lock(state_dir: &Path) -> Result<Option<File>, Error> {
    let path = path(state_dir);
    lock::try_lock_file(File::open(&path).map_err(Error::file("open", &path))?, &path)
}

pub fn is_held(state_dir: &Path) -> bool {
    lock::is_locked(&path(state_dir))
}
