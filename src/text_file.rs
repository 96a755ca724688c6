//! Reads the small files that users give both binaries: keys, tokens and settings.

use std::{fs::File, io::Read, path::Path};

use anyhow::ensure;

const MAX_BYTES: u64 = 64 << 10;

pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {} KiB", MAX_BYTES >> 10);
    Ok(nixfleet_manifests::decode_text(&bytes)?)
}

/// Without the indentation that a key gets when it is pasted into YAML or Nix.
pub fn read_key(path: &Path) -> anyhow::Result<String> {
    let text = read(path)?.trim().lines().map(str::trim).collect::<Vec<_>>().join("\n");
    ensure!(!text.is_empty(), "the file is empty");
    Ok(text)
}
