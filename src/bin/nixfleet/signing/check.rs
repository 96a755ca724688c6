//! `nixfleet check`.

use std::{collections::BTreeMap, path::PathBuf};

use console::style;
use nixfleet_ci_signer::{LoadedFleet, Programs, load_fleet};
use nixfleet_manifests::{Fleet, ResolvedWave};
use nixfleet_proto::{plan::Wave, time::Span};
use serde_json::json;

use crate::output::{self, Table, look};

const EXAMPLES: &str = "\
Examples:
  nixfleet check fleet.toml
  nixfleet check fleet.nix --json
  nixfleet check .#fleet";

/// Check a fleet file, and show the waves that it gives
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A TOML, JSON or Nix file, or a flake's attribute
    #[arg(default_value = "fleet.toml")]
    fleet: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let LoadedFleet { fleet, warnings } = load_fleet(&args.fleet, &Programs::default())?;
    let file = fleet.file();
    if args.json {
        let waves: BTreeMap<_, _> = file.channels.keys().map(|c| (c, fleet.waves(c))).collect();
        return output::json(&json!({ "fleet": file.name, "waves": waves, "warnings": warnings }));
    }
    show(&fleet);
    let keyless = file.hosts.iter().filter(|(_, host)| host.pubkey.is_none());
    let keyless: Vec<_> = keyless.map(|(name, _)| name).collect();
    if !keyless.is_empty() {
        outln!("no `pubkey` yet, so left out of rollouts: {}", look::some_of(keyless));
    }
    warnings.iter().for_each(output::warn);
    let (hosts, channels) = (look::count(file.hosts.len(), "host"), file.channels.len());
    let (channels, warnings) =
        (look::count(channels, "channel"), look::count(warnings.len(), "warning"));
    outln!("{} {hosts} in {channels}, {warnings}", style("ok:").green().bold());
    Ok(())
}

fn show(fleet: &Fleet) {
    for channel in fleet.file().channels.keys() {
        outln!("channel {}", style(channel).bold());
        let mut table = Table::default();
        for (index, wave) in fleet.waves(channel).iter().enumerate() {
            let count = look::count(wave.hosts.len(), "host");
            table.row(&[
                &format!("  wave {index}"),
                &count,
                &terms(wave),
                &look::some_of(&wave.hosts),
            ]);
        }
        output::write(table.render());
    }
    for budget in fleet.budgets().iter().filter(|budget| !budget.hosts.is_empty()) {
        let hosts = look::count(budget.hosts.len(), "host");
        outln!("budget {}: {} of {hosts} at a time", style(&budget.selector).bold(), budget.cap());
    }
}

fn terms(wave: &ResolvedWave) -> String {
    let Wave { soak_seconds, min_healthy, approval } = wave.into();
    let terms = [
        approval.then(|| "after approval".to_owned()),
        Some(match soak_seconds {
            0 => "no soak".to_owned(),
            seconds => format!("soak {}", Span(seconds.into())),
        }),
        (min_healthy > 0).then(|| format!("at least {min_healthy} healthy")),
    ];
    terms.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
