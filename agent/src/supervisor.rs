//! Tells systemd that the agent is ready, and that its loop is still running.

use std::time::Duration;

use sd_notify::NotifyState;

/// The service manager. The default is none, and is told nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Supervisor {
    ping_every: Option<Duration>,
}

impl Supervisor {
    /// Tells systemd, if that started this process, that it is up.
    ///
    /// This must not wait for the bus or for the state folder: the switch that starts the agent
    /// waits for it, and whoever runs that switch may hold the folder.
    pub fn announce_ready() -> Self {
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        Self { ping_every: sd_notify::watchdog_enabled().map(|limit| limit / 3) }
    }

    pub(crate) fn ping(self) {
        if self.ping_every.is_some() {
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
    }

    pub(crate) fn ping_every(self) -> Option<Duration> {
        self.ping_every
    }

    /// Keeps pinging systemd while awaiting `work`, which must have its own time limit.
    pub(crate) async fn during<T>(self, work: impl Future<Output = T>) -> T {
        let Some(period) = self.ping_every else { return work.await };
        tokio::pin!(work);
        loop {
            self.ping();
            if let Ok(result) = tokio::time::timeout(period, &mut work).await {
                return result;
            }
        }
    }
}
