//! The `nixfleet` command: arguments and output only.

// `println!` panics when its reader has gone; `outln!` and `errln!` do not.
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[macro_use]
mod output;

mod audit;
mod connection;
mod demo;
mod doctor;
mod exit;
#[path = "../../flags.rs"]
mod flags;
mod logging;
#[path = "../../manual.rs"]
mod manual;
mod operator;
mod plan;
mod runs;
mod runtime;
mod server;
mod signing;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

const AFTER_HELP: &str = "\
Examples:
  nixfleet demo                  see a rollout, a failure and its repair
  nixfleet init                  start a fleet in this folder
  nixfleet status                see what needs you
  nixfleet why web-07            ask why a host has not upgraded

Exit codes: 0 done, 1 refused or failed, 2 wrong usage, 3 timed out.";

/// Signed, staged, self-healing rollouts for fleets of NixOS and other machines
#[derive(Parser)]
#[command(name = "nixfleet", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
enum Command {
    Demo(demo::Args),
    #[command(flatten)]
    Signing(signing::Command),
    Plan(plan::Args),
    Doctor(doctor::Args),
    #[command(flatten)]
    Operator(operator::Command),
    #[command(flatten)]
    Runs(runs::Command),
    Audit(audit::Args),
    #[command(flatten)]
    Server(server::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

/// glibc's keeps a heap for each thread, and gives little back: a large fleet's reconciler would
/// hold three times what it uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    output::choose_colors();
    let cli: Cli = flags::parse(connection::options_last(std::env::args_os().collect()));
    exit::code(match cli.command {
        Command::Demo(args) => demo::run(args),
        Command::Signing(command) => signing::run(command),
        Command::Plan(args) => plan::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Operator(command) => runtime::run(operator::run(command)),
        Command::Runs(command) => runtime::run(runs::run(command)),
        Command::Audit(args) => audit::run(args),
        Command::Server(command) => runtime::serve(server::run(command)),
        Command::Manual(command) => {
            manual::run(command, Cli::command()).map(|()| ExitCode::SUCCESS)
        }
    })
}
