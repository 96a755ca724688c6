//! `bus backup` and `bus restore`.

use std::{
    fs::File,
    io::{BufReader, BufWriter},
    net::Ipv4Addr,
    path::PathBuf,
};

use anyhow::Context;
use nixfleet_bus::{
    Accounts,
    control::{Backup, BackupError, Contents, backup},
    server::{LocalServer, ServerOptions},
};

use super::{NatsServer, folder};
use nixfleet_files::AtomicFile;

use crate::{connection::Options, output};

/// How often to try a backup: compaction may remove old entries just as they are to be copied.
const TRIES: u32 = 5;

/// Copy the fleet's log, releases and snapshots to a file, while the fleet runs
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet bus backup fleet.backup --identity /var/lib/nixfleet/reconciler.key
  nixfleet bus backup fleet.backup --identity reconciler.key --server tls://bus:4222 --ca ca.pem

It takes the reconcilers' key. FILE is replaced only by a whole backup.")]
pub struct BackupArgs {
    /// Where to write it
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Options,
}

/// Put a backup on a bus that no reconciler is using
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet bus restore fleet.backup --dir /var/lib/nixfleet
  nixfleet bus restore fleet.backup --server nats://bus:4222 --identity reconciler.key

What hosts did since the backup is learned from their reports. What operators did is lost.")]
pub struct RestoreArgs {
    /// What `nixfleet bus backup` wrote
    file: PathBuf,
    /// Restore into the folder of a stopped `nixfleet up`, and not to `--server`
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    nats_server: NatsServer,
    /// Delete the log that the bus holds
    #[arg(long)]
    replace: bool,
    /// How many servers keep each stream [default: 3 in a cluster, or else 1]
    #[arg(long, value_name = "N", conflicts_with = "dir", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Options,
}

pub async fn back_up(args: BackupArgs) -> anyhow::Result<()> {
    let login = args.connection.resolve()?.login()?;
    let write = async {
        let mut tries = 1;
        let (draft, contents) = loop {
            let draft = AtomicFile::create(&args.file)?;
            match backup(&login, BufWriter::new(draft.file())).await {
                Err(BackupError::Overtaken) if tries < TRIES => tries += 1,
                contents => break (draft, contents?),
            }
        };
        draft.commit()?;
        anyhow::Ok(contents)
    };
    let contents =
        write.await.with_context(|| format!("cannot back up to {}", args.file.display()))?;
    tell("Backed up", &contents, args.json)
}

pub async fn restore(args: RestoreArgs) -> anyhow::Result<()> {
    let RestoreArgs { file, dir, nats_server, replace, replicas, json, connection } = args;
    let options = connection.resolve()?;
    let restore = async {
        let backup = Backup::check(BufReader::new(File::open(&file)?), &options.fleet())?;
        let Some(dir) = dir else {
            return Ok(backup
                .restore(&options.login()?, replicas.map(Into::into), replace)
                .await?);
        };
        let _lock = folder::lock(&dir).await?;
        let identity = folder::reconciler_key(&dir)?;
        let accounts = Accounts::new(options.fleet(), identity.public());
        let listen = (Ipv4Addr::LOCALHOST, 0).into();
        let server =
            ServerOptions { program: nats_server.program, dir: dir.join("bus"), listen, tls: None };
        let server = LocalServer::start(server, accounts).await?;
        let login = server.login(options.fleet(), identity)?;
        let contents = backup.restore(&login, None, replace).await;
        server.stop().await;
        anyhow::Ok(contents?)
    };
    let contents = restore.await.with_context(|| format!("cannot restore {}", file.display()))?;
    tell("Restored", &contents, json)
}

fn tell(done: &str, contents: &Contents, json: bool) -> anyhow::Result<()> {
    if json {
        return output::json(contents);
    }
    let Contents { fleet, sequence, at } = contents;
    outln!("{done} the fleet {fleet} up to entry {sequence}, of {at:.0}.");
    Ok(())
}
