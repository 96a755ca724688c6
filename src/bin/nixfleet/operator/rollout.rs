//! The `rollout` commands.

use std::{process::ExitCode, time::Duration};

use console::style;
use nixfleet_proto::{
    HostName, HostState, RolloutId,
    command::Action,
    time::{Span, Timestamp},
    view::{Query, Resolved, RolloutDetail, RolloutHost, RolloutSummary},
};

use super::{
    events,
    progress::{self, StateCounts},
    session::{Reason, Session},
    wait, watch,
};
use crate::{
    output::{Table, look},
    values,
};

pub const AFTER_HELP: &str = "\
Examples:
  nixfleet rollout watch stable
  nixfleet rollout wait stable@4f2a91c --timeout 1h
  nixfleet rollout rollback stable --reason 'checkout is slow'";

/// `show` lists this many hosts unless asked for all.
const HOSTS_SHOWN: usize = 40;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the rollouts, oldest first
    #[command(after_help = "Examples:\n  nixfleet rollout list\n  nixfleet rollout list --json")]
    List,
    /// Show a rollout's waves and hosts
    #[command(after_help = "Examples:\n  nixfleet rollout show stable")]
    Show {
        #[command(flatten)]
        id: Id,
        /// List every host, however many there are
        #[arg(long)]
        all: bool,
    },
    /// Print what happened in a rollout, and why
    #[command(after_help = "Examples:\n  nixfleet rollout events stable --host web-07 --follow")]
    Events {
        #[command(flatten)]
        id: Id,
        /// Only what concerns this host
        #[arg(long)]
        host: Option<HostName>,
        /// Go on printing until the rollout ends
        #[arg(long, short)]
        follow: bool,
    },
    /// Show live progress by wave, until the rollout ends or halts; exits as `wait` does
    #[command(after_help = "Examples:\n  nixfleet rollout watch stable")]
    Watch(Id),
    /// Wait for a rollout to appear and end: exit 0 if it succeeded, 1 if not, 3 on a timeout
    #[command(after_help = "Examples:\n  nixfleet rollout wait stable@$(git rev-parse HEAD)")]
    Wait {
        #[command(flatten)]
        id: Id,
        /// Give up after this long, such as 90s or 1h30m; the rollout goes on
        #[arg(long, default_value = "10m", value_name = "TIME", value_parser = values::positive)]
        timeout: Duration,
    },
    /// Dispatch no more hosts until `resume`; those in flight finish
    #[command(after_help = "Examples:\n  nixfleet rollout pause stable --reason 'incident 4711'")]
    Pause(Target),
    /// Go on with a halted rollout and retry its failed hosts, or try an ended one again
    #[command(after_help = "Examples:\n  nixfleet rollout resume stable --skip-failed")]
    Resume {
        #[command(flatten)]
        target: Target,
        /// Leave the failed hosts out
        #[arg(long)]
        skip_failed: bool,
    },
    /// End a rollout and leave its hosts on what they run; a closure that is only staged is dropped
    #[command(after_help = "Examples:\n  nixfleet rollout cancel stable@4f2a91c")]
    Cancel(Target),
    /// Send every host that a rollout changed back, and quarantine its closures until `resume`
    #[command(after_help = "Examples:\n  nixfleet rollout rollback stable --reason 'it is slow'")]
    Rollback(Target),
    /// Let the waiting wave begin, or a held rollout past its channel edges
    #[command(after_help = "Examples:\n  nixfleet rollout approve stable@4f2a91c")]
    Approve(Target),
    /// Let a rollout go to hosts whose agents are too old for its settings, so as to upgrade them
    #[command(
        after_help = "Examples:\n  nixfleet rollout allow-old-agents stable --reason 'it upgrades them'"
    )]
    AllowOldAgents(Target),
}

#[derive(clap::Args)]
pub struct Id {
    /// `channel@ref`, a unique prefix of that, or a channel's name for its latest rollout
    #[arg(value_name = "ID", value_parser = parse_id)]
    text: String,
}

#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    id: Id,
    #[command(flatten)]
    reason: Reason,
}

