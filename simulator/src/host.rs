//! A machine, and the driver of the real agent state machine on it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use nixfleet_agent_machine::{self as agent, Effect, Input, Machine, OperationId, Outcome};
use nixfleet_proto::{
    Closure, FleetName, HostName,
    report::Report,
    runs::{Ending, Profile},
};

use crate::{
    fleet::{IDENTITIES, host_name},
    operator::trust,
    service::Service,
    tasks::Work,
    world::{Event, HostEvent, SECOND, World, instant},
};

pub const OBSERVATION_ERROR: &str = "the volume is not mounted";

pub struct Host {
    pub index: usize,
    /// The one that its agent is started with.
    pub name: HostName,
    /// The one that the bus last knew it by.
    pub known_as: HostName,
    pub powered: bool,
    pub boots: u64,
    pub booted_at: i64,
    pub running: Closure,
    pub running_since: i64,
    /// The closure whose kernel it runs.
    pub booted: Closure,
    pub boot_default: Closure,
    pub next_boot: Option<Closure>,
    pub held: bool,
    pub service: Service,
    /// Each closure that it came to run, with the time.
    pub entries: Vec<(i64, Closure)>,
    /// Each closure that it has made its boot default.
    pub commits: Vec<Closure>,
    /// Its agent cannot tell what it runs.
    pub unobservable: bool,
    /// Its agent names no capability, until it has taken a release.
    pub has_old_agent: bool,
    pub cut_off: bool,
    pub clock_ahead: i64,
    /// Each job of this boot, with its outcome once it has one.
    pub jobs: BTreeMap<OperationId, Option<Outcome>>,
    pub work: Work,

    pub agent: Option<Machine>,
    /// Counts the agent's starts.
    pub process: u64,
    pub process_since: i64,
    pub disk: agent::State,
    pub outbox: VecDeque<Report>,
    pub connected: bool,
    pub is_connecting: bool,
    pub is_flushing: bool,
    wake_at: Option<i64>,
}

impl Host {
    pub fn new(index: usize, has_old_agent: bool) -> Self {
        let first: Closure = "v0-k0".parse().expect("a valid closure");
        Self {
            index,
            name: host_name(index),
            known_as: host_name(index),
            powered: false,
            boots: 0,
            booted_at: 0,
            running: first.clone(),
            running_since: 0,
            booted: first.clone(),
            boot_default: first,
            next_boot: None,
            held: false,
            service: Service::default(),
            entries: Vec::new(),
            commits: Vec::new(),
            unobservable: false,
            has_old_agent,
            cut_off: false,
            clock_ahead: 0,
            jobs: BTreeMap::new(),
            work: Work::default(),
            agent: None,
            process: 0,
            process_since: 0,
            disk: agent::State::default(),
            outbox: VecDeque::new(),
            connected: false,
            is_connecting: false,
            is_flushing: false,
            wake_at: None,
        }
    }

    pub fn has_kernel_of(&self, closure: &Closure) -> bool {
        closure.as_str().rsplit('-').next() == self.booted.as_str().rsplit('-').next()
    }

    pub fn uptime(&self, now: i64) -> Duration {
        Duration::from_millis((now - self.booted_at) as u64)
    }
}

impl World {
    pub fn later(&mut self, index: usize, delay: i64, event: HostEvent) {
        self.schedule(delay, Event::Host(index, event));
    }

    pub fn on_host(&mut self, index: usize, event: HostEvent) {
        let host = &mut self.hosts[index];
        match event {
            HostEvent::Input(process, input) if process == host.process => self.give(index, input),
            HostEvent::Wake if host.wake_at == Some(self.now) => {
                host.wake_at = None;
                self.give(index, Input::Wake);
            }
            // A new epoch follows a restart of the bus, which ends whatever was on its way.
            HostEvent::Intent(intent)
                if self
                    .storage
                    .intents
                    .get(&intent.host)
                    .is_some_and(|(_, stored)| stored.position.epoch != intent.position.epoch) => {}
            HostEvent::Intent(intent) if host.connected => self.give(index, Input::Intent(intent)),
            HostEvent::OperationEnds(boot, operation) if boot == host.boots && host.powered => {
                self.end_job(index, &operation);
            }
            HostEvent::Heartbeat => {
                self.heartbeat(index);
                self.later(index, 30 * SECOND, HostEvent::Heartbeat);
            }
            HostEvent::TaskEnds(id, ending) => self.end_task(index, id, ending),
            HostEvent::Connect => self.connect(index),
            HostEvent::Flush => self.flush(index),
            HostEvent::AgentStarts => self.start_agent(index),
            HostEvent::Boots => self.boot(index),
            HostEvent::PowersOff => self.power_off(index, 25 * SECOND),
            HostEvent::Dies(span) if self.has_faults => self.power_off(index, span),
            HostEvent::Recovers => self.recover(index),
            _ => {}
        }
    }

