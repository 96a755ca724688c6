//! `nixfleet job`.

use std::process::ExitCode;

use nixfleet_proto::{
    command::Action,
    runs::{JobTerms, Priority, Terms, view::RunQuery},
    view::Query,
};

use super::{
    ask::{self, Id, What},
    follow, show,
};
use crate::operator::{Reason, Session};

pub const AFTER_HELP: &str = "\
Examples:
  nixfleet job submit backup --target pool:storage --arg database=orders --wait
  nixfleet job list";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Queue an action for the least loaded host of a target, and print the job's ID
    #[command(after_help = "\
Examples:
  nixfleet job submit backup --target pool:storage --arg database=orders
  nixfleet job submit build --target 'pool:build arch=aarch64' --priority high --retries 2 --wait")]
    Submit {
        #[command(flatten)]
        what: What,
        /// `urgent`, `high`, `normal` or `low`. Among equals, the oldest job goes first
        #[arg(long, default_value = "normal")]
        priority: Priority,
        /// How often to try again if it fails or is lost. A job that is lost may have run
        #[arg(long, value_name = "N", default_value_t = 0)]
        #[arg(value_parser = clap::value_parser!(u32).range(..=i64::from(JobTerms::MAX_RETRIES)))]
        retries: u32,
        /// For the whole job, with its time in the queue and its retries
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = ask::deadline)]
        deadline: u32,
        /// Print its output until it ends: exit 0 if it completed, 3 at its deadline, else 1
        #[arg(long)]
        wait: bool,
    },
    /// List the jobs, oldest first
    #[command(after_help = "Examples:\n  nixfleet job list\n  nixfleet job list --json")]
    List,
    /// Show a job's attempts, and the end of what each printed
    #[command(
        after_help = "Examples:\n  nixfleet job show 3f9a\n  nixfleet job show 3f9a --follow"
    )]
    Show {
        #[command(flatten)]
        id: Id,
        /// Print output as it comes until the job ends, and exit as `submit --wait` does
        #[arg(long, short)]
        follow: bool,
    },
    /// Queue a job again that failed, was lost or was cancelled, with a new deadline
    #[command(after_help = "Examples:\n  nixfleet job retry 3f9a")]
    Retry {
        #[command(flatten)]
        id: Id,
        #[command(flatten)]
        reason: Reason,
    },
    /// Take a job out of the queue, or stop it
    #[command(after_help = "Examples:\n  nixfleet job cancel 3f9a")]
    Cancel {
        #[command(flatten)]
        id: Id,
        #[command(flatten)]
        reason: Reason,
    },
}

pub async fn run(session: &Session, command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Submit { what, priority, retries, deadline, wait } => {
            let terms = |_| Terms::Job(JobTerms { priority, retries });
            let opened = ask::open(session, what, deadline, terms).await?;
            errln!("{}", opened.message);
            match wait {
                true => follow::to_the_end(session, opened.id, Vec::new()).await,
                false => show::id(session, opened.id),
            }
        }
        Command::List => {
            session.show(Query::Runs(RunQuery::Jobs), |all: &Vec<_>| show::jobs(all)).await
        }
        Command::Show { id, follow } => show::one(session, &id.text, follow).await,
        Command::Retry { id, reason } => {
            let id = ask::detail(session, &id.text).await?.summary.id;
            session.order(Action::RetryJob(id), reason).await
        }
        Command::Cancel { id, reason } => {
            session.order(ask::cancel(session, &id.text).await?, reason).await
        }
    }
}
