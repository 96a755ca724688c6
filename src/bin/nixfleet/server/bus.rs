//! `bus`: for a NATS server or cluster that the user runs.

use std::path::PathBuf;

use anyhow::Context;
use nixfleet_bus::Accounts;
use nixfleet_manifests::VerifiedRelease;
use nixfleet_proto::{SshKey, time::Timestamp};

use crate::{connection::Options, output};

const EXAMPLES: &str = "Examples:
  nixfleet bus config ./release --trust trust.json --reconciler \"$(cat reconciler.key.pub)\" \\
    > nixfleet.conf

Put `accounts { include nixfleet.conf }` in the server's configuration. Write the file again, and
reload the server twice, whenever hosts or operators change.";

/// Set up a NATS server or cluster of your own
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
    },
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Command::Config { release, reconciler, trust } = args.command;
    let options = Options { trust, ..Options::default() }.resolve()?;
    let trust = nixfleet_ci_signer::load_trust(options.trust()?)?;
    let files = nixfleet_ci_signer::read_release(&release)?;
    let verified = VerifiedRelease::verify(files, &trust, Timestamp::now())
        .with_context(|| format!("cannot use the release in {}", release.display()))?;
    output::write(Accounts::of(verified.release(), reconciler).to_config());
    Ok(())
}
