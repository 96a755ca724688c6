//! When to tick. All times are uptimes.

use std::time::Duration;

/// Keeps a deadline that a tick did not clear from becoming a busy loop.
const SHORTEST_SLEEP: Duration = Duration::from_millis(50);

/// The first event after a quiet spell ticks at once. Those within `debounce` of that tick share
/// the next one. Deadlines and the period tick whatever the events do.
#[derive(Debug)]
pub(crate) struct Schedule {
    period: Duration,
    debounce: Duration,
    /// When the period, a deadline or a retry is due.
    timer: Duration,
    /// No event causes a tick before then.
    quiet_from: Duration,
    event: bool,
}

impl Schedule {
    pub fn new(period: Duration, debounce: Duration) -> Self {
        Self { period, debounce, timer: Duration::ZERO, quiet_from: Duration::ZERO, event: false }
    }

    pub fn event(&mut self) {
        self.event = true;
    }

    pub fn due(&self) -> Duration {
        if self.event { self.timer.min(self.quiet_from) } else { self.timer }
    }

    pub fn begin_tick(&mut self, now: Duration) {
        if std::mem::take(&mut self.event) {
            self.quiet_from = now + self.debounce;
        }
        self.timer = now + self.period;
    }

    pub fn deadline(&mut self, now: Duration, remaining: Duration) {
        self.timer = self.timer.min(now + remaining.min(self.period).max(SHORTEST_SLEEP));
    }

    /// Ticks after `wait`, and not sooner for any event.
    pub fn again(&mut self, now: Duration, wait: Duration) {
        self.timer = now + wait;
        self.quiet_from = self.timer;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times of the ticks in the first minute, in milliseconds, given those of the events.
    fn ticks(events: &[u64], deadline: Option<u64>) -> Vec<u128> {
        let (start, millis) = (Duration::ZERO, Duration::from_millis);
        let mut schedule = Schedule::new(millis(30_000), millis(500));
        let mut ticks = Vec::new();
        for time in (0..60_000).step_by(10) {
            let now = start + millis(time);
            if events.contains(&time) {
                schedule.event();
            }
            if schedule.due() <= now {
                ticks.push((now - start).as_millis());
                schedule.begin_tick(now);
                if let Some(deadline) = deadline.filter(|deadline| *deadline > time) {
                    schedule.deadline(now, millis(deadline - time));
                }
            }
        }
        ticks
    }

    #[test]
    fn the_first_event_ticks_at_once_and_those_close_behind_it_share_a_tick() {
        assert_eq!(ticks(&[100, 110, 300, 590, 5000], None), [0, 100, 600, 5000, 35_000]);
    }

    #[test]
    fn a_deadline_ticks_on_time_even_inside_the_debounce() {
        assert_eq!(ticks(&[100, 110], Some(400)), [0, 100, 400, 30_400]);
    }
}
