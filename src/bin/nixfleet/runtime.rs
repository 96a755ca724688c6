//! Where the commands' futures run.

use std::time::Duration;

use tokio::runtime::Builder;

/// On this thread. Neither a name lookup that hangs nor a read of stdin holds up the exit.
pub fn run<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    finish(Builder::new_current_thread(), Duration::ZERO, work)
}

/// On every core. A write that is under way at the end gets a second; a read that hangs, no more.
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
