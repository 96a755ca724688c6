//! Reads the log and its releases, a page at a time, into an audit export.

use std::io::{BufWriter, Write};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_audit::{Writer, releases_in};
use nixfleet_manifests::{MAX_RELEASE_BYTES, ReleaseFiles};
use nixfleet_proto::{
    Digest,
    audit::{BundlePart, LogPage},
    view::Query,
};

use crate::Session;

impl Session {
    /// Writes the whole log with its releases, and returns the last entry's sequence and hash.
    pub async fn export(&self, out: impl Write) -> anyhow::Result<(u64, Option<Digest>)> {
        let mut page: LogPage = self.ask(Query::Log(None)).await?;
        let inherited = page.start.as_ref().and_then(|start| start.release);
        let mut writer =
            Writer::begin(BufWriter::new(out), self.fleet().clone(), page.start.take())?;
        if let Some(digest) = inherited {
            writer.release(&self.release(digest).await?)?;
        }
        loop {
            for entry in &page.entries {
                for digest in
                    releases_in(entry).context("the log holds something that is no entry")?
                {
                    writer.release(&self.release(digest).await?)?;
                }
                writer.entry(entry)?;
            }
            match page.next {
                Some(next) => page = self.ask(Query::Log(Some(next))).await?,
                None => return Ok(writer.end()?),
            }
        }
    }

    async fn release(&self, digest: Digest) -> anyhow::Result<ReleaseFiles> {
        let (mut bundle, mut next) = (Vec::new(), Some(0));
        while let Some(offset) = next.filter(|_| bundle.len() as u64 <= MAX_RELEASE_BYTES) {
            let part: BundlePart = self.ask(Query::Bundle { digest, offset }).await?;
            STANDARD.decode_vec(part.base64, &mut bundle)?;
            next = part.next;
        }
        ensure!(
            Digest::of(&bundle) == digest,
            "what the bus holds as the release {digest} is not that"
        );
        Ok(ReleaseFiles::from_bundle(&bundle)?)
    }
}
