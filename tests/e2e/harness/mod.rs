//! Starts and watches real fleets.
//!
//! A [`Sandbox`] is a temporary folder with the processes that run in it. A [`Fleet`] adds a fleet
//! file, keys, a bus, a reconciler and agents. When a test fails, both print their logs.

#![allow(dead_code, unused_imports, reason = "each group of tests uses its own part")]

mod fleet;
mod host;
mod process;
mod sandbox;

use std::time::{Duration, Instant};

pub use fleet::Fleet;
pub use host::{Call, Host};
pub use process::{Process, Run};
pub use sandbox::{Key, Sandbox};

pub const NIXFLEET: &str = env!("CARGO_BIN_EXE_nixfleet");
pub const AGENT: &str = env!("CARGO_BIN_EXE_nixfleet-agent");

/// The timeout for every wait. It is far more than anything takes, even on a loaded machine.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Fails the test if the work does not end in time, and so bounds every loop in it.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, work).await.expect("it should end") })
}

/// Asks until there is an answer, and fails the test if none comes.
#[track_caller]
pub fn wait_for<T>(what: &str, mut answer: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = answer() {
            return value;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        let pause = start.elapsed() / 4;
        std::thread::sleep(pause.clamp(Duration::from_millis(10), Duration::from_millis(400)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
