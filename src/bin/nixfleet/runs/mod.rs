//! `nixfleet run`, `nixfleet job` and `nixfleet mcp`: declared actions, done on hosts.

mod ask;
mod follow;
mod job;
mod mcp;
pub mod reboot;
mod run;
mod show;

use std::process::ExitCode;

use crate::{
    connection::Options,
    operator::{Session, Shared},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run an action of the fleet file on many hosts
    #[command(after_help = run::AFTER_HELP, subcommand_negates_reqs = true)]
    #[command(override_usage = "nixfleet run [OPTIONS] <ACTION>\n       nixfleet run <COMMAND>")]
    Run {
        #[command(subcommand)]
        command: Option<run::Command>,
        #[command(flatten)]
        start: run::Start,
        #[command(flatten)]
        shared: Shared,
    },
    /// Queue an action of the fleet file for one host of a pool
    #[command(after_help = job::AFTER_HELP)]
    Job {
        #[command(subcommand)]
        command: job::Command,
        #[command(flatten)]
        shared: Shared,
    },
    /// Serve the fleet to an AI assistant: the Model Context Protocol, on stdin and stdout
    #[command(after_help = mcp::AFTER_HELP)]
    Mcp {
        /// Also offer the tools that start and cancel runs
        #[arg(long)]
        allow_run: bool,
        #[command(flatten)]
        connection: Options,
    },
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run { command, start, shared } => {
            run::run(&shared.session()?, command, start).await
        }
        Command::Job { command, shared } => job::run(&shared.session()?, command).await,
        Command::Mcp { allow_run, connection } => {
            mcp::serve(&Session::new(&connection.resolve()?, true)?, allow_run).await
        }
    }
}
