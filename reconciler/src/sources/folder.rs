//! Reads a release from a folder.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    path::Path,
};

use nixfleet_manifests::ReleaseFiles;
use nixfleet_proto::Text;

pub(super) fn read(folder: &Path) -> Result<ReleaseFiles, Text> {
    // A link that is moved on to the next release must not give files of both.
    let folder = fs::canonicalize(folder).map_err(Text::new)?;
    let rollouts = fs::read_dir(folder.join("rollouts")).into_iter().flatten().flatten();
    let names = rollouts.filter_map(|entry| entry.file_name().into_string().ok());
    ReleaseFiles::read(names, |path, limit| read_file(&folder.join(path), limit)).map_err(Text::new)
}

/// Up to one byte more than `limit`.
pub(super) fn read_file(path: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        // To open a pipe would wait for its writer.
        Ok(metadata) if !metadata.is_file() => Err(io::Error::other("it is not a file")),
        _ => {
            let mut bytes = Vec::new();
            File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
            Ok(Some(bytes))
        }
    }
}
