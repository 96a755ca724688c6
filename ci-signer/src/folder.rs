//! A release in a folder that a reconciler may be polling.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use nixfleet_manifests::{ReleaseError, ReleaseFiles};
use nixfleet_proto::Text;
use rustix::fs::{CWD, Mode, OFlags, RenameFlags};

use crate::{Error, input::read_at_most};

/// What a release puts at the top of its folder, with the snapshot last.
pub(crate) const ENTRIES: [&str; 5] = [
    "rollouts",
    "revocations.json.sig",
    "revocations.json",
    "fleet.resolved.json.sig",
    "fleet.resolved.json",
];

const STAGING_PREFIX: &str = ".nixfleet-staging-";

/// Reads a release, and reads again if [`write_release`] replaced it meanwhile.
pub fn read_release(folder: &Path) -> Result<ReleaseFiles, ReleaseError> {
    let version = || {
        let snapshot = fs::metadata(folder.join("fleet.resolved.json")).ok()?;
        Some((snapshot.ino(), snapshot.mtime(), snapshot.mtime_nsec()))
    };
    let mut tries = 0;
    loop {
        let (before, files) = (version(), read_once(folder));
        tries += 1;
        if version() == before || tries == 100 {
            return files;
        }
    }
}

fn read_once(folder: &Path) -> Result<ReleaseFiles, ReleaseError> {
    if let Err(cause) = fs::read_dir(folder) {
        let (path, cause) = (Text::new(folder.display()), Text::new(cause));
        return Err(ReleaseError::Unreadable { path, cause });
    }
    ReleaseFiles::read(names_in(&folder.join("rollouts")), |path, max_bytes| {
        // A named pipe would otherwise block the open for ever.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        match rustix::fs::open(folder.join(path), flags, Mode::empty()).map(File::from) {
            Ok(file) if file.metadata()?.is_file() => read_at_most(file, max_bytes).map(Some),
            Ok(_) => Err(io::Error::other("it is not a plain file")),
            Err(rustix::io::Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    })
}

fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned())
}

/// Replaces the release in `folder`, and touches nothing else there.
///
/// Every file is on disk before anything changes. A folder that holds only a release is then
/// swapped in one step. In any other, the entries are moved in one by one; a reader that looks in
/// between sees files that do not verify together, and so takes none of them.
pub fn write_release(files: &ReleaseFiles, folder: &Path) -> Result<(), Error> {
    check_destination(folder)?;
    let write = || {
        fs::create_dir_all(folder)?;
        let folder = folder.canonicalize()?;
        let only_ours = names_in(&folder).all(|name| ENTRIES.contains(&&*name));
        let in_use = env::current_dir().is_ok_and(|current| current.starts_with(&folder));
        // The swap fails on a mount point, and on file systems that do not support it.
        if only_ours && !in_use && swap(files, &folder).is_ok() {
            return Ok(());
        }
        move_in(files, &folder)
    };
    write().map_err(Error::file("write the release to", folder))
}

/// Refuses a folder in which a release would take the place of something else.
pub(crate) fn check_destination(folder: &Path) -> Result<(), Error> {
    if folder.exists() && !folder.is_dir() {
        return Err(Error::Input(format!("{} is a file; --out takes a folder", folder.display())));
    }
    let rollouts = folder.join("rollouts");
    let unsigned = |folder: &Path, name: &str| {
        let path = folder.join(name);
        let signed = name.ends_with(".json") && folder.join(format!("{name}.sig")).exists();
        (path.exists() && !signed && !name.ends_with(".json.sig")).then_some(path)
    };
    // A `.json` file with `@` in its name is ours, even if an interrupted write left it unsigned.
    let mut others =
        names_in(&rollouts).filter(|name| !(name.contains('@') && name.ends_with(".json")));
    let foreign = (others.find_map(|name| unsigned(&rollouts, &name)))
        .or_else(|| ENTRIES[1..].iter().find_map(|name| unsigned(folder, name)))
        .or_else(|| Some(rollouts.clone()).filter(|path| path.is_file()));
    foreign.map_or(Ok(()), |path| {
        let what = format!("{} is not part of a signed release, and would be lost", path.display());
        Err(Error::Input(format!("{what}; move it, or choose another --out")))
    })
}

fn swap(files: &ReleaseFiles, folder: &Path) -> io::Result<()> {
    let parent = folder.parent().ok_or(io::ErrorKind::InvalidInput)?;
    let staging = tempfile::Builder::new().prefix(STAGING_PREFIX).tempdir_in(parent)?;
    let (old, new) = (fs::metadata(folder)?, staging.path());
    std::os::unix::fs::chown(new, Some(old.uid()), Some(old.gid()))?;
    fs::set_permissions(new, old.permissions())?;
    stage(files, new)?;
    exchange(new, folder)?;
    File::open(parent)?.sync_all()
}

fn move_in(files: &ReleaseFiles, folder: &Path) -> io::Result<()> {
    let staging = tempfile::Builder::new().prefix(STAGING_PREFIX).tempdir_in(folder)?;
    stage(files, staging.path())?;
    // Without this lock, two writers could leave a permanent mix of both releases.
    let directory = File::open(folder)?;
    let _ = directory.lock();
    match fs::rename(folder.join("rollouts"), staging.path().join("replaced")) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    for name in ENTRIES {
        fs::rename(staging.path().join(name), folder.join(name))?;
    }
    directory.sync_all()
}

fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    Ok(rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?)
}

fn stage(files: &ReleaseFiles, folder: &Path) -> io::Result<()> {
    fs::create_dir(folder.join("rollouts"))?;
    for (path, bytes) in files.iter() {
        let mut file = File::create_new(folder.join(path))?;
        file.write_all(bytes)?;
        file.sync_all()?;
    }
    File::open(folder.join("rollouts"))?.sync_all()?;
    File::open(folder)?.sync_all()
}
