//! The Tokio runtimes that the commands run on.

use std::time::Duration;

use tokio::runtime::Builder;

/// Runs `work` on this thread. Neither a hung name lookup nor a read of stdin delays the exit.
pub fn run<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    finish(Builder::new_current_thread(), Duration::ZERO, work)
}

/// Runs `work` on every core. At exit, unfinished file writes and hung reads get one second.
pub fn serve<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    finish(Builder::new_multi_thread(), Duration::from_secs(1), work)
}

fn finish<T>(
    mut builder: Builder,
    grace: Duration,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(grace);
    result
}
