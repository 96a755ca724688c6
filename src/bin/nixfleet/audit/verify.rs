//! `audit verify`.

use std::{
    fs::File,
    io::{self, BufRead, BufReader},
    path::PathBuf,
};

use anyhow::Context;
use jiff::Timestamp;
use nixfleet_audit::{AuditQuery, CommandRecord, Findings, Pin, Ran};
use nixfleet_proto::{Digest, HostName, Text};
use serde::Serialize;

use crate::{
    connection::trust_file,
    output::{self, Table},
    values,
};

/// Check an export's hash chain and signatures, and ask who did what; it needs no bus
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet audit verify audit.jsonl --trust trust.json --head \"$(cat last-head)\"
  nixfleet audit verify audit.jsonl --trust trust.json --approvals
  nixfleet audit verify audit.jsonl --trust trust.json --host web-07 --at 2026-03-01T14:00

The chain has no key: only --head finds a log that was rewritten whole.")]
pub struct Args {
    /// What `nixfleet audit export` wrote, or `-` for stdin
    file: PathBuf,
    /// The pinned release keys; repeat it to add those of earlier times [env: NIXFLEET_TRUST]
    #[arg(long, value_name = "FILE")]
    trust: Vec<PathBuf>,
    /// A head hash from an earlier time, which the chain must pass through; may be repeated
    #[arg(long, value_name = "HASH")]
    head: Vec<Digest>,
    /// List who approved which wave, held rollout or host
    #[arg(long)]
    approvals: bool,
    /// List every command, with who signed it and what came of it
    #[arg(long)]
    commands: bool,
    /// List what this host ran, and since when
    #[arg(long, value_name = "HOST")]
    host: Option<HostName>,
    /// Only what it ran at this time; UTC, unless it has an offset
    #[arg(long, value_name = "INSTANT", requires = "host", value_parser = values::instant)]
    at: Option<Timestamp>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Answers<'a> {
    #[serde(flatten)]
    findings: &'a Findings,
    #[serde(skip_serializing_if = "Option::is_none")]
    approvals: Option<Vec<&'a CommandRecord>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    commands: Option<Vec<&'a CommandRecord>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ran: Option<&'a [Ran]>,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    if args.trust.is_empty() {
        args.trust.push(trust_file(None)?);
    }
    let trusts = args.trust.iter().map(|path| nixfleet_ci_signer::load_trust(path));
    let (trusts, name) = (trusts.collect::<Result<Vec<_>, _>>()?, args.file.display());
    let input: Box<dyn BufRead> = match args.file.to_str() {
        Some("-") => Box::new(io::stdin().lock()),
        _ => {
            Box::new(BufReader::new(File::open(&args.file).context(format!("cannot read {name}"))?))
        }
    };
    let question = AuditQuery { heads: args.head, host: args.host };
    let findings = nixfleet_audit::verify(input, &trusts, &question)
        .with_context(|| format!("{name} does not verify"))?;

    let orders = || findings.commands.iter();
    let answers = Answers {
        findings: &findings,
        approvals: args.approvals.then(|| orders().filter(|order| order.is_approval()).collect()),
        commands: args.commands.then(|| orders().collect()),
        ran: question.host.as_ref().map(|host| ran(&findings, host, args.at)).transpose()?,
    };
    if args.json {
        return output::json(&answers);
    }
    summarise(&findings);
    for (what, orders) in [("approval", answers.approvals), ("command", answers.commands)] {
        match orders {
            Some(orders) if orders.is_empty() => outln!("\nIt holds no {what}."),
            Some(orders) => outln!("\n{}", list_orders(&orders).trim_end()),
            None => {}
        }
    }
    if let Some(ran) = answers.ran {
        outln!("\n{}", list_closures(ran).trim_end());
    }
    Ok(())
}

fn ran<'a>(
    findings: &'a Findings,
    host: &HostName,
    at: Option<Timestamp>,
) -> anyhow::Result<&'a [Ran]> {
    let all = findings.ran.as_deref();
    let all =
        all.with_context(|| format!("it verifies, but no release in it has a host {host}"))?;
    let Some(at) = at else { return Ok(all) };
    if let Some(until) = findings.until.filter(|until| *until < at) {
        output::warn(format!("the export ends at {until:.0}, and knows nothing of later changes"));
    }
    let last = all.iter().rfind(|ran| ran.since <= at).map(std::slice::from_ref);
    last.with_context(|| format!("it verifies, but holds no report of {host} up to {at:.0}"))
}

fn summarise(findings: &Findings) {
    let Findings { fleet, entries, releases, reports, enrolments, .. } = findings;
    let period = findings.from.zip(findings.until);
    let period = period.map(|(from, until)| format!(", {from:.0} to {until:.0}"));
    outln!("Verified {entries} entries of fleet {fleet}{}.", period.unwrap_or_default());
    let commands = findings.commands.len();
    outln!(
        "Signed: releases {releases}, reports {reports}, commands {commands}, enrolments {enrolments}."
    );
    if let Some(Pin { entry, hash }) = findings.starts_after {
        outln!("Entries 1 to {entry} are not in it. An earlier export must pass `--head {hash}`.");
    }
    for entry in &findings.restored_at {
        outln!(
            "At entry {entry} it goes on from an older or a shortened copy: what followed that is lost."
        );
    }
    match findings.pinned {
        Some(Pin { entry, .. }) => {
            outln!("Up to entry {entry} it is the log that --head vouches for.")
        }
        None => outln!("Without --head, a log that was rewritten whole would verify too."),
    }
    if let Some(Pin { hash, .. }) = findings.head {
        outln!("head: {hash}");
    }
}

fn list_orders(orders: &[&CommandRecord]) -> String {
    let mut table = Table::headed(&["ENTRY", "TIME", "BY", "COMMAND", "RESULT"]);
    for CommandRecord { entry, at, by, command, reason, done, result, .. } in orders {
        // The arguments of a run are free text, so control characters must be escaped.
        let command = Text::new(command);
        let reason = reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        let result = format!("{}{result}", if *done { "" } else { "refused: " });
        table.row(&[entry, &format!("{at:.0}"), by, &format!("{command}{reason}"), &result]);
    }
    table.render()
}

fn list_closures(ran: &[Ran]) -> String {
    let mut table = Table::headed(&["ENTRY", "SINCE", "RAN", "SIGNED IN RELEASE"]);
    for Ran { entry, since, closure, signed_in, .. } in ran {
        let closure = closure.as_ref().map_or("nothing".into(), ToString::to_string);
        let signed = signed_in.map_or("none in this export".into(), |it| format!("{it:.12}"));
        table.row(&[entry, &format!("{since:.0}"), &closure, &signed]);
    }
    table.render()
}
