//! The service on a host: the ground truth that probes sample, and that the promises are about.
//!
//! It is down for a while after every switch, revert and boot. Beyond that, a closure's name says
//! how it behaves:
//!
//! | Name | Its service |
//! |---|---|
//! | `good` | Starts within a few seconds. |
//! | `slow` | Starts just within the shortest `failAfterSeconds`, and is good. |
//! | `sluggish` | Starts long after every `failAfterSeconds`. |
//! | `bad`, `sticky` | Is dead. |
//! | `picky` | Is dead on every second host. |
//! | `flapping` | Is up for a while, and then up and down in turn. |
//! | `late` | Dies after a while. |

use crate::{
    host::Host,
    world::{SECOND, World},
};

#[derive(Default)]
pub struct Service {
    /// When it has started on what the host runs.
    pub up_at: i64,
    pub is_switching: bool,
    /// Since when the host has been sick, whatever it runs.
    pub sick_since: Option<i64>,
    /// When it last was.
    pub last_sick: Option<i64>,
}

impl Host {
    pub fn runs(&self, flaw: &str) -> bool {
        self.running.as_str().contains(flaw)
    }

    /// Whether what it runs would take its service down at some time.
    pub fn runs_flawed_closure(&self) -> bool {
        ["bad", "sticky", "picky", "flapping", "late", "sluggish"].iter().any(|it| self.runs(it))
    }

    pub fn is_starting(&self, now: i64) -> bool {
        self.service.is_switching || now < self.service.up_at
    }

    pub fn serves(&self, now: i64) -> bool {
        let age = now - self.running_since;
        let is_down = self.runs("bad")
            || self.runs("sticky")
            || (self.runs("picky") && self.index % 2 == 1)
            || (self.runs("sluggish") && age < 100 * SECOND)
            || (self.runs("late") && age > 100 * SECOND)
            || (self.runs("flapping") && age > 12 * SECOND && age / (7 * SECOND) % 2 == 0);
        self.powered && !self.is_starting(now) && self.service.sick_since.is_none() && !is_down
    }
}

impl World {
    pub fn start_service(&mut self, index: usize) {
        let usual = self.rng.between(SECOND..=8 * SECOND);
        let host = &mut self.hosts[index];
        host.service.up_at = self.now + if host.runs("slow") { 13 * SECOND } else { usual };
    }
}
