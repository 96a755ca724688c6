//! `nixfleet run`.

use std::{num::NonZeroU32, process::ExitCode};

use anyhow::bail;
use nixfleet_proto::{
    runs::{Mode, OnError, RunTerms, Terms, view::RunQuery},
    view::Query,
};

use super::{
    ask::{self, Id, What},
    follow, show,
};
use crate::{
    exit::Usage,
    operator::{Reason, Session},
};

pub const AFTER_HELP: &str = "\
Examples:
  nixfleet run kernel.version --target all
  nixfleet run service.restart --target tags=web --arg name=nginx --preview
  nixfleet run service.restart --target tags=web --arg name=nginx --mode rolling=5 --deadline 10m

A run goes on if this command is closed. It exits with 0 if every host that was not skipped is ok,
with 3 if only the deadline kept some from that, and otherwise with 1.";

#[derive(clap::Args)]
pub struct Start {
    #[command(flatten)]
    what: What,
    /// `parallel`, `sequential`, or `rolling=N`: N hosts, and the next N once those have ended
    #[arg(long, default_value = "parallel")]
    mode: Mode,
    /// Never run it on more hosts at once
    #[arg(long, value_name = "N")]
    max_concurrency: Option<NonZeroU32>,
    /// `fail-fast` stops all, `stop-after=N` starts no more, `continue` goes on
    /// [default: fail-fast for a mutating action, else continue]
    #[arg(long, value_name = "POLICY")]
    on_error: Option<OnError>,
    /// Refuse to begin unless this many hosts can take part
    #[arg(long, value_name = "N", default_value_t = 1)]
    require_min: u32,
    /// For the whole run. What still runs then is stopped, and what has not begun is skipped
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = ask::deadline)]
    deadline: u32,
    /// List the hosts, and do nothing
    #[arg(long)]
    preview: bool,
    /// Print the run's ID once it has begun, and do not wait
    #[arg(long, conflicts_with = "preview")]
    detach: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the actions of the release in force
    #[command(after_help = "Examples:\n  nixfleet run actions")]
    Actions,
    /// List the runs, oldest first
    #[command(after_help = "Examples:\n  nixfleet run list\n  nixfleet run list --json")]
    List,
    /// Show a run's hosts, and the end of what each printed
    #[command(
        after_help = "Examples:\n  nixfleet run show 3f9a\n  nixfleet run show 3f9a --follow"
    )]
    Show {
        #[command(flatten)]
        id: Id,
        /// Print output as it comes until the run ends, and exit as the run does
        #[arg(long, short)]
        follow: bool,
    },
    /// Stop what runs, and start no more
    #[command(after_help = "Examples:\n  nixfleet run cancel 3f9a --reason 'wrong service'")]
    Cancel {
        #[command(flatten)]
        id: Id,
        #[command(flatten)]
        reason: Reason,
    },
}

pub async fn run(
    session: &Session,
    command: Option<Command>,
    start: Start,
) -> anyhow::Result<ExitCode> {
    let Some(command) = command else { return begin(session, start).await };
    if start.what.action.is_some() || start.what.target.is_some() || start.preview {
        bail!(Usage("give either an action with its flags, or a command such as `list`".into()));
    }
    match command {
        Command::Actions => {
            session.show(Query::Runs(RunQuery::Actions), |all: &Vec<_>| show::actions(all)).await
        }
        Command::List => {
            session.show(Query::Runs(RunQuery::Runs), |all: &Vec<_>| show::runs(all)).await
        }
        Command::Show { id, follow } => show::one(session, &id.text, follow).await,
        Command::Cancel { id, reason } => {
            session.order(ask::cancel(session, &id.text).await?, reason).await
        }
    }
}

async fn begin(session: &Session, start: Start) -> anyhow::Result<ExitCode> {
    let Start { what, mode, max_concurrency, on_error, require_min, deadline, .. } = start;
    if start.preview {
        let listing = show::Listing::from(ask::preview(session, what.action, what.target).await?);
        return session.print(&listing, show::listing).map(|()| ExitCode::SUCCESS);
    }
    let terms = |usual| {
        Terms::Run(RunTerms {
            mode,
            max_concurrency,
            on_error: on_error.unwrap_or(usual),
            require_min,
        })
    };
    let opened = ask::open(session, what, deadline, terms).await?;
    errln!("{}", opened.message);
    match start.detach {
        true => show::id(session, opened.id),
        false => follow::to_the_end(session, opened.id, opened.excluded).await,
    }
}
