//! `publish`: hands a signed release to the reconciler.

use std::path::PathBuf;

use anyhow::bail;
use nixfleet_bus::OperatorClient;

use crate::{connection::Options, exit::TimedOut, output};

/// Send a signed release to the reconciler, over the bus
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet publish ./release
  nixfleet publish ./release --identity ci.key && nixfleet rollout wait stable

The key needs the role `publisher`. To publish the same release again changes nothing.")]
pub struct Args {
    /// The folder that `nixfleet release` wrote
    release: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Options,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let bundle = nixfleet_ci_signer::read_release(&args.release)?.to_bundle();
    let client = OperatorClient::connect(args.connection.resolve()?.login()?).await?;
    let answer = match client.publish(bundle.into()).await {
        Err(error) if error.is_timeout() => bail!(TimedOut(format!("{error}; publish it again"))),
        answer => answer?,
    };
    if args.json {
        output::json(&answer)?;
    } else if answer.done {
        outln!("{}", answer.message);
    }
    if !answer.done {
        bail!("the release was refused: {}", answer.message);
    }
    Ok(())
}
