//! Looks at a host that may be unable to say what it runs.

use nixfleet_bus::backoff;
use tokio::time::sleep;
use tracing::warn;

use crate::{Backend, Sight};

const FEW_LOOKS: u32 = 5;

/// A host that cannot say what it runs after a job has not been shown to run anything.
pub(crate) async fn after_job(backend: &impl Backend, before: Sight) -> Sight {
    or_else(backend, Sight { running: None, reboot_pending: None, ..before }).await
}

pub(crate) async fn or_else(backend: &impl Backend, presumed: Sight) -> Sight {
    for failures in 0..FEW_LOOKS {
        match backend.look().await {
            Ok(sight) => return sight,
            Err(problem) => warn!("cannot tell what the host runs: {problem}"),
        }
        sleep(backoff(failures)).await;
    }
    presumed
}
