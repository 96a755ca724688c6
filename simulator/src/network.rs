//! The bus, which stores what reaches it, and a network that loses, delays and repeats.

use std::collections::BTreeMap;

use nixfleet_agent_machine::Input;
use nixfleet_planner::forecast::unsigned;
use nixfleet_proto::{
    HostName, Signed, command::Command, intent::Intent, plan::RosterHost, report::Report,
};

use crate::{
    fleet::{IDENTITIES, host_index},
    world::{Event, HostEvent, SECOND, World, instant},
};

pub struct Bus {
    pub is_up: bool,
    pub signs_reports: bool,
    pub reports: Vec<Signed<Report>>,
    pub commands: Vec<Signed<Command>>,
    intents: BTreeMap<usize, Intent>,
}

impl Bus {
    pub fn new(signs_reports: bool) -> Self {
        let (reports, commands, intents) = Default::default();
        Self { is_up: true, signs_reports, reports, commands, intents }
    }
}

impl World {
    /// Whether what the host sends would arrive. Only hosts with a key in the release in force
    /// have an account.
    fn is_reachable(&self, index: usize) -> bool {
        let host = &self.hosts[index];
        self.bus.is_up && !host.cut_off && self.account(index) == Some(&host.known_as)
    }

    /// The name that the bus knows the host's key by.
    fn account(&self, index: usize) -> Option<&HostName> {
        let mut listed = self.control.state.release()?.hosts.iter();
        let is_its = |(name, host): &(&HostName, &RosterHost)| {
            host_index(name) == index && host.key.is_some()
        };
        listed.find(is_its).map(|(name, _)| name)
    }

    /// Notices a connection that has broken.
    fn is_connected(&mut self, index: usize) -> bool {
        if self.hosts[index].connected && !self.is_reachable(index) {
            self.reconnect(index);
        }
        self.hosts[index].connected
    }

    pub fn reconnect(&mut self, index: usize) {
        self.hosts[index].connected = false;
        if !std::mem::replace(&mut self.hosts[index].is_connecting, true) {
            let delay = self.dice.between(10..=SECOND);
            self.later(index, delay, HostEvent::Connect);
        }
    }

    pub fn connect(&mut self, index: usize) {
        if self.hosts[index].agent.is_none() {
            self.hosts[index].is_connecting = false;
            return;
        }
        if let Some(name) = self.account(index).cloned() {
            let host = &mut self.hosts[index];
            host.agent.iter_mut().for_each(|agent| agent.set_name(name.clone()));
            host.known_as = name;
        }
        if !self.is_reachable(index) || self.runs(index, "firewall") {
            let delay = self.dice.between(4 * SECOND..=9 * SECOND);
            return self.later(index, delay, HostEvent::Connect);
        }
        (self.hosts[index].connected, self.hosts[index].is_connecting) = (true, false);
        self.give(index, Input::Connected);
        self.heartbeat(index);
        self.flush_soon(index, 5);
        if let Some(intent) = self.bus.intents.get(&index).cloned() {
            self.notify(index, intent);
        }
    }

    pub fn heartbeat(&mut self, index: usize) {
        if self.is_connected(index) && !self.mishap(5) {
            let host = &self.hosts[index];
            let wall = instant(self.now + host.clock_ahead);
            if let Some(heartbeat) = host.agent.as_ref().map(|agent| agent.heartbeat(wall)) {
                self.hear(index, &heartbeat);
            }
        }
    }

    pub fn flush_soon(&mut self, index: usize, delay: i64) {
        if !std::mem::replace(&mut self.hosts[index].is_flushing, true) {
            self.later(index, delay, HostEvent::Flush);
        }
    }

    pub fn flush(&mut self, index: usize) {
        self.hosts[index].is_flushing = false;
        if !self.is_connected(index) {
            return;
        }
        // A full outbox drops the oldest.
        while self.hosts[index].outbox.len() > 1 && self.mishap(10) {
            self.hosts[index].outbox.pop_front();
        }
        let Some(report) = self.hosts[index].outbox.front().cloned() else { return };
        let host = &self.hosts[index];
        let agent = report.agent.clone().filter(|_| !host.has_old_agent);
        let report = Report { host: host.known_as.clone(), agent, ..report };
        let sequence = report.sequence;
        if !self.mishap(4) {
            self.say(format_args!("h{index} reports {:?}, {:?}", report.work, report.health));
            self.bus.reports.push(match self.bus.signs_reports {
                true => Signed::new(report, &IDENTITIES[index]),
                false => unsigned(report),
            });
            self.tick_soon();
            if !self.mishap(4) {
                self.hosts[index].outbox.pop_front();
                self.post(index, 2, Input::Stored(sequence));
                return self.flush_soon(index, 5);
            }
        }
        self.flush_soon(index, 5 * SECOND);
    }

    pub fn publish(&mut self, index: usize, intent: Intent) {
        self.bus.intents.insert(index, intent.clone());
        self.notify(index, intent);
    }

    fn notify(&mut self, index: usize, intent: Intent) {
        if self.mishap(5) {
            let delay = self.dice.between(SECOND..=300 * SECOND);
            self.later(index, delay, HostEvent::Intent(Box::new(intent.clone())));
        }
        if self.is_connected(index) && !self.mishap(8) {
            self.later(index, 3, HostEvent::Intent(Box::new(intent)));
        }
    }

    pub fn break_bus(&mut self, span: i64) {
        self.say(format_args!("the bus is down for {}s", span / SECOND));
        self.bus.is_up = false;
        let now = self.wall();
        self.control.listener.iter_mut().for_each(|listener| listener.disconnected(now));
        (0..self.hosts.len()).for_each(|index| self.reconnect(index));
        self.schedule(span, Event::BusReturns);
    }

    pub fn restore_bus(&mut self) {
        if !std::mem::replace(&mut self.bus.is_up, true) {
            self.say("the bus is back");
            self.listen();
        }
    }
}
