//! Looks at a host that may be unable to say what it runs.

use nixfleet_bus::backoff;
use tokio::time::sleep;
use tracing::warn;

use crate::{Backend, Sight};

const FEW_LOOKS: u32 = 5;

/// To take "unknown" for "nothing" would leave the next activation with no way back.
pub(crate) async fn first(backend: &impl Backend) -> Sight {
    within(u32::MAX, backend).await.expect("so many looks take centuries")
}

/// A host that cannot say what it runs after a job has not been shown to run anything.
pub(crate) async fn after_job(backend: &impl Backend, before: Sight) -> Sight {
    or_else(backend, Sight { running: None, ..before }).await
}

pub(crate) async fn or_else(backend: &impl Backend, presumed: Sight) -> Sight {
    within(FEW_LOOKS, backend).await.unwrap_or(presumed)
}

async fn within(looks: u32, backend: &impl Backend) -> Option<Sight> {
    for failures in 0..looks {
        match backend.look().await {
            Ok(sight) => return Some(sight),
            Err(problem) => warn!("cannot tell what the host runs: {problem}"),
        }
        sleep(backoff(failures)).await;
    }
    None
}
