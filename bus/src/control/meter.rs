//! Counts what each login sends to a reconciler, a second at a time. There is no I/O here.

use std::{collections::BTreeMap, time::Duration};

use async_nats::Subject;
use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
/// A message counts once more for each of these that it holds.
const UNIT_BYTES: usize = 64 << 10;
/// A login that sends this many beyond its limit in a second is loud.
const LOUD: usize = 500;
/// One that is loud so many times in a row floods. What has piled up while this process stood
/// still is read sooner.
pub(super) const LOOKS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Within,
    /// Its sender is told.
    Over,
    /// An answer would only add to the noise.
    Loud,
    /// As loud, and given once a second while it lasts.
    Flood,
}

pub(super) struct Meter {
    per_second: usize,
    since: Instant,
    /// By subject, as each login has one.
    counts: BTreeMap<Subject, Count>,
}

#[derive(Default)]
struct Count {
    sent: usize,
    /// For how many seconds in a row it was loud, before this one.
    streak: u32,
}

impl Meter {
    pub fn new(per_second: usize) -> Self {
        Self { per_second, since: Instant::now(), counts: BTreeMap::new() }
    }

    pub fn count(&mut self, subject: &Subject, bytes: usize, now: Instant) -> Verdict {
        let loud = self.per_second + LOUD;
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
            sent if sent <= self.per_second => Verdict::Within,
            sent if sent <= loud => Verdict::Over,
            _ if !was_loud && count.streak + 1 >= LOOKS => Verdict::Flood,
            _ => Verdict::Loud,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    /// How many messages of a burst are within the limit, over it, loud and a flood.
    fn burst(meter: &mut Meter, subject: &str, messages: usize, at: Instant) -> [usize; 4] {
        let verdicts: Vec<_> = (0..messages).map(|_| meter.count(&subject.into(), 9, at)).collect();
        [Within, Over, Loud, Flood].map(|kind| verdicts.iter().filter(|it| **it == kind).count())
    }

    #[test]
    fn each_login_has_its_own_limit_and_floods_in_its_third_loud_second() {
        let mut meter = Meter::new(10);
        let start = meter.since;
        for (second, floods) in [(0, 0), (1, 0), (2, 1), (3, 1)] {
            let at = start + second * SECOND;
            assert_eq!(burst(&mut meter, "a", 600, at), [10, 500, 90 - floods, floods]);
            assert_eq!(burst(&mut meter, "b", 510, at), [10, 500, 0, 0]);
        }
    }

    #[test]
    fn bursts_with_a_calm_or_a_silent_second_between_them_are_no_flood() {
        let mut meter = Meter::new(10);
        let start = meter.since;
        for (second, messages) in [(0, 9000), (1, 9000), (2, 1), (3, 9000), (4, 9000), (6, 9000)] {
            assert_eq!(burst(&mut meter, "a", messages, start + second * SECOND)[3], 0);
        }
    }

    #[test]
    fn a_large_message_counts_as_several() {
        let mut meter = Meter::new(10);
        let verdicts = [(); 2].map(|()| meter.count(&"a".into(), 9 * UNIT_BYTES, meter.since));
        assert_eq!(verdicts, [Within, Over]);
    }
}
