//! `nixfleet host reboot`.

use std::{num::NonZeroU32, process::ExitCode};

use nixfleet_proto::{
    HostName,
    runs::{
        RebootTerms, Request, Roster, Target,
        view::{Preview, RunQuery},
    },
    view::Query,
};

use super::{ask, follow, show};
use crate::{
    exit::Usage,
    operator::{Reason, Session},
};

pub const AFTER_HELP: &str = "\
Examples:
  nixfleet host reboot web-01 web-02
  nixfleet host reboot --pending --preview
  nixfleet host reboot --target tags=db --pending --reason 'new kernel' --detach

The first host goes alone. After it, hosts go as their budgets allow, and those in no budget one at a
time. Each keeps its slot until it is back and its probes pass. If one fails, no more are started.

The reboots are a run, which goes on if this command is closed. `nixfleet run show` shows it, and
`nixfleet run cancel` stops it.";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").args(["hosts", "target", "pending"]).required(true).multiple(true))]
pub struct Args {
    /// The hosts' names in the fleet file
    #[arg(value_name = "HOST", conflicts_with = "target")]
    hosts: Vec<HostName>,
    /// Which hosts, such as `all`, `group:G` or 'tags=web no-tag=canary'
    #[arg(long, short, value_name = "TERMS")]
    target: Option<Target>,
    /// Only the hosts on which something waits for a reboot. Alone, it means all of those
    #[arg(long)]
    pending: bool,
    /// After the first host, reboot up to this many at once, also of those in no budget
    #[arg(long, value_name = "N")]
    max_concurrency: Option<NonZeroU32>,
    /// How long each host has to be back, with its probes passing
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = ask::deadline)]
    timeout: u32,
    /// For all of them, with the waits for windows. Hosts that have not begun by then are skipped
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = ask::deadline)]
    deadline: u32,
    /// List the hosts, and do nothing
    #[arg(long)]
    preview: bool,
    /// Print the run's ID once it has begun, and do not wait
    #[arg(long, conflicts_with = "preview")]
    detach: bool,
    #[command(flatten)]
    reason: Reason,
}

impl Args {
    fn target(&self) -> Result<Target, Usage> {
        let names: Vec<_> = self.hosts.iter().map(HostName::as_str).collect();
        let text = match &self.target {
            Some(target) => return Ok(target.clone()),
            None if names.is_empty() => "all".to_owned(),
            None => format!("host:{}", names.join(",")),
        };
        text.parse().map_err(|_| {
            Usage("these are too many names; use --target with a tag or a group".into())
        })
    }
}

pub async fn run(session: &Session, args: Args) -> anyhow::Result<ExitCode> {
    let (target, pending) = (args.target()?, args.pending);
    let query = RunQuery::PreviewReboot { target: target.clone(), pending };
    let found: Preview = session.ask(Query::Runs(query)).await?;
    if args.preview || found.hosts.is_empty() {
        let nothing = |_: &show::Listing| format!("No reboot is pending on `{target}`.");
        let is_empty = found.hosts.is_empty();
        let render = |it: &show::Listing| if is_empty { nothing(it) } else { show::listing(it) };
        return session.print(&found.into(), render).map(|()| ExitCode::SUCCESS);
    }
    // If hosts are named, sign for those hosts only, whatever the reconciler answers.
    let names = found.hosts.into_iter().map(|host| host.name);
    let names = names.filter(|name| args.hosts.is_empty() || args.hosts.contains(name));
    let terms = RebootTerms { pending, timeout_seconds: args.timeout };
    let hosts = Roster::new(names.collect()).set();
    let request = Request::reboot(target, hosts, terms, args.max_concurrency, args.deadline);
    let opened = ask::submit(session, request, args.reason, Vec::new()).await?;
    errln!("{}", opened.message);
    match args.detach {
        true => show::id(session, opened.id),
        false => follow::to_the_end(session, opened.id, opened.excluded).await,
    }
}
