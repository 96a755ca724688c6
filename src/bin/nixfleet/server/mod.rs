//! The commands that run the bus and the reconciler, and feed them.

mod backup;
mod bus;
mod monitoring;
mod publish;
mod serve;
mod settings;
mod tls;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    Publish(publish::Args),
    Up(serve::UpArgs),
    Reconciler(serve::ReconcilerArgs),
    Bus(bus::Args),
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Publish(args) => publish::run(args).await,
            Command::Up(args) => serve::up(args).await,
            Command::Reconciler(args) => serve::reconciler(args).await,
            Command::Bus(args) => bus::run(args).await,
        }
    });
    // A read of a folder that hangs must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    result.map(|()| ExitCode::SUCCESS)
}
