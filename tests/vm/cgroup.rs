//! A control group for one container.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::wait_until;

/// Dropping it kills all that runs in it, and removes it.
pub struct Cgroup {
    pub path: PathBuf,
}

impl Cgroup {
    /// Makes one below the group of this process.
    pub fn new() -> Self {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let mount =
            mounts.lines().find_map(|line| line.split_once(" cgroup2 ")?.0.split(' ').nth(1));
        let mount = mount.expect("a container needs a mounted cgroup2 file system");
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap();
        let path =
            Path::new(mount).join(own).join(format!("nixfleet-test-{:x}", fastrand::u64(..)));
        fs::create_dir(&path).expect("a container needs root, and a writable cgroup2 file system");
        Self { path }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        fs::write(self.path.join("cgroup.kill"), "1").unwrap();
        wait_until("the container to end", || remove(&self.path));
    }
}

fn remove(group: &Path) -> bool {
    let entries = fs::read_dir(group).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.filter(|path| path.is_dir()).all(|child| remove(&child))
        && fs::remove_dir(group).is_ok()
}
