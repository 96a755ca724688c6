//! Reads an export, and checks that its entries are all there, unchanged and in order.

use std::io::{BufRead, Read};

use nixfleet_manifests::{ReleaseFiles, Trust};
use nixfleet_proto::{Digest, Text, log::Entry};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{AuditQuery, Findings, Pin, format::Line, signatures::SignatureChecker};

/// Limits the first line, so that a file that is no export is refused without being read whole.
const MAX_FIRST_LINE_BYTES: u64 = 4096;
/// Room for the largest release, escaped.
const MAX_LINE_BYTES: u64 = 1 << 30;

/// The first thing that is wrong with an export.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Fault {
    pub line: u64,
    pub problem: Text,
}

/// A release is sound if any one of `trusts` accepts it.
pub fn verify(
    input: impl BufRead,
    trusts: &[Trust],
    question: &AuditQuery,
) -> Result<Findings, Fault> {
    let mut lines = Lines { input, number: 0 };
    let mut at = 0;
    read(&mut lines, &mut at, trusts, question)
        .map_err(|problem| Fault { line: at.max(1), problem: problem.into() })
}

/// Keeps `at` at the number of the line that is being checked, for error messages.
fn read(
    lines: &mut Lines<impl BufRead>,
    at: &mut u64,
    trusts: &[Trust],
    question: &AuditQuery,
) -> Result<Findings, String> {
    let first = lines.next(MAX_FIRST_LINE_BYTES).ok().flatten().unwrap_or_default();
    let fleet = match serde_json::from_slice(&first) {
        Ok(Line::Export { fleet, .. }) => fleet,
        Err(error) if first.starts_with(br#"{"export""#) => return Err(error.to_string()),
        _ => return Err("this is not what `nixfleet audit export` writes, as UTF-8".into()),
    };
    let mut signatures = SignatureChecker::new(fleet, trusts, question.host.clone());
    let mut chain = Chain { last: None, sought: question.heads.clone(), pinned: None };
    loop {
        let expected = chain.last.map_or(0, |last| last.entry).saturating_add(1);
        *at = lines.number + 1;
        let Some(bytes) = lines.next(MAX_LINE_BYTES)? else {
            return Err(format!("the file is cut short: entry {expected}, or its end, is missing"));
        };
        *at = lines.number;
        let line = serde_json::from_slice(&bytes).map_err(|error| {
            format!("entry {expected}, or its release, cannot be read: {error}")
        })?;
        match line {
            Line::Start(start) if chain.last.is_none() => {
                chain.extend(Pin { entry: start.sequence, hash: start.head });
                signatures.start(start);
            }
            Line::Release { digest, files } => {
                let files = files.into_iter().map(|(path, it)| Some((path, it.into_bytes()?)));
                let files = files.collect::<Option<ReleaseFiles>>();
                let files = files.filter(|files| files.digest() == digest);
                signatures.offer(files.ok_or_else(|| format!("release {digest:.12} was changed"))?);
            }
            Line::Entry { hash, body } => {
                let entry = chain.link(expected, hash, body, lines)?;
                signatures
                    .entry(&entry)
                    .map_err(|problem| format!("entry {expected}: {problem}"))?;
            }
            Line::End { sequence, head } => {
                chain.end(sequence, head)?;
                if lines.next(MAX_FIRST_LINE_BYTES) != Ok(None) {
                    return Err("something follows the end of the export".into());
                }
                return Ok(Findings {
                    head: chain.last,
                    pinned: chain.pinned,
                    ..signatures.finish()?
                });
            }
            Line::Export { .. } | Line::Start(_) => return Err("another export begins here".into()),
        }
    }
}

struct Chain {
    last: Option<Pin>,
    /// The head hashes that the auditor gave and that the chain has not yet passed through.
    sought: Vec<Digest>,
    pinned: Option<Pin>,
}

impl Chain {
    fn link(
        &mut self,
        expected: u64,
        hash: Digest,
        body: &RawValue,
        rest: &mut Lines<impl BufRead>,
    ) -> Result<Entry, String> {
        if Digest::of(body.get()) != hash {
            return Err(format!("entry {expected} was changed: it does not have its hash"));
        }
        let entry: Entry = serde_json::from_str(body.get())
            .map_err(|error| format!("entry {expected} cannot be read: {error}"))?;
        let found = entry.sequence;
        if found < expected {
            return Err(format!("entry {found} is repeated, where entry {expected} belongs"));
        }
        if found > expected {
            return Err(match rest.find_entry(expected) {
                Some(line) => format!(
                    "entry {expected} is out of order: it is on line {line}, behind entry {found}"
                ),
                None => missing(expected, found - 1),
            });
        }
        if entry.previous != self.last.map(|last| last.hash) {
            return Err(format!(
                "entry {} was changed, or entry {found} was: the one is not what the other follows",
                found - 1
            ));
        }
        self.extend(Pin { entry: found, hash });
        Ok(entry)
    }

    fn extend(&mut self, pin: Pin) {
        if self.sought.contains(&pin.hash) {
            self.sought.retain(|hash| *hash != pin.hash);
            self.pinned = Some(pin);
        }
        self.last = Some(pin);
    }

    fn end(&self, sequence: u64, head: Option<Digest>) -> Result<(), String> {
        let last = self.last.map_or(0, |last| last.entry);
        if sequence > last {
            return Err(missing(last + 1, sequence));
        }
        if (sequence, head) != (last, self.last.map(|last| last.hash)) {
            return Err(format!("entry {last} was changed or added: the export ended otherwise"));
        }
        self.sought.first().map_or(Ok(()), |hash| {
            Err(format!(
                "no entry has the hash {hash}: the log was rewritten, cut short or restored from a \
                 backup since that was its head, or retention has dropped that entry"
            ))
        })
    }
}

fn missing(first: u64, last: u64) -> String {
    match first == last {
        true => format!("entry {first} is missing"),
        false => format!("entries {first} to {last} are missing"),
    }
}

struct Lines<R> {
    input: R,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    /// The next line that is not blank.
    fn next(&mut self, limit: u64) -> Result<Option<Vec<u8>>, String> {
        loop {
            let mut line = Vec::new();
            let read = self.input.by_ref().take(limit).read_until(b'\n', &mut line);
            match read.map_err(|error| format!("cannot read it: {error}"))? as u64 {
                0 => return Ok(None),
                bytes if bytes == limit => return Err(format!("it is over {limit} bytes long")),
                _ => self.number += 1,
            }
            if line.starts_with("\u{feff}".as_bytes()) {
                line.drain(..3);
            }
            if !line.trim_ascii().is_empty() {
                return Ok(Some(line));
            }
        }
    }

    /// Reads ahead to the entry with this sequence, and returns its line number.
    fn find_entry(&mut self, sequence: u64) -> Option<u64> {
        #[derive(Deserialize)]
        struct Numbered {
            sequence: u64,
        }
        loop {
            let bytes = self.next(MAX_LINE_BYTES).ok()??;
            if let Ok(Line::Entry { body, .. }) = serde_json::from_slice(&bytes)
                && serde_json::from_str(body.get())
                    .is_ok_and(|it: Numbered| it.sequence == sequence)
            {
                return Some(self.number);
            }
        }
    }
}
