//! One process at a time changes a state folder: an agent, or the watchdog in its place.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::Path,
    time::Duration,
};

use tracing::info;

use crate::{Error, Supervisor, files};

const FILE: &str = "lock";
pub(crate) const AGENT: &str = "agent";
pub(crate) const WATCHDOG: &str = "watchdog";

const POLL: Duration = Duration::from_millis(100);
/// A stopping agent, or `status`, releases the lock well within this many polls.
const POLLS_FOR_AN_AGENT: u32 = 30;

/// Held until it is dropped, or its process ends.
#[derive(Debug)]
pub struct StateLock {
    _file: File,
}

impl StateLock {
    /// Creates the folder if need be. It waits for the watchdog, but not for another agent.
    pub async fn for_agent(dir: &Path, supervisor: Supervisor) -> Result<Self, Error> {
        files::create_private_dir(dir)?;
        let (mut polls, mut told) = (0, false);
        loop {
            if let Some(lock) = Self::try_as(AGENT, dir)? {
                return Ok(lock);
            }
            match Self::holder(dir) {
                Some((role, pid)) if role == AGENT && polls >= POLLS_FOR_AN_AGENT => {
                    return Err(Error::InUse { dir: dir.to_owned(), pid });
                }
                Some((role, _)) if role == AGENT => polls += 1,
                Some(_) if !std::mem::replace(&mut told, true) => {
                    info!("waiting for the watchdog to finish its revert");
                }
                _ => {}
            }
            supervisor.during(tokio::time::sleep(POLL)).await;
        }
    }

    pub(crate) fn try_as(role: &str, dir: &Path) -> Result<Option<Self>, Error> {
        let path = dir.join(FILE);
        let Some(mut file) = try_lock(&path)? else { return Ok(None) };
        // The lock holds even if a full disk makes this write fail.
        let _ = file.set_len(0).and_then(|()| writeln!(file, "{role} {}", std::process::id()));
        Ok(Some(Self { _file: file }))
    }

    /// The role and process of whoever holds the lock.
    pub(crate) fn holder(dir: &Path) -> Option<(String, i32)> {
        let path = dir.join(FILE);
        let text = is_locked(&path).then(|| fs::read_to_string(&path).ok())??;
        let (role, pid) = text.strip_suffix('\n')?.split_once(' ')?;
        Some((role.to_owned(), pid.parse().ok()?))
    }
}

/// `None` if another process holds the lock.
pub(crate) fn try_lock(path: &Path) -> Result<Option<File>, Error> {
    try_lock_file(files::open_private(path)?, path)
}

pub(crate) fn try_lock_file(file: File, path: &Path) -> Result<Option<File>, Error> {
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(Error::file("lock", path)(error)),
    }
}

pub(crate) fn lock(path: &Path) -> Result<File, Error> {
    let file = files::open_private(path)?;
    file.lock().map_err(Error::file("lock", path))?;
    Ok(file)
}

pub(crate) fn is_locked(path: &Path) -> bool {
    File::open(path).is_ok_and(|it| matches!(it.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
