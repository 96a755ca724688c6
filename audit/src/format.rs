//! The lines of an export: `export`, perhaps `start`, each `release` ahead of the `entry` that
//! names it, and `end`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_manifests::ReleaseFiles;
use nixfleet_proto::{Digest, FleetName, Version, audit::Start};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) enum Line<'a> {
    Export {
        version: Version<1>,
        fleet: FleetName,
    },
    Start(Start),
    Release {
        digest: Digest,
        files: BTreeMap<String, Content>,
    },
    /// `hash` lets a verifier name a changed entry, where the chain shows only a broken link.
    Entry {
        hash: Digest,
        #[serde(borrow)]
        body: &'a RawValue,
    },
    End {
        sequence: u64,
        head: Option<Digest>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Content {
    Text(String),
    Base64(String),
}

impl Content {
    fn of(bytes: &[u8]) -> Self {
        str::from_utf8(bytes)
            .map_or_else(|_| Self::Base64(STANDARD.encode(bytes)), |text| Self::Text(text.into()))
    }

    pub fn into_bytes(self) -> Option<Vec<u8>> {
        match self {
            Self::Text(text) => Some(text.into_bytes()),
            Self::Base64(text) => STANDARD.decode(text).ok(),
        }
    }
}

/// The releases that an entry names, whatever else it holds.
pub fn releases_in(entry: &RawValue) -> serde_json::Result<Vec<Digest>> {
    #[derive(Deserialize)]
    struct Entry {
        facts: Vec<Fact>,
    }
    #[derive(Deserialize)]
    struct Fact {
        release: Option<Digest>,
    }
    let Entry { facts } = serde_json::from_str(entry.get())?;
    Ok(facts.into_iter().filter_map(|fact| fact.release).collect())
}

pub struct Writer<W> {
    out: W,
    sequence: u64,
    head: Option<Digest>,
}

impl<W: Write> Writer<W> {
    /// The release that `start` names must come next.
    pub fn begin(out: W, fleet: FleetName, start: Option<Start>) -> io::Result<Self> {
        let mut writer = Self { out, sequence: 0, head: None };
        writer.write(&Line::Export { version: Version, fleet })?;
        if let Some(start) = start {
            (writer.sequence, writer.head) = (start.sequence, Some(start.head));
            writer.write(&Line::Start(start))?;
        }
        Ok(writer)
    }

    pub fn release(&mut self, release: &ReleaseFiles) -> io::Result<()> {
        let files = release.iter().map(|(path, bytes)| (path.to_owned(), Content::of(bytes)));
        self.write(&Line::Release { digest: release.digest(), files: files.collect() })
    }

    pub fn entry(&mut self, body: &RawValue) -> io::Result<()> {
        let hash = Digest::of(body.get());
        (self.sequence, self.head) = (self.sequence + 1, Some(hash));
        self.write(&Line::Entry { hash, body })
    }

    /// Gives the number and the hash of the last entry.
    pub fn end(mut self) -> io::Result<(u64, Option<Digest>)> {
        self.write(&Line::End { sequence: self.sequence, head: self.head })?;
        self.out.flush().map(|()| (self.sequence, self.head))
    }

    fn write(&mut self, line: &Line) -> io::Result<()> {
        serde_json::to_writer(&mut self.out, line)?;
        self.out.write_all(b"\n")
    }
}
