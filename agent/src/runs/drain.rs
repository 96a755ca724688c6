//! How the agent stops: it takes nothing new, finishes its tasks, and tells the bus.
//!
//! This watches the agent's loop from outside, so a loop that waits for a slow host delays the
//! exit only while a task runs.

use std::time::Duration;

use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};
use tracing::info;

/// How long shutdown waits for the bus to store an idle agent's last report, and task results.
/// Anything unsent is saved, and the next agent sends it.
const LAST_REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const LAST_RESULTS: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shutdown {
    Drain,
    StopTasks,
}

/// The state of the agent's loop that decides when shutdown is complete.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    pub tasks: usize,
    pub draining: bool,
    pub connected: bool,
    pub changing: bool,
    pub has_unsent: bool,
}

/// Returns when the agent may be dropped. The first of `stops` drains it, and the next one stops
/// its tasks.
pub async fn supervise(
    mut stops: mpsc::Receiver<()>,
    shutdown: mpsc::UnboundedSender<Shutdown>,
    mut load: watch::Receiver<Load>,
) {
    if stops.recv().await.is_none() {
        return std::future::pending().await;
    }
    let Load { tasks, connected, changing, .. } = *load.borrow_and_update();
    if tasks > 0 {
        info!(
            tasks,
            "draining: taking nothing new, and finishing what runs; a second signal stops that"
        );
    } else if changing || !connected {
        // A switch restarts the agent, so exit at once and do not delay it.
        return info!("drained");
    }
    let _ = shutdown.send(Shutdown::Drain);
    let mut give_up_at = Instant::now() + LAST_REPORT_TIMEOUT;
    loop {
        let now = *load.borrow_and_update();
        if now.draining && now.tasks == 0 && !(now.has_unsent && now.connected) {
            break;
        }
        tokio::select! {
            Ok(()) = load.changed() => {}
            Some(()) = stops.recv() => drop(shutdown.send(Shutdown::StopTasks)),
            () = sleep_until(give_up_at), if now.tasks == 0 => break,
            else => break,
        }
        if now.tasks > 0 {
            give_up_at = Instant::now() + LAST_RESULTS;
        }
    }
    info!("drained");
}
