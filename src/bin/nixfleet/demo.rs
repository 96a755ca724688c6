//! `nixfleet demo`: the story that it tells, and the proof of each step.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, ensure};
use console::style;
use nixfleet_bus::server::program_version;
use nixfleet_demo::{Build, DemoFleet, Visitors, service};
use nixfleet_proto::RolloutState;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    connection::Options,
    operator::{Session, watch},
    output::Table,
    runtime,
    server::NatsServer,
};

/// Watch a small real fleet take a good release, reject a broken one, and take the fix
///
/// It runs a bus, a reconciler, and an agent and a web service for each host, all on this machine
/// and in a temporary folder. It needs nats-server 2.12 or newer, and no Nix.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  nixfleet demo\n  nixfleet demo --hosts 20 --keep")]
pub struct Args {
    /// How many hosts
    #[arg(long, value_name = "N", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=99))]
    hosts: u16,
    /// Keep the fleet running until Ctrl-C, and print commands to try on it
    #[arg(long)]
    keep: bool,
    #[command(flatten)]
    nats_server: NatsServer,
    /// Be the web service of the host in this folder
    #[arg(long, hide = true, value_name = "DIR")]
    serve: Option<PathBuf>,
}

struct Act {
    version: &'static str,
    build: Build,
    title: &'static str,
    ends: RolloutState,
    /// The version that every host must serve afterwards.
    leaves: &'static str,
}

const ACTS: [Act; 3] = [
    Act {
        version: "v1",
        build: Build::Good,
        title: "A good release: the canary first, then a quarter, then the rest",
        ends: RolloutState::Terminal,
        leaves: "v1",
    },
    Act {
        version: "v2",
        build: Build::Broken,
        title: "A broken release: it starts, but fails every request",
        ends: RolloutState::Reverted,
        leaves: "v1",
    },
    Act {
        version: "v3",
        build: Build::Good,
        title: "The fix: pushing it is all that anyone has to do",
        ends: RolloutState::Terminal,
        leaves: "v3",
    },
];

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    runtime::run(async {
        if let Some(host) = args.serve {
            service::serve(host, |port| outln!("port: {port}")).await?;
            return Ok(ExitCode::SUCCESS);
        }
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let mut told = false;
        // Leaving this block drops the demo's fleet, which ends its processes.
        let stopped_by = tokio::select! {
            result = perform(&args, &mut told) => return result,
            _ = interrupt.recv() => SignalKind::interrupt(),
            _ = terminate.recv() => SignalKind::terminate(),
            _ = hangup.recv() => SignalKind::hangup(),
        };
        errln!("\nStopped. The demo's processes and files are gone.");
        Ok(ExitCode::from(if told { 0 } else { 128 + u8::try_from(stopped_by.as_raw_value())? }))
    })
}

async fn perform(args: &Args, told: &mut bool) -> anyhow::Result<ExitCode> {
    program_version(&args.nats_server.program).await?;
    let own_path = std::env::current_exe()?.canonicalize()?;
    let mut stage = DemoFleet::build(own_path.parent().context("no folder")?, args.hosts).await?;
    stage.ship(ACTS[0].version, ACTS[0].build).await?;
    let options = Options {
        ca: None,
        server: Some(stage.start(&args.nats_server.program).await?),
        fleet: Some("demo".parse()?),
        identity: Some(stage.dir().join("keys/you")),
        trust: None,
    };
    let (session, visitors) = (Session::new(&options, false)?, Visitors::start(stage.hosts()));
    outln!("Started a bus, a reconciler, and {} agents, each with a web service.", args.hosts);
    outln!("Visitors request every host's front page all along. web-01 is the canary.");
    let dashboard = stage.dashboard().await?;
    outln!("Follow it in your browser. Dashboard: {dashboard}/");

    for (act, number) in ACTS.iter().zip(1..) {
        outln!("\n{}\n", style(format!("{number}. {}", act.title)).bold().underlined());
        if number > 1 {
            stage.ship(act.version, act.build).await?;
        }
        let id = format!("stable@{}", act.version);
        let settled = tokio::select! {
            settled = watch(&session, &id) => settled?,
            error = stage.first_exit() => return Err(error),
        };
        let Some(rollout) = settled else { return Ok(ExitCode::FAILURE) };
        ensure!(rollout.state == act.ends, "{id} should be {}, not {}", act.ends, rollout.state);
        review(act, &visitors).await?;
    }

    *told = true;
    if !args.keep {
        outln!(
            "\nNext: `nixfleet demo --keep` lets you steer it, and `nixfleet init` starts yours."
        );
        return Ok(ExitCode::SUCCESS);
    }
    drop(visitors);
    invite(&stage, &dashboard);
    Err(stage.first_exit().await)
}

/// Prints how the requests fared, and fails unless that is what this step should give.
async fn review(act: &Act, visitors: &Visitors) -> anyhow::Result<()> {
    let visits = visitors.take().await;
    let page = format!("shop {}", act.leaves);
    let exposed = usize::from(act.build == Build::Broken);
    let (canary, others) = visits.split_at(exposed);
    ensure!(
        visits.iter().all(|host| host.page.as_ref() == Some(&page))
            && others.iter().all(|host| host.failed == 0),
        "every host should serve `{page}`, with errors on a broken canary alone: {visits:?}"
    );
    let served: u32 = others.iter().map(|host| host.served).sum();
    let errors = match canary {
        [canary] => format!(
            "The canary failed {} requests and went back; the others served all {served} of theirs.",
            canary.failed
        ),
        _ => format!("All {served} requests were served."),
    };
    outln!("\n{} {errors}", style(format!("Every host serves `{page}`.")).green());
    Ok(())
}

fn invite(stage: &DemoFleet, dashboard: &str) {
    let (folder, url) = (stage.dir().display(), stage.hosts()[0].url());
    outln!("\nThe fleet runs until you press Ctrl-C, with its dashboard at {dashboard}/");
    outln!("In another terminal, try:\n");
    outln!("  cd '{folder}' && . ./env");
    let mut table = Table::default();
    for (command, effect) in [
        ("nixfleet status", "the fleet at a glance"),
        ("nixfleet rollout events stable@v2", "what became of the broken release"),
        ("nixfleet host hold web-01", "keep a host out of rollouts"),
        ("./ship v4", "a new release (or: ./ship v4 broken)"),
        ("nixfleet why web-01", "why it has not upgraded"),
        ("nixfleet host unhold web-01", "let it go on"),
        ("nixfleet rollout watch stable@v4", "live progress"),
        ("nixfleet rollout rollback stable", "back to v3"),
        ("nixfleet run kernel.version -t tags=web", "a declared action, on every host"),
        (&format!("curl {url}"), "what the canary serves"),
    ] {
        table.row(&[&format!("  {command}"), &style(format!("# {effect}")).dim()]);
    }
    outln!("{}", table.render());
}
