//! Tries to break the reconciler and the agent, from a seed. It serves nixfleet's tests only.
//!
//! A run makes up a fleet and drives the real state machines of reconcilers and agents through
//! three phases: faults and commands at random; then quiet, in which all must come to rest; then a
//! good release with a willing operator, which must reach every host. The checkers in `check/`
//! read only the log, the signed plans and the hosts themselves.

mod check;
mod faults;
mod fleet;
mod host;
mod network;
mod operations;
mod operator;
mod reconciler;
mod rng;
mod service;
mod storage;
mod tasks;
mod world;

use std::{
    collections::BTreeMap,
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
};

use world::World;

/// How often each kind of thing happened, to show what the seeds reach.
pub type Tally = BTreeMap<String, u64>;

/// A promise that a seed broke.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Violation {
    pub seed: u64,
    pub message: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, message } = self;
        write!(f, "seed {seed}: {message}\n  replay it with: make simulate ARGS='--trace {seed}'")
    }
}

/// Runs one seed. With `trace`, it prints all that happens.
pub fn run(seed: u64, trace: bool) -> Result<Tally, Violation> {
    let outcome = catch_unwind(AssertUnwindSafe(|| World::new(seed, trace).run()));
    outcome.map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Violation { seed, message: text.unwrap_or("a panic").to_owned() }
    })
}
