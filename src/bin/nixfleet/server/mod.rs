//! The commands that run the bus and the reconciler, and feed them.

mod backup;
mod bus;
mod folder;
mod monitoring;
mod publish;
mod serve;
mod settings;
mod tls;

use std::{path::PathBuf, process::ExitCode};

#[derive(clap::Subcommand)]
pub enum Command {
    Publish(publish::Args),
    Up(serve::UpArgs),
    Reconciler(serve::ReconcilerArgs),
    Bus(bus::Args),
}

// The flag of each command that runs a bus.
#[derive(clap::Args)]
pub struct NatsServer {
    /// The nats-server for a bus on this machine, 2.12 or newer
    #[arg(long = "nats-server", id = "nats_server", value_name = "PROGRAM")]
    #[arg(env = "NIXFLEET_NATS_SERVER", default_value = "nats-server")]
    pub program: PathBuf,
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Publish(args) => publish::run(args).await?,
        Command::Up(args) => serve::up(args).await?,
        Command::Reconciler(args) => serve::reconciler(args).await?,
        Command::Bus(args) => bus::run(args).await?,
    }
    Ok(ExitCode::SUCCESS)
}
