//! The commands that check, sign and verify a fleet, with no server.

mod check;
mod init;
mod release;
mod verify;

use std::{num::NonZeroUsize, process::ExitCode, thread};

use console::style;
use nixfleet_manifests::{Summary, fleet_schema};

use crate::output::{self, Table, look};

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

/// One job for each core, but at most four: evaluating a NixOS system takes about a gigabyte.
pub fn default_jobs() -> NonZeroUsize {
    thread::available_parallelism().ok().min(NonZeroUsize::new(4)).unwrap_or(NonZeroUsize::MIN)
}

/// A line for each channel of a release.
fn rollout_table(summary: &Summary) -> String {
    let mut table = Table::default();
    for rollout in &summary.rollouts {
        let state = match rollout.blocked {
            true => style("blocked by a static control".to_owned()).red(),
            false => style(format!("fresh until {:.0}", rollout.fresh_until)),
        };
        table.row(&[&format!("  {}", rollout.id), &look::count(rollout.hosts, "host"), &state]);
    }
    table.render()
}
