//! `audit`: exports a fleet's log, and verifies an export offline.

mod export;
mod verify;

use std::process::ExitCode;

/// Export the fleet's log, and prove from it what happened
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet audit export > audit.jsonl
  nixfleet audit verify audit.jsonl --trust trust.json --approvals")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Export(export::Args),
    Verify(verify::Args),
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Export(args) => export::run(args)?,
        Command::Verify(args) => verify::run(args)?,
    }
    Ok(ExitCode::SUCCESS)
}
