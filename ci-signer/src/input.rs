//! Reads the files that users write.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use nixfleet_manifests::{Diagnostic, Fleet, Format, MAX_FLEET_BYTES, MAX_TRUST_BYTES, Trust};
use nixfleet_proto::time::Timestamp;

use crate::{Error, Programs, nix::Expression};

/// A fleet, with its warnings as lines to show.
#[derive(Debug)]
pub struct LoadedFleet {
    pub fleet: Fleet,
    pub warnings: Vec<String>,
}

/// Reads a fleet from a TOML, JSON or Nix file, or from a flake's attribute such as `.#fleet`.
pub fn load_fleet(path: &Path, programs: &Programs) -> Result<LoadedFleet, Error> {
    let expression = Expression::at(path, programs);
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    let (bytes, format) = match (&expression, extension.to_str()) {
        (Some(expression), _) => (expression.to_json()?.into_bytes(), Format::Json),
        (None, Some("toml")) => (read_given(path, MAX_FLEET_BYTES)?, Format::Toml),
        (None, Some("json")) => (read_given(path, MAX_FLEET_BYTES)?, Format::Json),
        (None, _) => (read_given(path, MAX_FLEET_BYTES)?, Format::Detect),
    };
    let trace = |list: &mut [Diagnostic]| expression.iter().for_each(|nix| nix.trace(list));
    match Fleet::parse(&bytes, format, Timestamp::now()) {
        Ok(fleet) => {
            let mut warnings = fleet.warnings();
            trace(&mut warnings);
            let warnings = warnings.iter().map(|each| each.in_file(path.display())).collect();
            Ok(LoadedFleet { fleet, warnings })
        }
        Err(mut errors) => {
            trace(&mut errors.list);
            Err(Error::Input(errors.in_file(path.display())))
        }
    }
}

pub fn load_trust(path: &Path) -> Result<Trust, Error> {
    let trust = Trust::parse(&read_given(path, MAX_TRUST_BYTES)?);
    trust.map_err(|errors| Error::Input(errors.in_file(path.display())))
}

/// Reads a file that `nixfleet init` can create, and suggests that command if it is missing.
fn read_given(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Error> {
    let refuse = |cause| Err(Error::Input(format!("cannot read {}: {cause}", path.display())));
    match path.try_exists() {
        Ok(false) => {
            refuse("there is no such file; give its path, or make one with `nixfleet init`")
        }
        _ if path.is_dir() => refuse("it is a folder; give the file itself"),
        _ => read_file(path, max_bytes),
    }
}

pub(crate) fn read_file(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Error> {
    File::open(path)
        .and_then(|file| read_at_most(file, max_bytes))
        .map_err(Error::file("read", path))
}

/// Reads at most `max_bytes`. A larger file is refused unread, and a pipe once it passes that.
pub(crate) fn read_at_most(file: File, max_bytes: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, size) = (Vec::new(), file.metadata()?.len());
    if size <= max_bytes && file.take(max_bytes + 1).read_to_end(&mut bytes)? as u64 <= max_bytes {
        return Ok(bytes);
    }
    Err(io::Error::other(match max_bytes >> 20 {
        0 => format!("it is larger than the limit of {max_bytes} bytes"),
        mebibytes => format!("it is larger than the limit of {mebibytes} MiB"),
    }))
}
