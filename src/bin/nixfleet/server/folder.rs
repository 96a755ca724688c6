//! The folder that `--dir` names.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::Path,
    time::Duration,
};

use anyhow::{Context, bail};
use nixfleet_proto::Identity;

use nixfleet_client::keys::random_bytes;
use nixfleet_files::write_atomically;

/// Creates the folder and locks it against other nixfleet processes. It waits up to two seconds, as
/// a process that was just killed may still hold the lock.
pub async fn lock(dir: &Path) -> anyhow::Result<File> {
    let lock = async {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let file = File::create(dir.join("lock"))?;
        for _ in 0..20 {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) => {}
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        bail!("another nixfleet is using it; stop that one, or give another --dir")
    };
    lock.await.with_context(|| format!("cannot use {}", dir.display()))
}

/// Reads the reconciler's key, and creates it on first use.
pub fn reconciler_key(dir: &Path) -> anyhow::Result<Identity> {
    let path = dir.join("reconciler.key");
    let read_or_make = || match fs::read_to_string(&path) {
        Ok(text) => anyhow::Ok(Identity::from_openssh(&text)?),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let identity = Identity::from_seed(&random_bytes()?);
            write_atomically(&path, identity.to_openssh(), 0o600)?;
            Ok(identity)
        }
        Err(error) => Err(error.into()),
    };
    read_or_make()
        .with_context(|| format!("cannot use {} (delete it for a new one)", path.display()))
}
