//! Who leads, from the beacons that every reconciler sends. All times are uptimes.
//!
//! A standby measures a leader's silence in echoes of its own beacon, not by a clock. So one that
//! was frozen, or cut off from the bus, never takes its own deafness for the leader's death.

use std::time::Duration;

use nixfleet_proto::Version;
use serde::{Deserialize, Serialize};

pub const BEACON_INTERVAL: Duration = Duration::from_millis(250);
/// A leader stops this long after it sent its last beacon that came back: before a standby starts.
const LEASE: Duration = Duration::from_secs(2);
const TAKEOVER_BEACONS: u32 = 10;
/// A leader whose own lease ran out listens for a successor only this long.
const RETURN_BEACONS: u32 = 3;
/// After this many beacons with none from a leader, queries no longer wait for one.
const VACANT_BEACONS: u32 = 4;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Beacon {
    version: Version<1>,
    pub id: u64,
    /// Set by a leader that can use the streams.
    term: Option<u64>,
    /// Milliseconds on its sender's own clock.
    sent: u64,
}

/// One unbroken time in the lead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Term {
    number: u64,
    /// Whether another reconciler may have led before it.
    pub follows_a_rival: bool,
}

#[derive(Debug, Clone)]
pub struct Election {
    id: u64,
    lead: Option<(Term, Duration)>,
    highest: u64,
    /// Whether this one led last, as far as it knows.
    led_last: bool,
    /// Echoes since a leader was last heard; and those of them at which this one could have led.
    silence: u32,
    ready: u32,
}

impl Election {
    pub fn new(id: u64, is_alone: bool, now: Duration) -> Self {
        let lead = is_alone.then_some((Term { number: 1, follows_a_rival: false }, now + LEASE));
        Self { id, lead, highest: 1, led_last: is_alone, silence: 0, ready: 0 }
    }

    pub fn term(&self, now: Duration) -> Option<Term> {
        self.lead.filter(|(_, until)| now < *until).map(|(term, _)| term)
    }

    /// Whether nobody else is known to lead.
    pub fn is_vacant(&self) -> bool {
        self.led_last || self.silence >= VACANT_BEACONS
    }

    pub fn beacon(&self, is_able: bool, now: Duration) -> Beacon {
        let term = self.term(now).filter(|_| is_able).map(|term| term.number);
        let sent = now.as_millis() as u64;
        Beacon { version: Version, id: self.id, term, sent }
    }

    pub fn hear(&mut self, beacon: Beacon, is_able: bool, now: Duration) {
        if self.term(now).is_none() {
            self.lead = None;
        }
        if beacon.id == self.id {
            self.echo(Duration::from_millis(beacon.sent) + LEASE, is_able, now);
        } else if let Some(theirs) = beacon.term {
            self.highest = self.highest.max(theirs);
            let prevails = |(ours, _): &(Term, _)| (ours.number, self.id) > (theirs, beacon.id);
            self.lead = self.lead.filter(|lead| is_able && prevails(lead));
            self.led_last = self.lead.is_some();
            (self.silence, self.ready) = (0, 0);
        }
    }

    fn echo(&mut self, until: Duration, is_able: bool, now: Duration) {
        if let Some((_, end)) = &mut self.lead {
            *end = until.max(*end);
        } else if now < until {
            self.silence = self.silence.saturating_add(1);
            self.ready = if is_able { self.ready + 1 } else { 0 };
            if self.ready >= if self.led_last { RETURN_BEACONS } else { TAKEOVER_BEACONS } {
                self.highest = self.highest.saturating_add(1);
                let term = Term { number: self.highest, follows_a_rival: !self.led_last };
                (self.lead, self.led_last, self.ready) = (Some((term, until)), true, 0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Cluster {
        all: Vec<Election>,
        now: Duration,
    }

    impl Cluster {
        /// The first leads.
        fn of(count: u64) -> Self {
            let now = Duration::ZERO;
            Self { all: (0..count).map(|id| Election::new(id, id == 0, now)).collect(), now }
        }

        /// Only the `awake` send and hear. Gives those that lead at the end.
        fn run(&mut self, beats: u32, awake: &[usize], able: &[usize]) -> Vec<usize> {
            for _ in 0..beats {
                self.now += BEACON_INTERVAL;
                let beacon = |at: &usize| self.all[*at].beacon(able.contains(at), self.now);
                for beacon in awake.iter().map(beacon).collect::<Vec<_>>() {
                    for at in awake {
                        self.all[*at].hear(beacon, able.contains(at), self.now);
                    }
                }
            }
            (0..self.all.len()).filter(|at| self.all[*at].term(self.now).is_some()).collect()
        }
    }

    #[test]
    fn a_frozen_leader_stops_before_a_standby_starts_and_stays_down() {
        let (mut cluster, both) = (Cluster::of(2), [0, 1]);
        assert_eq!(cluster.run(40, &both, &both), [0]);
        assert!(cluster.run(TAKEOVER_BEACONS - 2, &[1], &both).is_empty());
        assert_eq!(cluster.run(2, &[1], &both), [1]);
        assert!(BEACON_INTERVAL * TAKEOVER_BEACONS < Duration::from_secs(5));
        assert!(cluster.all[1].term(cluster.now).unwrap().follows_a_rival);
        for _ in 0..40 {
            assert_eq!(cluster.run(1, &both, &both), [1]);
        }
    }

    #[test]
    fn a_standby_that_was_frozen_does_not_take_over() {
        let (mut cluster, both) = (Cluster::of(2), [1, 0]);
        cluster.run(400, &[0], &both);
        assert_eq!(cluster.run(1, &[1], &both), [0]);
        assert_eq!(cluster.run(40, &both, &both), [0]);
    }

    #[test]
    fn of_standbys_that_start_together_one_stays() {
        assert_eq!(Cluster::of(3).run(TAKEOVER_BEACONS + 1, &[1, 2], &[1, 2]), [2]);
    }

    #[test]
    fn a_leader_that_cannot_use_the_streams_gives_way_only_to_one_that_can() {
        let mut cluster = Cluster::of(2);
        assert_eq!(cluster.run(40, &[0, 1], &[]), [0]);
        assert_eq!(cluster.run(TAKEOVER_BEACONS + 1, &[0, 1], &[1]), [1]);
    }

    #[test]
    fn a_lone_leader_that_stood_still_leads_again_soon() {
        let mut cluster = Cluster::of(1);
        assert!(cluster.run(40, &[], &[0]).is_empty());
        assert_eq!(cluster.run(RETURN_BEACONS, &[0], &[0]), [0]);
        assert!(!cluster.all[0].term(cluster.now).unwrap().follows_a_rival);
    }
}
