//! `nixfleet verify`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use console::style;
use nixfleet_ci_signer::{load_trust, read_release};
use nixfleet_proto::time::{Span, Timestamp};

use super::rollout_table;
use crate::{
    connection::trust_file,
    output::{self, warn},
};

/// Check a release's signatures and freshness, as a reconciler would
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  nixfleet verify release --trust trust.json")]
pub struct Args {
    /// The release's folder
    release: PathBuf,
    /// The pinned release keys [env: NIXFLEET_TRUST]
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Args { release, trust, json }: Args) -> anyhow::Result<()> {
    let trust = load_trust(&trust_file(trust)?)?;
    let now = Timestamp::now();
    let summary = read_release(&release).and_then(|files| files.verify(&trust, now));
    let summary = summary.with_context(|| format!("{} does not verify", release.display()))?;
    if let Some(stale) = summary.rollouts.iter().find(|rollout| rollout.fresh_until < now) {
        let (id, age) = (&stale.id, Span::between(stale.fresh_until, now));
        bail!("{id} is stale: its `freshnessWindow` ended {age} ago; sign it again");
    }
    if !summary.sealed {
        warn("this release has no seals; sign it again with `nixfleet release` to roll it out");
    }
    if json {
        return output::json(&summary);
    }
    let verified = style("verified:").green().bold();
    outln!("{verified} fleet {}, signed at {:.0}", summary.fleet, summary.signed_at);
    output::write(rollout_table(&summary));
    Ok(())
}
