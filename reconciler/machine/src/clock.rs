//! The time to decide with. It does not follow a step of the wall clock until the hosts agree.
//!
//! A clock that is wrong for a moment would otherwise end deadlines, tokens and signatures early.
//! But the step may also be right, as after a suspended machine resumes.

use std::{collections::BTreeMap, time::Duration};

use nixfleet_proto::{
    HostName,
    time::{CLOCK_TOLERANCE_SECONDS, Span, Timestamp, seconds_between},
    view::AlertView,
};

/// The hosts are asked for a heartbeat after a step, and most answer within this time.
const SHORTEST_VOTE: Duration = Duration::from_secs(2);
/// With no word from any host for this long, the wall clock is all there is.
const LONGEST_VOTE: Duration = Duration::from_secs(8);

#[derive(Default)]
pub(crate) struct Clock {
    /// The last reading that was believed, with its uptime.
    anchor: Option<(Timestamp, Duration)>,
    step: Option<Step>,
}

struct Step {
    since: Timestamp,
    wall: Timestamp,
    /// What the wall clock would show without the step.
    expected: Timestamp,
    /// The uptime of the first poll for heartbeats.
    vote_began: Option<Duration>,
    /// Whether each host's clock agrees with the wall clock, or else with the expected time.
    votes: BTreeMap<HostName, bool>,
    is_overruled: bool,
}

/// The wall clock has stepped, and most hosts say that it is wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WrongClock {
    since: Timestamp,
    pub ahead_seconds: i64,
}

impl WrongClock {
    pub fn alert(self) -> AlertView {
        let (span, way) = (
            Span(self.ahead_seconds.unsigned_abs()),
            if self.ahead_seconds < 0 { "back" } else { "ahead" },
        );
        let message = format!(
            "The server's clock has jumped {span} {way}, and the hosts' clocks have not; set it right. \
             Meanwhile rollouts go on by the time that it had."
        );
        AlertView::local("clock-skew", self.since, message)
    }
}

fn agree(one: Timestamp, other: Timestamp) -> bool {
    seconds_between(one, other).abs() <= CLOCK_TOLERANCE_SECONDS
}

impl Clock {
    pub fn read(&mut self, wall: Timestamp, uptime: Duration) -> Timestamp {
        let expected = self.anchor.map_or(wall, |(time, at)| time + (uptime - at));
        if agree(wall, expected) {
            (self.anchor, self.step) = (Some((wall, uptime)), None);
            return wall;
        }
        let new = || Step {
            since: expected,
            wall,
            expected,
            vote_began: None,
            votes: BTreeMap::new(),
            is_overruled: false,
        };
        let step = self.step.get_or_insert_with(new);
        (step.wall, step.expected) = (wall, expected);
        expected
    }

    /// Puts a recent reading of the wall clock, from before or after a step, on this clock.
    pub fn translate(&self, reading: Timestamp, now: Timestamp) -> Timestamp {
        let distance = |to| seconds_between(reading, to).abs();
        let stepped = self.step.as_ref().filter(|step| distance(step.wall) < distance(now));
        stepped.map_or(reading, |step| now + reading.duration_since(step.wall)).min(now)
    }

    /// Counts a host's clock, and returns the time to take it for. While it is open which clock is
    /// right, a host that agrees with either is not skewed.
    pub fn vote(&mut self, host: &HostName, its_time: Timestamp) -> Timestamp {
        let Some(step) = &mut self.step else { return its_time };
        let has_stepped = agree(its_time, step.wall);
        if has_stepped || agree(its_time, step.expected) {
            step.votes.insert(host.clone(), has_stepped);
        }
        if has_stepped && !step.is_overruled { step.expected } else { its_time }
    }

    /// Returns the wall clock's time if that is believed from now on.
    pub fn count_votes(&mut self, uptime: Duration) -> Option<Timestamp> {
        let step = self.step.as_mut()?;
        let took = uptime - *step.vote_began.get_or_insert(uptime);
        if took < if step.votes.is_empty() { LONGEST_VOTE } else { SHORTEST_VOTE } {
            return None;
        }
        step.is_overruled =
            step.votes.values().filter(|agrees| **agrees).count() * 2 < step.votes.len();
        let wall = self.step.take_if(|step| !step.is_overruled)?.wall;
        self.anchor = Some((wall, uptime));
        Some(wall)
    }

    pub fn wrong(&self) -> Option<WrongClock> {
        let step = self.step.as_ref().filter(|step| step.is_overruled)?;
        Some(WrongClock {
            since: step.since,
            ahead_seconds: seconds_between(step.expected, step.wall),
        })
    }
}
