//! A fake host that drives a machine by the contract.
//!
//! A closure's name says how it behaves: `bad` fails its probe (`loud`ly or not), `broken` fails its
//! switch half way, `kernel` needs a reboot to enter or leave, and `firewall` cuts it off the bus.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use nixfleet_agent_machine::*;
use nixfleet_proto::{
    Attempt, Closure, FleetName, Version,
    intent::{Activation, Download, Epoch, Intent, Order, Position, Revert},
    report::{Report, Stage},
    runs::{Profile, Tasks},
    time::after,
};

use crate::{CI, Draft, trust};

pub struct Host {
    pub world: World,
    pub default: Closure,
    /// Whether it has booted a closure with `kernel` in its name.
    has_new_kernel: bool,
    pub next_boot: Option<Closure>,
    pub roots: Vec<Closure>,
    pub reports: Vec<Report>,
    /// Each operation that really ran, such as `Switch v1`.
    pub done: Vec<String>,
    /// Outcomes to return in place of running the next operation of each kind.
    pub outcomes: Vec<(OperationKind, Outcome)>,
    pub bus_up: bool,
    pub sick: bool,
    /// How many of the next probes fail, whatever the host runs.
    pub blips: usize,
    /// A crash or power cut to inject after this many more steps.
    pub mishap: Option<(usize, Mishap)>,
    pub last_logged: u64,
    pub machine: Machine,
    pub disk: String,
    jobs: BTreeMap<OperationId, Outcome>,
    inbox: VecDeque<Input>,
    intent: Option<Intent>,
    unsent: Option<u64>,
    wake_at: Option<Duration>,
    sequence: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mishap {
    CrashBeforeSave,
    CrashBeforeEffects,
    CrashAfterEffects,
    PowerCut,
}

fn machine(state: State) -> Machine {
    Machine::new(FleetName::default(), "a".parse().unwrap(), trust(), state)
}

impl Host {
    /// A host that runs `v0`, which something else installed.
    pub fn new() -> Self {
        let first: Closure = "v0".parse().unwrap();
        let mut host = Self {
            world: World {
                wall: "2026-01-01T00:00:00Z".parse().unwrap(),
                uptime: Duration::from_secs(5000),
                boot: "first".into(),
                running: Some(first.clone()),
                held: false,
                error: None,
                reboot_pending: None,
            },
            default: first,
            has_new_kernel: false,
            next_boot: None,
            roots: vec![],
            reports: vec![],
            done: vec![],
            outcomes: vec![],
            bus_up: true,
            sick: false,
            blips: 0,
            mishap: None,
            last_logged: 0,
            machine: machine(State::default()),
            disk: serde_json::to_string(&State::default()).unwrap(),
            jobs: BTreeMap::new(),
            inbox: VecDeque::new(),
            intent: None,
            unsent: None,
            wake_at: None,
            sequence: 0,
        };
        host.restart();
        host.wait(0);
        host
    }

    /// A host that has converged on each of these closures in turn.
    pub fn after(closures: &[&str], policy: &str) -> Self {
        let mut host = Self::new();
        for closure in closures {
            assert_eq!(host.activate(closure, policy).wait(400).stage(), Stage::Converged);
        }
        host.done.clear();
        host
    }

    pub fn draft<'a>(&self, closure: &'a str, policy: &'a str) -> Draft<'a> {
        Draft { closure, policy, probe: "", top: "", host: "", signed_at: self.world.wall, key: CI }
    }

    pub fn next_id(&mut self) -> Position {
        self.sequence += 1;
        Position { epoch: Epoch(1), sequence: self.sequence }
    }

    pub fn activation(&mut self, draft: &Draft) -> Activation {
        let id = self.next_id();
        let rollout = format!("stable@{}", draft.closure).parse().unwrap();
        Activation {
            id,
            rollout: Attempt { id: rollout, number: id.sequence as u32 },
            wave: 0,
            start_by: after(self.world.wall, 60),
            reboot_by: None,
            proof: draft.proof("a"),
            way_back: None,
            last_good: None,
        }
    }

    pub fn activate(&mut self, closure: &str, policy: &str) -> &mut Self {
        let activation = self.activation(&self.draft(closure, policy));
        self.order(Order::Activate(activation))
    }

    pub fn revert(&mut self, to: &str) -> Revert {
        let (undoes, id) = (self.next_id(), self.next_id());
        Revert { id, undoes, to: to.parse().unwrap(), seal: None, command: None }
    }

    pub fn order(&mut self, order: Order) -> &mut Self {
        self.intend(Some(order), None)
    }

    pub fn intend(&mut self, order: Option<Order>, download: Option<Download>) -> &mut Self {
        let intent = Intent { order, download, ..self.empty_intent() };
        self.intent = Some(intent.clone());
        self.give(Input::Intent(Box::new(intent)))
    }

    pub fn assign(&mut self, tasks: Tasks) -> &mut Self {
        let intent = Intent { tasks, ..self.empty_intent() };
        self.intent = Some(intent.clone());
        self.give(Input::Intent(Box::new(intent)))
    }

    pub fn empty_intent(&mut self) -> Intent {
        Intent {
            version: Version,
            fleet: FleetName::default(),
            host: "a".parse().unwrap(),
            position: self.next_id(),
            last_report: self.last_logged,
            order: None,
            download: None,
            tasks: Default::default(),
        }
    }

    pub fn give(&mut self, input: Input) -> &mut Self {
        self.inbox.push_back(input);
        self.wait(0)
    }