/// An unset variable in a script, as in `"$ID"` or `"stable@$REF"`, must not match any rollout.
fn parse_id(text: &str) -> Result<String, nixfleet_proto::NameError> {
    if text.contains('@') {
        text.parse::<RolloutId>()?;
    } else {
        text.parse::<nixfleet_proto::ChannelName>()?;
    }
    Ok(text.to_owned())
}

pub async fn run(session: &Session, command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::List => session.show(Query::Rollouts, |all: &Vec<_>| list(all)).await,
        Command::Show { id, all } => {
            session.show(Query::Rollout(id.text), |rollout| detail(rollout, all)).await
        }
        Command::Events { id, host, follow } => events::run(session, &id.text, host, follow).await,
        Command::Watch(id) => watch::run(session, &id.text).await,
        Command::Wait { id, timeout } => wait::run(session, &id.text, timeout).await,
        Command::Pause(target) => steer(session, target, Action::Pause).await,
        Command::Resume { target, skip_failed } => {
            steer(session, target, |rollout| Action::Resume { rollout, skip_failed }).await
        }
        Command::Cancel(target) => steer(session, target, Action::Cancel).await,
        Command::Rollback(target) => steer(session, target, Action::Rollback).await,
        Command::Approve(target) => steer(session, target, Action::Approve).await,
        Command::AllowOldAgents(target) => steer(session, target, Action::AllowOldAgents).await,
    }
}

/// The signature covers the whole ID, so a command cannot land on a rollout that opens later.
async fn steer(
    session: &Session,
    target: Target,
    action: impl FnOnce(RolloutId) -> Action,
) -> anyhow::Result<ExitCode> {
    let resolved: Resolved = session.ask(Query::Resolve(target.id.text)).await?;
    session.order(action(resolved.id), target.reason).await
}

fn list(rollouts: &[RolloutSummary]) -> String {
    let now = Timestamp::now();
    let mut table = Table::headed(&["ROLLOUT", "STATE", "OPENED", "TOOK", "HOSTS"]);
    for rollout in rollouts {
        table.row(&[
            &progress::name(rollout),
            &look::rollout_state(rollout),
            &look::ago(rollout.opened_at, now),
            &look::or_dash(took(rollout)),
            &StateCounts::of(&rollout.waves).words(),
        ]);
    }
    table.render()
}

fn took(rollout: &RolloutSummary) -> Option<Span> {
    rollout.ended_at.map(|end| Span::between(rollout.opened_at, end))
}

fn detail(rollout: &RolloutDetail, all: bool) -> String {
    let summary = &rollout.summary;
    let mut history = format!("Opened {}", look::ago(summary.opened_at, Timestamp::now()));
    history.extend(summary.ci_commit.as_ref().map(|commit| format!(" from commit {commit}")));
    history.extend(took(summary).map(|span| format!(", and took {span}")));
    let parts = [
        format!("{}\n{}\n", progress::headline(summary), style(history + ".").dim()),
        progress::waves(summary),
        hosts(&rollout.hosts, if all { usize::MAX } else { HOSTS_SHOWN }),
        progress::choices(summary),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Lists up to `limit` hosts. If not all fit, failed and reverted hosts come first.
fn hosts(all: &[RolloutHost], limit: usize) -> String {
    if all.is_empty() {
        return String::new();
    }
    let mut shown: Vec<_> = all.iter().collect();
    if shown.len() > limit {
        shown.sort_by_key(|host| match host.state {
            HostState::Failed => 0,
            HostState::Reverted | HostState::Deferred => 1,
            HostState::Activating | HostState::Soaking => 2,
            HostState::Pending if host.skipped => 3,
            HostState::Pending => 4,
            HostState::Converged => 5,
        });
        shown.truncate(limit);
    }
    let mut table = Table::headed(&["HOST", "WAVE", "STATE", "REASON"]);
    for host in &shown {
        let state = look::host_state(host.state) + if host.skipped { ",skipped" } else { "" };
        table.row(&[&host.name, &host.wave, &state, &host.reason.clone().unwrap_or_default()]);
    }
    match all.len() - shown.len() {
        0 => table.render(),
        hidden => format!("{}and {hidden} more; --all lists them\n", table.render()),
    }
}
