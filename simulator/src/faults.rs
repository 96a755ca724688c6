//! What goes wrong, at random, and the end of it.

use nixfleet_agent_machine::Input;

use crate::operator::stale_trust;
use crate::world::{Event, HostEvent, MINUTE, SECOND, World};

impl World {
    pub fn strike(&mut self) {
        let span = self.rng.pick(&[2 * SECOND, 20 * SECOND, 100 * SECOND, 5 * MINUTE]);
        let reconciler = self.rng.below(self.reconcilers.len());
        match self.rng.below(25) {
            0..=3 | 20 => self.push_commit(),
            21 => self.push_revert(),
            4 => self.push_earlier_commit(),
            5 => match self.rng.below(4) {
                0 => self.push_rearranged(),
                1 => self.serve_old_release(),
                2 => self.ci.is_down = !self.ci.is_down,
                _ => self.sign(),
            },
            6..=11 => self.command_at_random(),
            12 if self.rng.percent(25) => {
                self.limit_bus(true);
                self.schedule(span, Event::BusHasRoom);
            }
            12 => self.break_bus(span),
            13 => self.crash_reconciler(reconciler, span),
            22 if self.rng.percent(50) => self.pause_reconciler(reconciler, span, None),
            22 => {
                let ahead = self.rng.pick(&[-7200, -45, 45, 7200]) * SECOND;
                self.step_clock(reconciler, ahead);
                self.schedule(span, Event::ClockIsSetRight(reconciler));
            }
            23 => self.restore(),
            _ => {
                let index = self.rng.below(self.hosts.len());
                self.strike_host(index, span);
            }
        }
    }

    fn strike_host(&mut self, index: usize, span: i64) {
        let host = &mut self.hosts[index];
        let ailment = match self.rng.below(17) {
            0..=2 => return self.power_off(index, span),
            3 => return self.crash_agent(index, span),
            4 => return self.wipe(index),
            5 => return self.drift(index),
            6 | 7 => {
                host.cut_off = true;
                "is cut off"
            }
            8 => {
                host.held = true;
                "is held by its owner"
            }
            9 => {
                host.clock_ahead = self.rng.pick(&[-3600, -45, 45, 600]) * SECOND;
                self.checker.host_is_unreliable(&host.name, host.clock_ahead.abs() > 60 * SECOND);
                "has a wrong clock"
            }
            10 => {
                host.unobservable = true;
                "cannot tell what it runs"
            }
            11 => {
                host.agent.iter_mut().for_each(|agent| agent.set_trust(stale_trust()));
                "has missed a key rotation"
            }
            12 => {
                self.clone_agent(index);
                "is cloned"
            }
            16 => {
                let is_fast = self.rng.percent(50);
                self.flood(index, is_fast);
                "floods the bus"
            }
            _ => {
                host.service.sick_since.get_or_insert(self.now);
                "is sick"
            }
        };
        self.say(format_args!("h{index} {ailment} for {}s", span / SECOND));
        self.give(index, Input::Wake);
        self.later(index, span, HostEvent::Recovers);
    }

    fn wipe(&mut self, index: usize) {
        self.say(format_args!("h{index} loses its state folder"));
        self.crash_agent(index, SECOND);
        let host = &mut self.hosts[index];
        host.disk = Default::default();
        host.outbox.clear();

        self.checker.host_is_unreliable(&host.name, true);
    }

    /// Someone switches the host by hand.
    fn drift(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let kernel = host.running.as_str().rsplit('-').next().unwrap_or_default();
        host.running = format!("by-hand-{kernel}").parse().expect("a valid closure");
        (host.boot_default, host.next_boot) = (host.running.clone(), None);
        host.entries.push((self.now, host.running.clone()));
        host.service.up_at = host.service.up_at.min(self.now);
        self.say(format_args!("h{index} is switched by hand"));
        self.give(index, Input::Wake);
    }

    pub fn calm(&mut self) {
        (self.has_faults, self.ci.is_down) = (false, false);
        self.restore_bus();
        self.limit_bus(false);
        for index in 0..self.reconcilers.len() {
            self.step_clock(index, 0);
            self.resume_reconciler(index);
            self.start_reconciler(index);
        }
        for index in 0..self.hosts.len() {
            self.boot(index);
            self.start_agent(index);
            self.recover(index);
        }
    }
}
