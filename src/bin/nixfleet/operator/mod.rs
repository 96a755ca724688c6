//! The commands that ask a running fleet, and steer it.

mod access;
mod events;
mod host;
mod progress;
mod rollout;
mod session;
mod status;
mod wait;
mod watch;

use std::process::ExitCode;

use nixfleet_proto::{HostName, command::Action, view::Query};

use crate::connection::Options;
pub use session::{PollInterval, Reason, Session};
pub use watch::watch;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the fleet at a glance, first what needs a person
    #[command(
        after_help = "Examples:\n  nixfleet status\n  nixfleet status --json | jq .attention"
    )]
    Status(Shared),
    /// Say why a host has not upgraded, and what would end the wait
    #[command(after_help = "Examples:\n  nixfleet why web-07")]
    Why {
        /// The host's name in the fleet file
        host: HostName,
        #[command(flatten)]
        shared: Shared,
    },
    /// List all that needs a person, most urgent first
    #[command(after_help = "Examples:\n  nixfleet alerts\n  nixfleet alerts --json | jq length")]
    Alerts(Shared),
    /// Have the reconciler read its release source and retry waiting hosts now
    #[command(after_help = "Examples:\n  nixfleet nudge --reason 'the cache is back'")]
    Nudge {
        #[command(flatten)]
        reason: Reason,
        #[command(flatten)]
        shared: Shared,
    },
    /// Follow and steer rollouts
    #[command(after_help = rollout::AFTER_HELP)]
    Rollout {
        #[command(subcommand)]
        command: rollout::Command,
        #[command(flatten)]
        shared: Shared,
    },
    /// Look at hosts, keep them out of rollouts, and enrol or revoke them
    #[command(after_help = host::AFTER_HELP)]
    Host {
        #[command(subcommand)]
        command: host::Command,
        #[command(flatten)]
        shared: Shared,
    },
}

#[derive(clap::Args)]
pub struct Shared {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Options,
}

impl Shared {
    pub fn session(self) -> anyhow::Result<Session> {
        Session::new(&self.connection.resolve()?, self.json)
    }
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Status(shared) => shared.session()?.show(Query::Status, status::overview).await,
        Command::Why { host, shared } => shared.session()?.show(Query::Why(host), host::why).await,
        Command::Alerts(shared) => {
            shared.session()?.show(Query::Alerts, |all: &Vec<_>| status::alerts(all)).await
        }
        Command::Nudge { reason, shared } => shared.session()?.order(Action::Nudge, reason).await,
        Command::Rollout { command, shared } => rollout::run(&shared.session()?, command).await,
        Command::Host { command, shared } => host::run(&shared.session()?, command).await,
    }
}
