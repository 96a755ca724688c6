//! A rate limiter for each login, with fixed windows of one second. There is no I/O here.

use std::{collections::BTreeMap, time::Duration};

use async_nats::Subject;
use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
/// A message counts as one more message for each this many bytes.
const UNIT_BYTES: usize = 64 << 10;
/// A login that exceeds its limit by more than this in a second is no longer answered.
const FAR_OVER: usize = 500;
/// A login that is that far over its limit for this many seconds in a row is flooding. A backlog
/// from a pause of this process is read in less time, and so is not taken for a flood.
pub(super) const FLOOD_SECONDS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RateCheck {
    Within,
    /// The login is over its limit. The message is refused, and the sender is told.
    Over,
    /// The login is far over its limit. The message is dropped, as a reply would add load.
    FarOver,
    /// The message is dropped and the login is flooding. This is returned once a second.
    Flood,
}

pub(super) struct RateLimiter {
    per_second: usize,
    since: Instant,
    /// The counts by subject, as each login has a subject of its own.
    counts: BTreeMap<Subject, Count>,
}

#[derive(Default)]
struct Count {
    sent: usize,
    /// For how many seconds in a row, before this one, the login was far over its limit.
    streak: u32,
}

impl RateLimiter {
    pub fn new(per_second: usize) -> Self {
        Self { per_second, since: Instant::now(), counts: BTreeMap::new() }
    }

    pub fn count(&mut self, subject: &Subject, bytes: usize, now: Instant) -> RateCheck {
        let loud = self.per_second + FAR_OVER;
        let passed = now.duration_since(self.since);
        if passed >= SECOND {
            self.since = now;
            self.counts.retain(|_, count| {
                count.streak += 1;
                std::mem::take(&mut count.sent) > loud && passed < 2 * SECOND
            });
        }
        let count = self.counts.entry(subject.clone()).or_default();
        let was_loud = count.sent > loud;
        count.sent += 1 + bytes / UNIT_BYTES;
        match count.sent {
            sent if sent <= self.per_second => RateCheck::Within,
            sent if sent <= loud => RateCheck::Over,
            _ if !was_loud && count.streak + 1 >= FLOOD_SECONDS => RateCheck::Flood,
            _ => RateCheck::FarOver,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{RateCheck::*, *};

    /// Counts the messages of a burst that get each of the four results.
    fn burst(
        rate_limiter: &mut RateLimiter,
        subject: &str,
        messages: usize,
        at: Instant,
    ) -> [usize; 4] {
        let verdicts: Vec<_> =
            (0..messages).map(|_| rate_limiter.count(&subject.into(), 9, at)).collect();
        [Within, Over, FarOver, Flood].map(|kind| verdicts.iter().filter(|it| **it == kind).count())
    }

    #[test]
    fn each_login_has_its_own_limit_and_floods_in_its_third_loud_second() {
        let mut rate_limiter = RateLimiter::new(10);
        let start = rate_limiter.since;
        for (second, floods) in [(0, 0), (1, 0), (2, 1), (3, 1)] {
            let at = start + second * SECOND;
            assert_eq!(burst(&mut rate_limiter, "a", 600, at), [10, 500, 90 - floods, floods]);
            assert_eq!(burst(&mut rate_limiter, "b", 510, at), [10, 500, 0, 0]);
        }
    }

    #[test]
    fn bursts_with_a_calm_or_a_silent_second_between_them_are_no_flood() {
        let mut rate_limiter = RateLimiter::new(10);
        let start = rate_limiter.since;
        for (second, messages) in [(0, 9000), (1, 9000), (2, 1), (3, 9000), (4, 9000), (6, 9000)] {
            assert_eq!(burst(&mut rate_limiter, "a", messages, start + second * SECOND)[3], 0);
        }
    }

    #[test]
    fn a_large_message_counts_as_several() {
        let mut rate_limiter = RateLimiter::new(10);
        let verdicts =
            [(); 2].map(|()| rate_limiter.count(&"a".into(), 9 * UNIT_BYTES, rate_limiter.since));
        assert_eq!(verdicts, [Within, Over]);
    }
}
