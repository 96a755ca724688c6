//! How actions, runs and jobs look.

use std::{collections::BTreeMap, fmt::Write, process::ExitCode};

use console::style;
use nixfleet_proto::{
    HostName, Text,
    log::Names,
    runs::{
        Labels, RunId, Stream, Target,
        view::{
            ActionView, Preview, RunDetail, RunState, RunSummary, Skipped, TaskStatus, TaskView,
        },
    },
    time::{Span, Timestamp},
};
use serde::Serialize;

use super::{ask, follow};
use crate::{
    operator::Session,
    output::{Table, look},
};

/// A preview, in the shape of a run's result.
#[derive(Serialize)]
pub struct Listing {
    target: Target,
    action: Option<ActionView>,
    hosts: Vec<Listed>,
    skipped: Vec<Skipped>,
}

#[derive(Serialize)]
struct Listed {
    name: HostName,
    labels: Labels,
}

impl From<Preview> for Listing {
    fn from(preview: Preview) -> Self {
        let (mut hosts, mut skipped) = (Vec::new(), ask::excluded(&preview));
        for host in preview.hosts {
            match host.skip {
                Some(reason) => skipped.push(Skipped { name: host.name, reason }),
                None => hosts.push(Listed { name: host.name, labels: host.labels }),
            }
        }
        skipped.sort_by(|a, b| a.name.cmp(&b.name));
        Self { target: preview.target, action: preview.action, hosts, skipped }
    }
}

pub fn listing(listing: &Listing) -> String {
    let mut table = Table::default();
    for Listed { name, labels } in &listing.hosts {
        let labels: Vec<_> = labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
        table.row(&[name, &style(labels.join(" ")).dim()]);
    }
    for Skipped { name, reason } in &listing.skipped {
        table.row(&[name, &style(format!("skipped: {reason}")).yellow()]);
    }
    let (hosts, skipped) = (look::count(listing.hosts.len(), "host"), listing.skipped.len());
    format!("{}It would run on {hosts}, and skip {skipped}.", table.render())
}

pub fn actions(actions: &[ActionView]) -> String {
    if actions.is_empty() {
        return "The release in force has no actions. Declare one under [actions] in the fleet file.".into();
    }
    let mut table = Table::headed(&["ACTION", "KIND", "WHERE", "ARGUMENTS", "WHAT"]);
    for action in actions {
        let args = action.args.iter().map(|(name, pattern)| format!("{name}={pattern}"));
        let args =
            Some(Text::new(args.collect::<Vec<_>>().join(" "))).filter(|args| !args.is_empty());
        let command = action.command.iter().map(Text::to_string).collect::<Vec<_>>().join(" ");
        let what = action.description.as_ref().map_or(command, Text::to_string);
        let kind = if action.mutating { "mutating" } else { "reading" };
        table.row(&[&action.name, &kind, &action.selector, &look::or_dash(args), &what]);
    }
    table.render()
}

pub fn runs(runs: &[RunSummary]) -> String {
    list(runs, "runs", "TARGET", |run| Text::new(&run.target).to_string())
}

pub fn jobs(jobs: &[RunSummary]) -> String {
    list(jobs, "jobs", "PRIORITY", |job| look::or_dash(job.job.map(|terms| terms.priority)))
}

fn list(all: &[RunSummary], noun: &str, title: &str, cell: fn(&RunSummary) -> String) -> String {
    if all.is_empty() {
        return format!("There are no {noun}.");
    }
    let mut table = Table::headed(&["ID", "STATE", "ACTION", title, "BY", "ASKED", "REASON"]);
    for it in all {
        let asked = look::ago(it.opened_at, Timestamp::now());
        table.row(&[&it.id, &state(it.state), &it.action, &cell(it), &it.by, &asked, &it.reason]);
    }
    table.render()
}

/// Prints only the ID, for a script to capture.
pub fn id(session: &Session, id: RunId) -> anyhow::Result<ExitCode> {
    session.print(&serde_json::json!({ "id": id }), |_| id.to_string())?;
    Ok(ExitCode::SUCCESS)
}

pub async fn one(session: &Session, id: &str, follows: bool) -> anyhow::Result<ExitCode> {
    let found = ask::detail(session, id).await?;
    if follows {
        return follow::to_the_end(session, found.summary.id, Vec::new()).await;
    }
    session.print(&found, detail).map(|()| ExitCode::SUCCESS)
}

fn detail(RunDetail { summary, hosts, skipped }: &RunDetail) -> String {
    let RunSummary { action, target, by, opened_at, deadline, .. } = summary;
    let now = Timestamp::now();
    let mut text = format!("{}\n{action}", headline(summary));
    summary.args.iter().for_each(|(name, value)| _ = write!(text, " {name}={value}"));
    let _ = write!(text, " on {}, for {by}, {}", Text::new(target), look::ago(*opened_at, now));
    if let Some(terms) = summary.run {
        let _ = write!(text, "; {}, {}", terms.mode, terms.on_error);
    }
    if let Some(terms) = summary.job {
        let _ = write!(text, "; {} priority, --retries {}", terms.priority, terms.retries);
    }
    if summary.state.is_live() {
        let _ = write!(text, "; {} to its deadline", Span::between(now, *deadline));
    }
    text.push_str("\n\n");
    for task in hosts {
        let attempt =
            summary.job.map(|_| format!(" (attempt {})", task.attempt)).unwrap_or_default();
        let _ = writeln!(text, "{}{attempt}: {}", task.name, verdict(task));
        for piece in [Stream::Stdout, Stream::Stderr].map(|stream| task.piece(stream)) {
            if piece.offset > 0 {
                let _ = writeln!(
                    text,
                    "  {}",
                    style(format!("{} bytes are left out here", piece.offset)).dim()
                );
            }
            piece.text.lines().for_each(|line| _ = writeln!(text, "  | {line}"));
        }
    }
    text + &skips(skipped).join("\n")
}

pub fn headline(summary: &RunSummary) -> String {
    let noun = if summary.job.is_some() { "job" } else { "run" };
    format!("{noun} {} is {}: {}", summary.id, state(summary.state), summary.reason)
}

pub fn verdict(task: &TaskView) -> String {
    let status = match task.status {
        TaskStatus::Ok => style("ok".into()).green(),
        TaskStatus::Err => style("failed".into()).red().bold(),
        TaskStatus::TimedOut => style("timed out".into()).red().bold(),
        other if other.is_failure() => style(other.to_string()).red().bold(),
        other if other.has_ended() => style(other.to_string()).yellow(),
        other => style(other.to_string()).cyan(),
    };
    task.reason.as_ref().map_or(status.to_string(), |reason| format!("{status} ({reason})"))
}

/// Lists skipped hosts, with one line for each reason.
pub fn skips(skipped: &[Skipped]) -> Vec<String> {
    let mut reasons = BTreeMap::<_, Vec<_>>::new();
    skipped.iter().for_each(|host| reasons.entry(&host.reason).or_default().push(&host.name));
    let line = |(reason, hosts): (_, Vec<_>)| {
        format!(
            "{}: {} ({reason})",
            hosts.into_iter().collect::<Names>(),
            style("skipped").yellow()
        )
    };
    reasons.into_iter().map(line).collect()
}

fn state(state: RunState) -> String {
    let styled = match state {
        RunState::Queued => style(state).dim(),
        RunState::Assigned | RunState::Running => style(state).cyan(),
        RunState::Completed => style(state).green(),
        RunState::Failed | RunState::Lost => style(state).red().bold(),
        RunState::Cancelled => style(state).yellow(),
    };
    styled.to_string()
}
