//! Disk space that is set aside, so that a host with a full disk can still go back and say so.

use std::{fs, path::Path};

use crate::files;

const FOLDER: &str = "reserve";
/// The reserve is freed in parts, as whatever filled the disk may take the rest of each.
const PARTS: usize = 8;
const PART_BYTES: usize = 256 << 10;

/// Tries a write, and after each failure again with one more part of the reserve freed.
pub fn spend_on<T, E>(state_dir: &Path, mut write: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let folder = state_dir.join(FOLDER);
    loop {
        let result = write();
        let frees = |name: &String| fs::remove_file(folder.join(name)).is_ok();
        if result.is_ok()
            || !is_short_of_space(state_dir)
            || !files::names_in(&folder).iter().any(frees)
        {
            return result;
        }
    }
}

/// Replaces what was spent, once the disk has room again.
pub fn renew(state_dir: &Path) {
    let folder = state_dir.join(FOLDER);
    for path in (0..PARTS).map(|part| folder.join(part.to_string())) {
        if !path.exists() && !is_short_of_space(state_dir) {
            // Zeros would take no space on a file system that compresses.
            let mut noise = vec![0; PART_BYTES];
            fastrand::fill(&mut noise);
            if fs::create_dir_all(&folder).and_then(|()| fs::write(&path, noise)).is_err() {
                return files::remove(&path);
            }
        }
    }
}

fn is_short_of_space(dir: &Path) -> bool {
    let free =
        rustix::fs::statvfs(dir).map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    free < (PARTS * PART_BYTES) as u64
}
