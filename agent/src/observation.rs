//! Observes a host, with retries in case it cannot tell what it runs.

use nixfleet_bus::backoff;
use tokio::time::sleep;
use tracing::warn;

use crate::{Backend, Observation};

const FEW_LOOKS: u32 = 5;

/// Observes the host after an operation. If that fails, the running closure is unknown.
pub(crate) async fn after_operation(backend: &impl Backend, before: Observation) -> Observation {
    or_else(backend, Observation { running: None, reboot_pending: None, ..before }).await
}

pub(crate) async fn or_else(backend: &impl Backend, presumed: Observation) -> Observation {
    for failures in 0..FEW_LOOKS {
        match backend.observe().await {
            Ok(observation) => return observation,
            Err(problem) => warn!("cannot tell what the host runs: {problem}"),
        }
        sleep(backoff(failures)).await;
    }
    presumed
}