    pub fn wait(&mut self, seconds: u64) -> &mut Self {
        let mut left = Duration::from_secs(seconds);
        for _ in 0..10_000 {
            if self.bus_up && !self.running().contains("firewall") {
                self.inbox.extend(self.unsent.take().map(Input::Stored));
            }
            if let Some(input) = self.inbox.pop_front() {
                self.step(input);
            } else if left.is_zero() {
                return self;
            } else {
                let pause = self.wake_at.map_or(left, |at| left.min(at - self.world.uptime));
                left -= pause;
                self.world.uptime += pause;
                self.world.wall += pause;
                self.inbox.push_back(Input::Wake);
            }
        }
        panic!("the machine never rests");
    }

    /// Lets time pass in which the agent takes no step, on these of its clocks.
    pub fn freeze(&mut self, wall_seconds: u64, uptime_seconds: u64) -> &mut Self {
        self.world.wall += Duration::from_secs(wall_seconds);
        self.world.uptime += Duration::from_secs(uptime_seconds);
        self.give(Input::Wake)
    }

    pub fn restart(&mut self) {
        self.machine = machine(serde_json::from_str(&self.disk).unwrap());
        self.machine.set_profile(Profile { max_jobs: 2, ..Profile::default() });
        self.inbox = [Input::Wake, Input::Connected].into();
        self.inbox.extend(self.intent.clone().map(|intent| Input::Intent(Box::new(intent))));
    }

    pub fn wipe(&mut self) {
        self.disk = serde_json::to_string(&State::default()).unwrap();
        self.intent = None;
        self.restart();
    }

    pub fn boot(&mut self) -> &mut Self {
        self.world.running = Some(self.next_boot.take().unwrap_or(self.default.clone()));
        (self.has_new_kernel, self.world.reboot_pending) =
            (self.running().contains("kernel"), None);
        self.world.boot = format!("{}+", self.world.boot).into();
        self.world.uptime = Duration::from_secs(20);
        self.restart();
        self
    }

    pub fn report(&self) -> &Report {
        self.reports.last().unwrap()
    }

    pub fn stage(&self) -> Stage {
        self.report().work.clone().unwrap().stage
    }

    pub fn running(&self) -> &str {
        self.world.running.as_ref().map_or("", Closure::as_str)
    }

    /// What it runs, and what it would boot.
    pub fn closures(&self) -> [&str; 2] {
        [self.running(), self.next_boot.as_ref().unwrap_or(&self.default).as_str()]
    }

    pub fn count(&self, operation: &str) -> usize {
        self.done.iter().filter(|done| *done == operation).count()
    }

    fn step(&mut self, input: Input) {
        let output = self.machine.step(&self.world, input);
        let mishap = self.mishap.take_if(|(steps, _)| *steps == 0).map(|(_, mishap)| mishap);
        self.mishap.iter_mut().for_each(|(steps, _)| *steps -= 1);
        if mishap == Some(Mishap::CrashBeforeSave) {
            return self.restart();
        }
        if output.save {
            self.disk = serde_json::to_string(self.machine.state()).unwrap();
        }
        self.wake_at = output.wake_at;
        if mishap != Some(Mishap::CrashBeforeEffects) {
            output.effects.into_iter().for_each(|effect| self.carry_out(effect));
        }
        match mishap {
            Some(Mishap::PowerCut) => drop(self.boot()),
            Some(_) => self.restart(),
            None => {}
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Keep(roots) => self.roots = roots,
            Effect::Run(operation) => {
                let outcome =
                    self.jobs.get(&operation.id).cloned().unwrap_or_else(|| self.run(&operation));
                self.jobs.insert(operation.id, outcome.clone());
                self.inbox.push_back(Input::Finished(operation.id, outcome));
            }
            Effect::Probe(id, _) | Effect::CheckUnits { id, .. } => {
                let is_blip = self.blips > 0;
                self.blips -= usize::from(is_blip);
                let fails = is_blip || self.sick || self.running().contains("bad");
                let noise = "\"".repeat(if self.running().contains("loud") { 5000 } else { 0 });
                let failure = fails.then(|| format!("down at {}{noise}", self.world.wall).into());
                self.inbox.push_back(Input::Probed(id, failure));
            }
            Effect::Launch(launch) => self.done.push(format!("Launch {}", launch.action)),
            Effect::StopTask(_) => {}
            Effect::Reconnect => self.unsent = None,
            Effect::Report(report) => {
                self.unsent = Some(report.sequence);
                self.reports.push(*report);
            }
        }
    }

    fn run(&mut self, operation: &Operation) -> Outcome {
        if let Some(index) = self.outcomes.iter().position(|(task, _)| *task == operation.kind) {
            return self.outcomes.remove(index).1;
        }
        let closure = operation.closure.clone();
        if operation.kind == OperationKind::Switch {
            let differs = closure.as_str().contains("kernel") != self.has_new_kernel;
            if differs && !operation.leaves_reboot {
                return Outcome::NeedsReboot("kernel".into());
            }
            self.world.reboot_pending = differs.then(|| "kernel".into());
        }
        self.done.push(format!("{:?} {closure}", operation.kind));
        match operation.kind {
            OperationKind::Switch => self.world.running = Some(closure),
            OperationKind::Stage => self.next_boot = Some(closure),
            OperationKind::Commit => (self.default, self.next_boot) = (closure, None),
            OperationKind::Fetch | OperationKind::Reboot => {}
        }
        match operation.kind == OperationKind::Switch && self.running().contains("broken") {
            true => Outcome::failed("exit 2"),
            false => Outcome::DONE,
        }
    }
}
