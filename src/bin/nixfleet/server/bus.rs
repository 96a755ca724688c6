//! `bus`: for a NATS server or cluster that the user runs.

use std::path::PathBuf;

use anyhow::Context;
use nixfleet_bus::{Accounts, server::AccountsFile};
use nixfleet_manifests::VerifiedRelease;
use nixfleet_proto::{SshKey, time::Timestamp};

use super::backup;
use crate::{connection::Options, output};

const EXAMPLES: &str = "Examples:
  nixfleet bus config ./release --trust trust.json --reconciler \"$(cat reconciler.key.pub)\" \\
    --out nixfleet.conf --storage-limit 20G

Put `accounts { include nixfleet.conf }` in the server's configuration. From then on,
`nixfleet reconciler --accounts-file FILE --reload-cmd COMMAND` keeps it current.";

/// Set up a NATS server or cluster of your own; back up and restore any bus
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the accounts of a release's hosts and operators
    #[command(after_help = EXAMPLES)]
    Config {
        /// The folder that `nixfleet release` wrote
        release: PathBuf,
        /// The public key that reconcilers log in with: `ssh-ed25519 AAAA...`
        #[arg(long, value_name = "KEY")]
        reconciler: SshKey,
        /// The pinned release keys [env: NIXFLEET_TRUST]
        #[arg(long, value_name = "FILE")]
        trust: Option<PathBuf>,
        /// Write this file, and leave out keys that another fleet's file in its folder has
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// The most that this fleet may keep on each server's disk, such as 500M or 20G
        #[arg(long, value_name = "SIZE", value_parser = size)]
        storage_limit: Option<u64>,
    },
    Backup(backup::BackupArgs),
    Restore(backup::RestoreArgs),
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Config { release, reconciler, trust, out, storage_limit } => {
            config(release, reconciler, trust, out, storage_limit)
        }
        Command::Backup(args) => backup::back_up(args).await,
        Command::Restore(args) => backup::restore(args).await,
    }
}

fn config(
    release: PathBuf,
    reconciler: SshKey,
    trust: Option<PathBuf>,
    out: Option<PathBuf>,
    storage_limit: Option<u64>,
) -> anyhow::Result<()> {
    let options = Options { trust, ..Options::default() }.resolve()?;
    let trust = nixfleet_ci_signer::load_trust(options.trust()?)?;
    let files = nixfleet_ci_signer::read_release(&release)?;
    let verified = VerifiedRelease::verify(files, &trust, Timestamp::now())
        .with_context(|| format!("cannot use the release in {}", release.display()))?;
    let accounts = Accounts::of(verified.release(), reconciler).with_storage_limit(storage_limit);
    let Some(path) = out else {
        output::write(accounts.to_config());
        return Ok(());
    };
    for complaint in (AccountsFile { path, reload: None }).write(&accounts)? {
        errln!("warning: {complaint}");
    }
    Ok(())
}

/// Units are powers of 1024, as in the server's own configuration.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let upper = text.trim().to_ascii_uppercase();
    let bare = upper.trim_end_matches('B').trim_end_matches('I');
    let unit = |(letter, shift)| Some((bare.strip_suffix(letter)?, shift));
    let units = [('K', 10), ('M', 20), ('G', 30), ('T', 40)];
    let (number, shift) = units.into_iter().find_map(unit).unwrap_or((bare, 0));
    let bytes = number.trim().parse::<u64>().ok().and_then(|number| number.checked_mul(1 << shift));
    bytes
        .filter(|bytes| (1 << 20..1 << 60).contains(bytes))
        .ok_or("give a size of at least 1M, such as 500M or 20G")
}
