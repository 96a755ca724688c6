//! A backup as a file.
//!
//! After the line `nixfleet-backup VERSION FLEET` come messages, each a line `log|object SEQUENCE
//! TOKEN LENGTH` and that many bytes. The last line is `end` and the SHA-256 of all before it.

use std::io::{self, BufRead, Read, Write};

use nixfleet_proto::{Digest, FleetName};
use sha2::{Digest as _, Sha256};

use super::BackupError;
use crate::{parts::PART_BYTES, subjects::Topic};

const MAGIC: &str = "nixfleet-backup";
const VERSION: &str = "1";
const LONGEST_LINE: u64 = 512;

pub(super) struct Message {
    pub topic: Topic,
    pub sequence: u64,
    pub token: String,
    pub body: Vec<u8>,
}

fn finish(hash: &Sha256) -> Digest {
    Digest::from_bytes(hash.clone().finalize().into())
}

pub(super) struct Writer<W> {
    file: W,
    hash: Sha256,
}

impl<W: Write> Writer<W> {
    pub fn new(file: W, fleet: &FleetName) -> io::Result<Self> {
        let mut writer = Self { file, hash: Sha256::new() };
        writer.write(format!("{MAGIC} {VERSION} {fleet}\n").as_bytes())?;
        Ok(writer)
    }

    pub fn add(&mut self, Message { topic, sequence, token, body }: &Message) -> io::Result<()> {
        let word = if *topic == Topic::Log { "log" } else { "object" };
        self.write(format!("{word} {sequence} {token} {}\n", body.len()).as_bytes())?;
        self.write(body)
    }

    pub fn end(mut self) -> io::Result<()> {
        writeln!(self.file, "end {}", finish(&self.hash))?;
        self.file.flush()
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.file.write_all(bytes)
    }
}

pub(super) struct Reader<R> {
    file: R,
    hash: Sha256,
}

impl<R: BufRead> Reader<R> {
    pub fn new(file: R, fleet: &FleetName) -> Result<Self, BackupError> {
        let mut reader = Self { file, hash: Sha256::new() };
        let unusable = |detail: String| Err(BackupError::Unusable(detail.into()));
        match reader.line()?.split(' ').collect::<Vec<_>>()[..] {
            [MAGIC, VERSION, name] if name == fleet.as_str() => Ok(reader),
            [MAGIC, VERSION, name] => {
                unusable(format!("it is of another fleet; give `--fleet {name}`"))
            }
            [MAGIC, version, ..] => {
                unusable(format!("it has format version {version}; upgrade nixfleet"))
            }
            _ => unusable("it is not a file that `nixfleet bus backup` wrote".into()),
        }
    }

    /// Returns the next message, or `None` at a last line whose checksum matches the file.
    pub fn next(&mut self) -> Result<Option<Message>, BackupError> {
        let damaged = || BackupError::Unusable("it is damaged, or cut short".into());
        let digest = finish(&self.hash).to_string();
        let line = self.line()?;
        let (topic, sequence, token, length) = match line.split(' ').collect::<Vec<_>>()[..] {
            ["end", given] if given == digest && self.file.fill_buf()?.is_empty() => {
                return Ok(None);
            }
            ["log", sequence, token, length] => (Topic::Log, sequence, token, length),
            ["object", sequence, token, length] => (Topic::Object, sequence, token, length),
            _ => return Err(damaged()),
        };
        let is_token =
            token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"~-".contains(&byte));
        let length = length.parse().ok().filter(|length| *length <= PART_BYTES && is_token);
        let (Ok(sequence), Some(length)) = (sequence.parse(), length) else {
            return Err(damaged());
        };
        let mut body = Vec::new();
        if self.file.by_ref().take(length as u64).read_to_end(&mut body)? < length {
            return Err(damaged());
        }
        self.hash.update(&body);
        Ok(Some(Message { topic, sequence, token: token.to_owned(), body }))
    }

    /// Reads one line. The result is empty if the line is cut short or too long.
    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.file.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
        self.hash.update(&line);
        Ok(String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or_default()).into_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(bytes: &[u8]) -> Result<usize, BackupError> {
        let mut reader = Reader::new(bytes, &FleetName::default())?;
        std::iter::from_fn(|| reader.next().transpose()).try_fold(0, |sum, it| it.map(|_| sum + 1))
    }

    #[test]
    fn any_changed_missing_or_added_byte_is_found() {
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, &FleetName::default()).unwrap();
        for (topic, body) in [(Topic::Log, "one\nend 0\n"), (Topic::Object, "")] {
            let message = Message { topic, sequence: 7, token: "1-of-1".into(), body: body.into() };
            writer.add(&message).unwrap();
        }
        writer.end().unwrap();
        assert_eq!(count(&bytes).unwrap(), 2);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(count(&changed).is_err() && count(&bytes[..at]).is_err(), "at {at}");
        }
        assert!(count(&[&bytes[..], b"x"].concat()).is_err());
    }
}
