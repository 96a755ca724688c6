//! The commands that check, sign and verify a fleet, with no server.

mod check;
mod init;
mod release;
mod verify;

use std::{path::Path, process::ExitCode, sync::Arc};

use anyhow::Context;
use console::style;
use nixfleet_ci_signer::{Programs, load_fleet, read_release};
use nixfleet_manifests::{Stamp, Summary, fleet_schema};
use nixfleet_proto::{plan::Release, time::Timestamp};

use crate::{operator::Table, output};

#[derive(clap::Subcommand)]
pub enum Command {
    Init(init::Args),
    Check(check::Args),
    Release(Box<release::Args>),
    Verify(verify::Args),
    /// Print the JSON Schema of the fleet file, for editors
    #[command(after_help = "Examples:\n  nixfleet schema > fleet.schema.json")]
    Schema,
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Init(args) => init::run(&args)?,
        Command::Check(args) => check::run(&args)?,
        Command::Release(args) => release::run(*args)?,
        Command::Verify(args) => verify::run(args)?,
        Command::Schema => output::write(fleet_schema()),
    }
    Ok(ExitCode::SUCCESS)
}

/// Reads a release's folder, or resolves a fleet file as `CHANNEL@unsigned`. Nothing is verified.
#[allow(dead_code)]
pub fn load_release(path: &Path) -> anyhow::Result<Arc<Release>> {
    if path.is_dir() {
        let release = read_release(path).and_then(|files| files.preview());
        return release.with_context(|| format!("cannot read the release in {}", path.display()));
    }
    let loaded = load_fleet(path, &Programs::default())?;
    loaded.warnings.iter().for_each(|warning| warn(warning));
    Ok(loaded.fleet.preview(&Stamp::new("unsigned".parse()?, Timestamp::now()))?)
}

fn warn(text: &str) {
    errln!("{} {text}", style("warning:").for_stderr().yellow().bold());
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A line for each channel of a release.
fn rollout_table(summary: &Summary) -> String {
    let mut table = Table::default();
    for rollout in &summary.rollouts {
        let state = match rollout.blocked {
            true => style("blocked by a static control".to_owned()).red(),
            false => style(format!("fresh until {:.0}", rollout.fresh_until)),
        };
        table.row(&[&format!("  {}", rollout.id), &counted(rollout.hosts, "host"), &state]);
    }
    table.render()
}
