//! `why`, and the `host` commands.

use std::process::ExitCode;

use console::style;
use nixfleet_proto::{
    ChannelName, HostName,
    access::Standing,
    command::Action,
    report::ProbeResult,
    time::Timestamp,
    view::{HostDetail, HostSummary, Query, Why},
};

use super::{
    access,
    session::{Reason, Session},
};
use crate::{
    output::{Table, look},
    runs::reboot,
};

pub const AFTER_HELP: &str = "\
Examples:
  nixfleet host list --offline
  nixfleet host show web-07
  nixfleet host hold web-07 --reason 'debugging a leak'";

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the hosts, with what each one runs
    #[command(after_help = "Examples:\n  nixfleet host list --channel stable --offline")]
    List {
        /// Only this channel's hosts
        #[arg(long)]
        channel: Option<ChannelName>,
        /// Only the hosts that are offline
        #[arg(long)]
        offline: bool,
        /// Only the hosts on which something waits for a reboot
        #[arg(long)]
        reboot_pending: bool,
    },
    /// Show all that is known of a host: its state, closures, probes and last failure
    #[command(after_help = "Examples:\n  nixfleet host show web-07")]
    Show {
        /// The host's name in the fleet file
        #[arg(value_name = "HOST")]
        name: HostName,
    },
    /// Keep a host out of rollouts; its waves go on without it
    #[command(after_help = "Examples:\n  nixfleet host hold web-07 --reason 'debugging a leak'")]
    Hold(Target),
    /// End a hold, so that the host catches up
    #[command(after_help = "Examples:\n  nixfleet host unhold web-07")]
    Unhold(Target),
    /// Stop waiting for a silent or broken host: free its budgets, its wave and the hosts it gates
    #[command(after_help = "Examples:\n  nixfleet host skip db-02 --reason 'its disk died'")]
    Skip(Target),
    /// Reboot hosts within their budgets, edges and windows, and stop if one does not come back
    #[command(after_help = reboot::AFTER_HELP)]
    Reboot(reboot::Args),
    #[command(flatten)]
    Access(access::Command),
}

#[derive(clap::Args)]
pub struct Target {
    /// The host's name in the fleet file
    #[arg(value_name = "HOST")]
    pub name: HostName,
    #[command(flatten)]
    pub reason: Reason,
}

pub async fn run(session: &Session, command: Command) -> anyhow::Result<ExitCode> {
    let (action, target): (fn(_) -> _, _) = match command {
        Command::List { channel, offline, reboot_pending } => {
            return list(session, channel, offline, reboot_pending).await;
        }
        Command::Reboot(args) => return reboot::run(session, args).await,
        Command::Show { name } => return session.show(Query::Host(name), detail).await,
        Command::Access(command) => return access::run(session, command).await,
        Command::Hold(target) => (Action::Hold, target),
        Command::Unhold(target) => (Action::Unhold, target),
        Command::Skip(target) => (Action::Skip, target),
    };
    session.order(action(target.name), target.reason).await
}

pub fn why(why: &Why) -> String {
    let head = format!("{} is {}", style(&why.host).bold(), look::host_state(why.state));
    let command = why.command.as_ref().map(|line| format!("  {}", look::command(line)));
    format!("{head} ({})\n{}\n{}", why.code, why.reason, command.unwrap_or_default())
}

async fn list(
    session: &Session,
    channel: Option<ChannelName>,
    offline: bool,
    reboot_pending: bool,
) -> anyhow::Result<ExitCode> {
    let mut hosts: Vec<HostSummary> = session.ask(Query::Hosts).await?;
    if let Some(channel) = channel {
        hosts.retain(|host| host.channel == channel);
        anyhow::ensure!(
            !hosts.is_empty(),
            "no host is in a channel `{channel}`; `nixfleet status` lists the channels"
        );
    }
    hosts.retain(|host| !(offline && host.online) && (host.reboot_pending || !reboot_pending));
    session.print(&hosts, |hosts| {
        let mut table = Table::headed(&["HOST", "CHANNEL", "STATE", "PRESENCE", "RUNS", "AGENT"]);
        for host in hosts {
            let (state, runs) =
                (look::host_state(host.state), look::or_dash(host.closure.as_ref()));
            let agent = look::or_dash(host.agent.as_ref().map(|agent| &agent.version));
            table.row(&[&host.name, &host.channel, &state, &presence(host), &runs, &agent]);
        }
        table.render()
    })?;
    Ok(ExitCode::SUCCESS)
}

fn presence(host: &HostSummary) -> String {
    if host.standing != Standing::Enrolled {
        return style(host.standing).yellow().to_string();
    }
    let mut words = match (host.online, host.optional) {
        (true, false) => "online".to_owned(),
        (true, true) => "online,optional".to_owned(),
        (false, false) => style("offline").red().to_string(),
        (false, true) => "offline,optional".to_owned(),
    };
    words.extend(host.held.then(|| format!(",{}", style("held").yellow())));
    words.extend(host.reboot_pending.then(|| format!(",{}", style("reboot-pending").yellow())));
    words
}

fn detail(host: &HostDetail) -> String {
    let mut facts = Table::default();
    let mut fact = |label: &str, value: String| facts.row(&[&style(label).dim(), &value]);
    let reported = host.reported_at.map(|at| look::ago(at, Timestamp::now()));
    let reported = reported.map_or("never reported".into(), |ago| format!("last report {ago}"));
    fact("presence", format!("{}; {reported}", presence(&host.summary)));
    fact("channel", host.summary.channel.to_string());
    if let (Some(rollout), Some(wave)) = (&host.rollout, host.wave) {
        fact("rollout", format!("{rollout}, wave {wave}"));
    }
    fact("runs", look::or_dash(host.summary.closure.as_ref()));
    fact("target", look::or_dash(host.target.as_ref()));
    if let Some(reason) = &host.reboot_reason {
        fact("reboot", format!("pending: {reason}"));
    }
    for closure in &host.quarantined {
        fact("quarantined", closure.to_string());
    }
    for result in &host.probes {
        fact("probe", probe(result));
    }
    let tags: Vec<_> = host.tags.iter().map(ToString::to_string).collect();
    fact("tags", look::or_dash((!tags.is_empty()).then(|| tags.join(", "))));
    fact("agent", look::or_dash(host.summary.agent.as_ref().map(|agent| &agent.version)));
    fact("key", look::or_dash(host.fingerprint.as_ref()));

    let mut text = format!("{}\n\n{}", why(&host.why).trim_end(), facts.render());
    if let Some(output) = host.output.as_ref().filter(|output| !output.is_empty()) {
        text += "\nThe failed switch ended with:\n";
        text.extend(output.as_str().lines().map(|line| format!("  | {line}\n")));
    }
    text
}

fn probe(result: &ProbeResult) -> String {
    let mode = if result.enforced { "" } else { " (only observed)" };
    match &result.failure {
        None => format!("{}{mode} {}", result.name, style("passes").green()),
        Some(failure) => format!("{}{mode} {}: {failure}", result.name, style("fails").red()),
    }
}
