//! How long a host waits for the bus to store a report.
//!
//! When a whole fleet reports at once, the queue before the disk can be longer than any fixed
//! timeout. A report that is sent again then only makes it longer, and it never drains.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use crate::connection::REQUEST_TIMEOUT;

const LONGEST: Duration = Duration::from_secs(60);

/// A timeout that follows how long recent writes took. Clones share their state.
#[derive(Debug, Clone, Default)]
pub(crate) struct AdaptiveTimeout(Arc<Mutex<Duration>>);

impl AdaptiveTimeout {
    pub fn limit(&self) -> Duration {
        (*self.wanted()).clamp(REQUEST_TIMEOUT, LONGEST)
    }

    /// `waited` is how long the last try took, whether or not it was answered.
    pub fn learn(&self, waited: Duration) {
        *self.wanted() = 3 * waited;
    }

    fn wanted(&self) -> MutexGuard<'_, Duration> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_grows_while_the_bus_is_slow_and_resets_after_one_quick_answer() {
        let adaptive_timeout = AdaptiveTimeout::default();
        let limits = [0, 10, 30, 60, 6, 0].map(|waited| {
            adaptive_timeout.learn(Duration::from_secs(waited));
            adaptive_timeout.limit().as_secs()
        });
        assert_eq!(limits, [10, 30, 60, 60, 18, 10]);
    }
}
