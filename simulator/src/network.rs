//! The bus, which stores what reaches it, and a network that loses, delays and repeats.

use std::collections::BTreeMap;

use nixfleet_agent_machine::Input;
use nixfleet_planner::forecast::unsigned;
use nixfleet_proto::{
    HostName, Signed, SshKey,
    access::Sender,
    intent::Intent,
    report::{Heartbeat, Report},
};
use nixfleet_reconciler_machine::ReceivedReport;

use crate::{
    fleet::{IDENTITIES, host_index},
    reconciler,
    world::{Event, HostEvent, SECOND, World, instant},
};

pub struct Bus {
    pub is_up: bool,
    /// It keeps its connections, and takes no new ones.
    pub is_at_limit: bool,
    pub signs_reports: bool,
    /// The hosts that may log in, as a reconciler has last set them.
    pub logins: BTreeMap<HostName, SshKey>,
}

impl Bus {
    pub fn new(signs_reports: bool) -> Self {
        Self { is_up: true, is_at_limit: false, signs_reports, logins: BTreeMap::new() }
    }
}

impl World {
    /// Whether what the host sends would arrive.
    fn is_reachable(&self, index: usize) -> bool {
        let host = &self.hosts[index];
        self.bus.is_up && !host.cut_off && self.account(index) == Some(&host.known_as)
    }

    /// The name that the bus knows the host's key by.
    fn account(&self, index: usize) -> Option<&HostName> {
        self.bus.logins.keys().find(|name| host_index(name) == index)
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
            let delay = self.rng.between(10..=SECOND);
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
        if !self.is_reachable(index) || self.bus.is_at_limit || self.runs(index, "firewall") {
            let delay = self.rng.between(4 * SECOND..=9 * SECOND);
            return self.later(index, delay, HostEvent::Connect);
        }
        (self.hosts[index].connected, self.hosts[index].is_connecting) = (true, false);
        self.give(index, Input::Connected);
        self.heartbeat(index);
        self.flush_soon(index, 5);
        if let Some((_, intent)) = self.storage.intents.get(&self.hosts[index].known_as).cloned() {
            self.notify(index, intent);
        }
    }

    pub fn heartbeat(&mut self, index: usize) {
        if self.is_connected(index) && !self.goes_wrong(5) {
            let host = &self.hosts[index];
            let wall = instant(self.now + host.clock_ahead);
            if let Some(heartbeat) = host.agent.as_ref().map(|agent| agent.heartbeat(wall)) {
                self.send_heartbeats(index, &[heartbeat]);
            }
        }
    }

    fn send_heartbeats(&mut self, index: usize, heartbeats: &[Heartbeat]) {
        let heard: Vec<_> =
            heartbeats.iter().map(|it| (self.hosts[index].known_as.clone(), it.clone())).collect();
        self.tell_reconcilers(|at| reconciler::Input::Heartbeats(at, heard.clone()));
    }

    /// Another agent takes turns with the host's own.
    pub fn clone_agent(&mut self, index: usize) {
        let own = self.hosts[index].agent.as_ref().map(|agent| agent.heartbeat(self.wall()));
        if let Some(own) = own.filter(|_| self.is_connected(index)) {
            let of = |instance| Heartbeat { instance: Some(instance), ..own.clone() };
            self.send_heartbeats(index, &[of(1), of(2), of(1)]);
        }
    }

    /// It uses up the host's quota, so its next reports are held back. A fast flood gets it banned.
    pub fn flood(&mut self, index: usize, is_fast: bool) {
        if self.is_connected(index) {
            let host = self.hosts[index].known_as.clone();
            self.storage
                .reports
                .extend(std::iter::repeat_n(ReceivedReport::parse(host.clone(), b"flood"), 600));
            self.count("floods");
            self.tell_reconcilers(|_| match is_fast {
                true => reconciler::Input::Flood(Sender::Host(host.clone())),
                false => reconciler::Input::Stored,
            });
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
        while self.hosts[index].outbox.len() > 1 && self.goes_wrong(10) {
            self.hosts[index].outbox.pop_front();
        }
        let Some(report) = self.hosts[index].outbox.front().cloned() else { return };
        let host = &self.hosts[index];
        let agent = report.agent.clone().filter(|_| !host.has_old_agent);
        let report = Report { host: host.known_as.clone(), agent, ..report };
        let sequence = report.sequence;
        if !self.goes_wrong(4) {
            self.say(format_args!("h{index} reports {:?}, {:?}", report.work, report.health));
            let sender = report.host.clone();
            let report = Ok(match self.bus.signs_reports {
                true => Signed::new(report, &IDENTITIES[index]),
                false => unsigned(report),
            });
            self.storage.reports.push(ReceivedReport { sender, bytes: 1000, report });
            self.tell_reconcilers(|_| reconciler::Input::Stored);
            if !self.goes_wrong(4) {
                self.hosts[index].outbox.pop_front();
                self.post(index, 2, Input::Stored(sequence));
                return self.flush_soon(index, 5);
            }
        }
        self.flush_soon(index, 5 * SECOND);
    }

    pub fn notify(&mut self, index: usize, intent: Intent) {
        if self.goes_wrong(5) {
            let delay = self.rng.between(SECOND..=300 * SECOND);
            self.later(index, delay, HostEvent::Intent(Box::new(intent.clone())));
        }
        if self.is_connected(index) && !self.goes_wrong(8) {
            self.later(index, 3, HostEvent::Intent(Box::new(intent)));
        }
    }

    pub fn break_bus(&mut self, span: i64) {
        self.say(format_args!("the bus is down for {}s", span / SECOND));
        self.bus.is_up = false;
        (0..self.reconcilers.len()).for_each(|index| self.deafen(index, 0));
        (0..self.hosts.len()).for_each(|index| self.reconnect(index));
        self.schedule(span, Event::BusReturns);
    }

    pub fn limit_bus(&mut self, is_at_limit: bool) {
        if std::mem::replace(&mut self.bus.is_at_limit, is_at_limit) != is_at_limit {
            self.say(format_args!("the bus takes new connections: {}", !is_at_limit));
            self.tell_reconcilers(|_| {
                reconciler::Input::BusLimit(is_at_limit.then(|| "it is out of files".into()))
            });
        }
    }

    pub fn restore_bus(&mut self) {
        if !std::mem::replace(&mut self.bus.is_up, true) {
            self.say("the bus is back");
            (0..self.reconcilers.len()).for_each(|index| self.listen(index));
        }
    }
}
