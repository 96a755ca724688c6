//! Reads the small files that users give both binaries: keys, tokens and settings.

use std::{
    fs::File,
    io::{Error, Read, Result},
    path::Path,
};

const MAX_BYTES: u64 = 64 << 10;

pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::other(format!("it is larger than {} KiB", MAX_BYTES >> 10)));
    }
    nixfleet_manifests::decode_text(&bytes).map_err(Error::other)
}

/// Reads a key, and strips the indentation that it gets when it is pasted into YAML or Nix.
pub fn read_key(path: &Path) -> Result<String> {
    let text = read_text(path)?.trim().lines().map(str::trim).collect::<Vec<_>>().join("\n");
    if text.is_empty() { Err(Error::other("the file is empty")) } else { Ok(text) }
}
