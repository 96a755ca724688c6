//! Measures whole fleets: the real reconciler and CLI, a real bus that syncs each write, and real
//! agent loops on hosts that do nothing. Run it with `make bench`.

mod floor;
mod latency;
mod rig;
mod scale;
mod server;
mod swarm;

use std::{fmt::Display, time::Duration};

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[derive(Parser)]
struct Args {
    /// [default: all]
    parts: Vec<Part>,
    /// The size of the large fleet
    #[arg(long, default_value_t = 10_000)]
    hosts: usize,
    /// How many rollouts `years` makes
    #[arg(long, default_value_t = 50)]
    rollouts: usize,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// From a release, and from a free slot, to a host's switch
    Latency,
    /// A rollout against the floor, then queries, then a restart of the bus
    Scale,
    /// Memory over many rollouts, then a cold start
    Years,
}

#[tokio::main]
async fn main() {
    let Args { parts, hosts, rollouts, .. } = Args::parse();
    let maximum = getrlimit(Resource::Nofile).maximum;
    let needed = (hosts + hosts / 4) as u64;
    assert!(maximum.is_none_or(|limit| limit >= needed), "raise `ulimit -Hn` to {needed}");
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

    let wants = |part| parts.is_empty() || parts.contains(&part);
    if wants(Part::Latency) {
        latency::measure().await;
    }
    if wants(Part::Scale) {
        scale::measure(hosts).await;
    }
    if wants(Part::Years) {
        scale::years(hosts, rollouts).await;
    }
}

fn show(measure: impl Display, figure: impl Display) {
    println!("{:64}  {figure}", measure.to_string());
}

fn show_median(measure: impl Display, mut times: Vec<Duration>) {
    times.sort();
    let (median, longest) = (times[times.len() / 2], times[times.len() - 1]);
    show(measure, format!("{median:.1?} (median of {}; longest {longest:.1?})", times.len()));
}

/// Polls `holds` ten times a second until it is true.
async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let result = tokio::time::timeout(Duration::from_secs(900), wait).await;
    result.unwrap_or_else(|_| panic!("gave up waiting for {what}"));
}
