//! `audit export`.

use std::{
    io::{self, BufWriter, ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_audit::{Writer, releases_in};
use nixfleet_manifests::{MAX_RELEASE_BYTES, ReleaseFiles};
use nixfleet_proto::{
    Digest, FleetName,
    audit::{BundlePart, LogPage},
    view::Query,
};

use crate::{connection::Options, draft::Draft, operator::Session, runtime};

/// Write the log, with its signed releases, as JSON lines
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet audit export > audit.jsonl
  nixfleet audit export --out audit.jsonl

Any role may export. Keep the head hash that it prints where the server's admins cannot change it.")]
pub struct Args {
    /// Write this file, whole or not at all, in place of stdout
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    connection: Options,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let options = args.connection.resolve()?;
    let (session, fleet) = (Session::new(&options, false)?, options.fleet());
    let result = runtime::run(async {
        let Some(path) = &args.out else { return export(&session, fleet, io::stdout()).await };
        let unwritable = || format!("cannot write {}", path.display());
        let draft = Draft::of(path).with_context(unwritable)?;
        let end = export(&session, fleet, draft.file()).await?;
        draft.keep().with_context(unwritable)?;
        Ok(end)
    });
    let reader_left = |error: &io::Error| error.kind() == ErrorKind::BrokenPipe;
    match result {
        Ok((sequence, Some(head))) => {
            errln!("Exported up to entry {sequence}, with the hash {head}")
        }
        Ok((_, None)) => errln!("The log is empty."),
        Err(error) if error.downcast_ref().is_some_and(reader_left) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

async fn export(
    session: &Session,
    fleet: FleetName,
    out: impl Write,
) -> anyhow::Result<(u64, Option<Digest>)> {
    let mut page: LogPage = session.ask(Query::Log(None)).await?;
    let inherited = page.start.as_ref().and_then(|start| start.release);
    let mut writer = Writer::begin(BufWriter::new(out), fleet, page.start.take())?;
    if let Some(digest) = inherited {
        writer.release(&release(session, digest).await?)?;
    }
    loop {
        for entry in &page.entries {
            for digest in releases_in(entry).context("the log holds something that is no entry")? {
                writer.release(&release(session, digest).await?)?;
            }
            writer.entry(entry)?;
        }
        match page.next {
            Some(next) => page = session.ask(Query::Log(Some(next))).await?,
            None => return Ok(writer.end()?),
        }
    }
}

async fn release(session: &Session, digest: Digest) -> anyhow::Result<ReleaseFiles> {
    let (mut bundle, mut next) = (Vec::new(), Some(0));
    while let Some(offset) = next.filter(|_| bundle.len() as u64 <= MAX_RELEASE_BYTES) {
        let part: BundlePart = session.ask(Query::Bundle { digest, offset }).await?;
        STANDARD.decode_vec(part.base64, &mut bundle)?;
        next = part.next;
    }
    ensure!(
        Digest::of(&bundle) == digest,
        "what the bus holds as the release {digest} is not that"
    );
    Ok(ReleaseFiles::from_bundle(&bundle)?)
}
