//! Secrets, which come from files so that they stay out of process lists.

use std::{fs::File, io::Read, path::PathBuf};

use nixfleet_manifests::decode_text;

const MAX_BYTES: u64 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot use the secret in {path}: {problem}")]
pub struct SecretError {
    path: PathBuf,
    problem: String,
}

/// A file that holds one secret. It is read at each use, so it can be replaced without a restart.
#[derive(Debug, Clone)]
pub struct SecretFile(PathBuf);

impl SecretFile {
    /// Checks that it can be read now.
    pub fn open(path: PathBuf) -> Result<Self, SecretError> {
        let file = Self(path);
        file.read().map(|_| file)
    }

    pub(crate) fn read(&self) -> Result<String, SecretError> {
        let refuse = |problem: &str| SecretError { path: self.0.clone(), problem: problem.into() };
        let mut bytes = Vec::new();
        let read = File::open(&self.0).and_then(|f| f.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| refuse(&error.to_string()))? as u64 > MAX_BYTES {
            return Err(refuse("it is larger than 4 KiB"));
        }
        let text = decode_text(&bytes).map_err(|error| refuse(&error.to_string()))?;
        match text.trim() {
            "" => Err(refuse("it is empty")),
            secret if secret.contains(char::is_control) => Err(refuse("it must be one line")),
            secret => Ok(secret.to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_reads_the_same_however_it_was_saved_or_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(file.path(), bytes).unwrap();
            SecretFile(file.path().to_owned()).read().ok()
        };
        for good in ["a b", "a b\n", "\u{feff}a b \r\n\r\n"] {
            assert_eq!(read(good.as_bytes()).as_deref(), Some("a b"));
        }
        assert_eq!(read(b"\xff\xfea\0\r\0\n\0").as_deref(), Some("a"));
        for bad in [&b""[..], b"\n", b"a\nb", b"\xff\xfea", b"caf\xe9", &[b'a'; 5000]] {
            assert_eq!(read(bad), None);
        }
    }
}