    pub fn boot(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if host.powered {
            return;
        }
        (host.powered, host.booted_at) = (true, self.now - 10 * SECOND);
        host.boots += 1;
        host.jobs.clear();
        host.service.is_switching = false;
        let boots = |it: &Closure| !it.as_str().contains("unbootable");
        let closure =
            host.next_boot.take().filter(boots).unwrap_or_else(|| host.boot_default.clone());
        host.booted = closure.clone();
        if host.boots == 1 {
            let phase = self.rng.between(0..=30 * SECOND);
            self.later(index, phase, HostEvent::Heartbeat);
        }
        self.say(format_args!("h{index} boots into {closure}"));
        self.enter(index, closure);
        self.start_agent(index);
    }

    pub fn power_off(&mut self, index: usize, span: i64) {
        self.say(format_args!("h{index} is off for {}s", span / SECOND));
        self.stop_agent(index);
        self.hosts[index].powered = false;
        self.later(index, span, HostEvent::Boots);
    }

    pub fn start_agent(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        // An agent waits for a switch that its state knows nothing of.
        if host.powered && host.service.is_switching && host.disk == agent::State::default() {
            return self.later(index, SECOND, HostEvent::AgentStarts);
        }
        if host.powered && host.agent.is_none() {
            host.process_since = self.now;
            let (name, state) = (host.name.clone(), host.disk.clone());
            let agent = host.agent.insert(Machine::new(FleetName::default(), name, trust(), state));
            agent.set_key(IDENTITIES[index].public());
            agent.set_name(host.known_as.clone());
            agent.set_profile(Profile { max_jobs: 1 + index as u32 % 2, ..Profile::default() });
            self.give(index, Input::Wake);
            self.reconnect(index);
        }
    }

    pub fn stop_agent(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        (host.agent, host.wake_at, host.connected) = (None, None, false);
        host.process += 1;
        host.work.programs.clear();
    }

    pub fn crash_agent(&mut self, index: usize, span: i64) {
        self.say(format_args!("h{index}'s agent is down for {}s", span / SECOND));
        self.stop_agent(index);
        self.later(index, span, HostEvent::AgentStarts);
    }

    /// Ends what ails the host, short of a bad closure.
    pub fn recover(&mut self, index: usize) {
        self.say(format_args!("h{index} recovers"));
        let host = &mut self.hosts[index];
        (host.held, host.unobservable, host.cut_off, host.clock_ahead) = (false, false, false, 0);
        if host.service.sick_since.take().is_some() {
            host.service.last_sick = Some(self.now);
        }
        host.agent.iter_mut().for_each(|agent| agent.set_trust(trust()));
        self.give(index, Input::Wake);
    }

    /// Has the agent get `input` in a moment, unless it is restarted first.
    pub fn post(&mut self, index: usize, delay: i64, input: Input) {
        self.later(index, delay, HostEvent::Input(self.hosts[index].process, input));
    }

    pub fn give(&mut self, index: usize, input: Input) {
        let (now, host) = (self.now, &mut self.hosts[index]);
        let world = agent::World {
            wall: instant(now + host.clock_ahead),
            uptime: host.uptime(now),
            boot: host.boots.to_string().into(),
            running: Some(host.running.clone()),
            held: host.held,
            reboot_pending: (!host.has_kernel_of(&host.running)).then(|| "kernel".into()),
            error: host.unobservable.then(|| OBSERVATION_ERROR.into()),
        };
        let Some(machine) = &mut host.agent else { return };
        let output = machine.step(&world, input);
        let saved = output.save.then(|| machine.state().clone());

        // A crash loses the step whole, or only its effects.
        let crashes = saved.is_some() && self.goes_wrong(1);
        if let Some(saved) = saved.filter(|_| !crashes || self.rng.percent(50)) {
            self.hosts[index].disk = saved;
        }
        if crashes {
            return self.crash_agent(index, SECOND);
        }
        let wake_at = output.wake_at.map(|at| self.hosts[index].booted_at + at.as_millis() as i64);
        let wake_at = wake_at.map(|at| at.max(now + 1));
        if std::mem::replace(&mut self.hosts[index].wake_at, wake_at) != wake_at
            && let Some(at) = wake_at
        {
            self.later(index, at - now, HostEvent::Wake);
        }
        output.effects.into_iter().for_each(|effect| self.carry_out(index, effect));
    }

    fn carry_out(&mut self, index: usize, effect: Effect) {
        match effect {
            Effect::Run(operation) => self.start_job(index, operation),
            Effect::Probe(id, _) | Effect::CheckUnits { id, .. } => {
                self.checker.host_is_probed(&self.hosts[index], self.now);
                let failure = (!self.hosts[index].serves(self.now)).then(|| "down".into());
                self.post(index, 10, Input::Probed(id, failure));
            }
            Effect::Reconnect => self.reconnect(index),
            Effect::Report(report) => {
                self.hosts[index].outbox.push_back(*report);
                self.flush_soon(index, 5);
            }
            Effect::Launch(launch) => self.launch(index, *launch),
            Effect::StopTask(id) => self.end_later(index, 2 * SECOND, id, Ending::Stopped),
            Effect::Keep(_) => {}
        }
    }
}
