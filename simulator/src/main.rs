//! Runs a range of seeds on all cores, or traces one.

use std::{
    process::ExitCode,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
};

use clap::Parser;
use nixfleet_simulator::{Tally, run};

/// Tries to break nixfleet's planner and agent.
#[derive(Parser)]
struct Args {
    /// How many seeds to run.
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// The first of them.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many to run at once [default: one for each core].
    #[arg(long)]
    jobs: Option<usize>,
    /// Run only this seed, and print all that happens.
    #[arg(long, value_name = "SEED")]
    trace: Option<u64>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let seeds = args.trace.map_or(args.from..args.from + args.seeds, |seed| seed..seed + 1);
    let cores = thread::available_parallelism().map_or(1, Into::into);
    std::panic::set_hook(Box::new(|_| {}));

    let (next, failures) = (AtomicU64::new(seeds.start), AtomicU64::new(0));
    let total = Mutex::new(Tally::new());
    let work = || {
        let take =
            || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed));
        while let Some(seed) = take() {
            match run(seed, args.trace.is_some()) {
                Ok(tally) => {
                    let mut total = total.lock().expect("no holder panics");
                    tally.into_iter().for_each(|(what, n)| *total.entry(what).or_default() += n);
                }
                Err(violation) => {
                    failures.fetch_add(1, Ordering::Relaxed);
                    println!("{violation}");
                }
            }
        }
    };
    thread::scope(|scope| (0..args.jobs.unwrap_or(cores)).for_each(|_| drop(scope.spawn(work))));

    for (what, count) in total.into_inner().expect("no holder panics") {
        println!("{count:>12}  {what}");
    }
    let failures = failures.into_inner();
    println!("{} seeds, {failures} failed", seeds.end - seeds.start);
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
