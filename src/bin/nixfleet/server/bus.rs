//! `bus`: for a NATS server or cluster that the user runs.

use std::path::PathBuf;

use anyhow::Context;
use nixfleet_bus::{Accounts, server::AccountsFile};
use nixfleet_manifests::VerifiedRelease;
use nixfleet_proto::{
    SshKey,
    command::Action,
    time::Timestamp,
    view::{AlertView, Query},
};

use super::backup;
use crate::{
    connection::trust_file,
    operator::{Reason, Session, Shared},
    output,
    values::size,
};

const EXAMPLES: &str = "Examples:
  nixfleet bus config ./release --trust trust.json --reconciler \"$(cat reconciler.key.pub)\" \\
    --out nixfleet.conf --storage-limit 20G

Put `accounts { include nixfleet.conf }` in the server's configuration. From then on,
`nixfleet reconciler --accounts-file FILE --reload-cmd COMMAND` keeps it current.";

/// Set up a NATS server or cluster of your own; back up and restore any bus
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet bus config ./release --trust trust.json --reconciler \"$(cat reconciler.key.pub)\"
  nixfleet bus backup fleet.backup --identity /var/lib/nixfleet/reconciler.key")]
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
    /// Let rollouts go on after the alert `log-lost`
    #[command(after_help = "Examples:
  nixfleet bus accept-loss --reason 'the holds are set again'

First repeat the pauses, holds, cancels and revocations that the log may have lost.")]
    AcceptLoss {
        #[command(flatten)]
        reason: Reason,
        #[command(flatten)]
        shared: Shared,
    },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Config { release, reconciler, trust, out, storage_limit } => {
            config(release, reconciler, trust, out, storage_limit)
        }
        Command::AcceptLoss { reason, shared } => accept_loss(&shared.session()?, reason).await,
        Command::Backup(args) => backup::back_up(args).await,
        Command::Restore(args) => backup::restore(args).await,
    }
}

async fn accept_loss(session: &Session, reason: Reason) -> anyhow::Result<()> {
    let alerts: Vec<AlertView> = session.ask(Query::Alerts).await?;
    let loss = alerts.iter().find(|alert| alert.kind.as_str() == "log-lost");
    // With no loss the reconciler refuses, and says so as for any command.
    let found_at = loss.map_or(Timestamp::UNIX_EPOCH, |alert| alert.since);
    session.order(Action::AcceptLoss(found_at), reason).await.map(drop)
}

fn config(
    release: PathBuf,
    reconciler: SshKey,
    trust: Option<PathBuf>,
    out: Option<PathBuf>,
    storage_limit: Option<u64>,
) -> anyhow::Result<()> {
    let trust = nixfleet_ci_signer::load_trust(&trust_file(trust)?)?;
    let files = nixfleet_ci_signer::read_release(&release)?;
    let verified = VerifiedRelease::verify(files, &trust, Timestamp::now())
        .with_context(|| format!("cannot use the release in {}", release.display()))?;
    let accounts = Accounts::of(verified.release(), reconciler).with_storage_limit(storage_limit);
    let Some(path) = out else {
        output::write(accounts.to_config());
        return Ok(());
    };
    for complaint in (AccountsFile { path, reload: None }).write(&accounts)? {
        output::warn(complaint);
    }
    Ok(())
}
