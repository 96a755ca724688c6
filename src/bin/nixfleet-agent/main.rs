//! The `nixfleet-agent` command: arguments and output only.

// `println!` panics when its reader has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[path = "../../flags.rs"]
mod flags;
#[path = "../../manual.rs"]
mod manual;
mod serve;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, Parser};
use nixfleet_agent::{OperationId, Status};
use tracing::Level;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

const AFTER_HELP: &str = "\
Examples:
  nixfleet-agent --host web-01 --server nats://bus.example.com:4222 \\
      --identity /etc/ssh/ssh_host_ed25519_key --trust /etc/nixfleet/trust.json
  nixfleet-agent status                   see what it is doing, with no bus
  touch /var/lib/nixfleet-agent/hold      keep this host out of rollouts

Exit codes: 0 done or stopped by a signal, 1 failed, 2 wrong usage.";

/// Runs on each host of a fleet: verifies, activates and probes what CI signed for it
#[derive(Parser)]
#[command(name = "nixfleet-agent", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(subcommand_negates_reqs = true, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Args,
    /// The folder for the agent's state. It must survive reboots
    #[arg(long, global = true, value_name = "DIR", env = "NIXFLEET_STATE_DIR")]
    #[arg(default_value = "/var/lib/nixfleet-agent")]
    state_dir: PathBuf,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show what the agent on this host is doing. It needs no bus
    #[command(after_help = "Examples:\n  nixfleet-agent status\n  nixfleet-agent status --json")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Take the host back if no agent confirms the change in progress. The agent starts this itself
    #[command(after_help = "Examples:\n  /var/lib/nixfleet-agent/watchdog watchdog    at boot")]
    Watchdog,
    /// Run one step of a change for the agent
    #[command(hide = true)]
    Job { id: u64 },
    #[command(flatten)]
    Manual(manual::Command),
}

fn main() -> ExitCode {
    let cli = flags::parse(std::env::args_os());
    log_to_stderr();
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(Cli { command, serve, state_dir }: Cli) -> anyhow::Result<()> {
    let dir = std::path::absolute(state_dir)?;
    if matches!(command, Some(Command::Watchdog | Command::Job { .. })) {
        // This fails under systemd or at a terminal, where a new session is not needed.
        let _ = rustix::process::setsid();
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            None => serve::run(serve, dir).await,
            Some(Command::Status { json }) => print_status(&Status::read(&dir)?, json),
            Some(Command::Watchdog) => Ok(nixfleet_agent::watch(&dir).await?),
            Some(Command::Job { id }) => Ok(nixfleet_agent::work(&dir, OperationId(id)).await?),
            Some(Command::Manual(command)) => manual::run(command, Cli::command()),
        }
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_millis(200));
    result
}

fn print_status(status: &Status, json: bool) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string_pretty(status)? + "\n" } else { status.to_string() };
    manual::print(&text)
}

fn log_to_stderr() {
    let chosen = std::env::var("NIXFLEET_LOG").ok().filter(|filter| !filter.is_empty());
    let chosen = chosen.and_then(|filter| filter.parse().ok());
    let filter = chosen.unwrap_or_else(|| Targets::new().with_target("nixfleet", Level::INFO));
    let colors =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_ansi(colors);
    let lines = lines.with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(filter).with(lines).init();
}
