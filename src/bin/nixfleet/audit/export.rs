//! `audit export`.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
};

use anyhow::Context;
use nixfleet_files::AtomicFile;

use crate::{connection::Options, operator::Session, runtime};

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
    let session = Session::new(&options, false)?;
    let result = runtime::run(async {
        let Some(path) = &args.out else { return session.export(io::stdout()).await };
        let unwritable = || format!("cannot write {}", path.display());
        let new = AtomicFile::create(path).with_context(unwritable)?;
        let end = session.export(new.file()).await?;
        new.commit().with_context(unwritable)?;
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
