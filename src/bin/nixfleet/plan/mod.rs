//! `nixfleet plan`: what a rollout would do, with no server.

mod report;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use nixfleet_ci_signer::{Programs, Progress, evaluate_hosts, load_fleet, read_release};
use nixfleet_manifests::Stamp;
use nixfleet_planner::forecast::{Forecast, Scenario, forecast};
use nixfleet_proto::{HostName, plan::Release, time::Timestamp};
use serde::Serialize;

use crate::{
    exit::Usage,
    output::{self, warn},
    signing::default_jobs,
    values,
};

const EXAMPLES: &str = "\
Examples:
  nixfleet plan fleet.toml
  nixfleet plan fleet.toml --fail web-07 --offline db-01
  nixfleet plan fleet.toml --at 2027-01-09T14:00+01:00
  nixfleet plan fleet.toml --flake . --against release --markdown > comment.md";

/// Show what a rollout would do: its waves, how long it takes, and how far a bad release gets
///
/// It runs the reconciler's own planner against made-up hosts. It needs no server and no key, and
/// checks no signature.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A fleet file, or a release's folder
    #[arg(value_name = "FLEET|RELEASE", default_value = "fleet.toml")]
    source: PathBuf,
    /// Let this host fail its probes; may be given again
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    fail: Vec<HostName>,
    /// Let this host be offline; may be given again
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    offline: Vec<HostName>,
    /// What the hosts run now: a release's folder, or a fleet file [default: every host changes]
    #[arg(long, value_name = "RELEASE")]
    against: Option<PathBuf>,
    /// Evaluate each host that has no `closureHash` in this flake; nothing is built
    #[arg(long, value_name = "FLAKE")]
    flake: Option<String>,
    /// How long a host takes to download and switch
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = values::span)]
    switch_time: Duration,
    /// When the release arrives, for windows; UTC, unless it has an offset [default: now]
    #[arg(long, value_name = "INSTANT", value_parser = values::instant)]
    at: Option<Timestamp>,
    /// Print Markdown, for a comment on a pull request
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Print JSON, with every host
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PlanResult {
    #[serde(flatten)]
    forecast: Forecast,
    /// How many hosts are given a release that fails on every host.
    reached_if_broken: usize,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let release = load(&args.source, args.flake.as_deref(), args.against.is_some())?;
    let against = args.against.as_deref().map(|path| load(path, None, true)).transpose()?;
    let scenario = Scenario {
        start: args.at.map_or_else(|| Timestamp::from_second(Timestamp::now().as_second()), Ok)?,
        against: against.as_deref(),
        switch_seconds: args.switch_time.as_secs().try_into()?,
        failing: listed(&release, "--fail", &args.fail)?,
        offline: listed(&release, "--offline", &args.offline)?,
    };
    let broken = Scenario { failing: release.hosts.keys().cloned().collect(), ..scenario.clone() };
    let plan_result = PlanResult {
        forecast: forecast(&release, &scenario),
        reached_if_broken: forecast(&release, &broken).reached,
    };
    for host in plan_result.forecast.hosts() {
        if scenario.failing.contains(&host.name) && !host.changes {
            warn(format!(
                "--fail {}: it does not change, so the release cannot break it",
                host.name
            ));
        }
    }
    match (args.json, args.markdown) {
        (true, _) => output::json(&plan_result)?,
        (_, true) => output::write(report::markdown(&plan_result, &scenario)),
        _ => output::write(report::text(&plan_result, &scenario)),
    }
    Ok(ExitCode::SUCCESS)
}

/// Reads a release's folder, or resolves a fleet file as `CHANNEL@unsigned`.
fn load(path: &Path, flake: Option<&str>, needs_closures: bool) -> anyhow::Result<Arc<Release>> {
    if path.is_dir() {
        if flake.is_some() {
            bail!(Usage("a release has its closures already; leave out --flake".into()));
        }
        let release = read_release(path).and_then(|files| files.preview());
        return release.with_context(|| format!("cannot read the release in {}", path.display()));
    }
    let mut loaded = load_fleet(path, &Programs::default())?;
    loaded.warnings.iter().for_each(warn);
    if let Some(flake) = flake {
        evaluate_hosts(&mut loaded.fleet, flake, default_jobs(), &|progress| {
            if let Progress::Built { closure, done, total } = progress {
                errln!("evaluated {done}/{total}: {closure}");
            }
        })?;
    }
    if let Some(open) = loaded.fleet.unbuilt().first().filter(|_| needs_closures) {
        bail!(
            "--against compares closures, but {} gives none for {}; add --flake for the new \
             fleet file, and give a release's folder for the old",
            path.display(),
            open.host
        );
    }
    Ok(loaded.fleet.preview(&Stamp::new("unsigned".parse()?, Timestamp::now()))?)
}

fn listed(release: &Release, flag: &str, names: &[HostName]) -> Result<BTreeSet<HostName>, Usage> {
    match names.iter().find(|name| !release.hosts.contains_key(*name)) {
        Some(name) => Err(Usage(format!(
            "{flag}: the fleet has no host {name}; `nixfleet check` lists its hosts"
        ))),
        None => Ok(names.iter().cloned().collect()),
    }
}
