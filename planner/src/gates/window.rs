//! A host is changed only inside its maintenance windows.

use std::cell::OnceCell;

use nixfleet_proto::{log::Wait, time::Timestamp, window::Opening};

use crate::state::{MemberRef, Rollout};

/// Each schedule's answer for this tick, worked out when a host first asks.
pub struct Windows(Vec<OnceCell<Opening>>);

impl Windows {
    pub fn new(rollout: &Rollout) -> Self {
        Self(vec![OnceCell::new(); rollout.plan().schedules.len()])
    }

    /// When the next of the windows that hosts have asked about closes.
    pub fn next_closing(&self) -> Option<Timestamp> {
        let closes = |opening: &Opening| match *opening {
            Opening::Open { until } => until,
            Opening::Closed { .. } => None,
        };
        self.0.iter().filter_map(OnceCell::get).filter_map(closes).min()
    }

    /// When the host's open window closes, if it does.
    pub fn check(&self, member: MemberRef, now: Timestamp) -> Result<Option<Timestamp>, Wait> {
        let Some(index) = member.planned.schedule.map(|index| index as usize) else {
            return Ok(None);
        };
        match *self.0[index].get_or_init(|| member.rollout.plan().schedules[index].at(now)) {
            Opening::Open { until } => Ok(until),
            Opening::Closed { until } => Err(Wait::Window { opens: until }),
        }
    }
}
