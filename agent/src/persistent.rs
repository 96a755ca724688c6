//! The state machine with its store. Each step is saved before its effects are returned.

use std::time::Duration;

use jiff::Timestamp;
use nixfleet_agent_machine::{Effect, Input, Machine, World};
use nixfleet_manifests::Trust;
use nixfleet_proto::{FleetName, HostName, Text, report::Report};
use tracing::{error, info};

use crate::{
    Error, Observation, Store,
    backend::uptime,
    outbox::Outbox,
    status::{describe_health, describe_work},
    store::Record,
};

pub struct PersistentMachine {
    pub machine: Machine,
    pub store: Store,
    pub outbox: Outbox,
    pub observation: Observation,
    /// Why the last observation of the host failed, if it did.
    pub observation_error: Option<Text>,
    /// The uptime at which the machine wants its next step.
    pub wake_at: Option<Duration>,
    /// Why the state on disk is behind, if it is.
    pub unsaved: Option<Error>,
    logged: [String; 2],
}

impl PersistentMachine {
    pub fn open(
        fleet: FleetName,
        host: HostName,
        trust: Trust,
        store: Store,
        observation: Observation,
    ) -> Result<Self, Error> {
        let state = store.read(Record::State)?.unwrap_or_default();
        Ok(Self {
            machine: Machine::new(fleet, host, trust, state),
            outbox: Outbox(store.unsent()?),
            store,
            observation,
            observation_error: None,
            wake_at: None,
            unsaved: None,
            logged: Default::default(),
        })
    }

    /// Gives every effect but the reports, which go into the outbox.
    pub fn step(&mut self, input: Input) -> Vec<Effect> {
        let Observation { boot, running, held, reboot_pending } = self.observation.clone();
        let error = self.observation_error.clone();
        let world = World {
            wall: Timestamp::now(),
            uptime: uptime(),
            boot,
            running,
            held,
            error,
            reboot_pending,
        };
        let mut output = self.machine.step(&world, input);
        self.wake_at = output.wake_at;
        output.effects.retain(|effect| {
            let Effect::Report(report) = effect else { return true };
            self.log(report);
            self.outbox.push(Report::clone(report));
            false
        });
        if output.save || self.unsaved.is_some() {
            let failure = self.store.save(self.machine.state(), &self.outbox.0).err();
            if let (Some(failure), None) = (&failure, &self.unsaved) {
                error!("{failure}; no change begins until the state can be saved");
            }
            self.unsaved = failure;
        }
        output.effects
    }

    pub fn stored(&mut self, sequence: u64) {
        self.outbox.forget_up_to(sequence);
        // Ignore errors: the next save repeats this write and reports them.
        let _ = self.store.forget_sent(sequence);
    }

    fn log(&mut self, report: &Report) {
        let work = describe_work(report.work.as_ref());
        let health = format!("health: {}", describe_health(&report.health));
        let running = report.running.as_ref().map_or("nothing", |closure| closure.as_str());
        let rollout = self.machine.state().rollout().map(tracing::field::display);
        for (line, logged) in [work, health].into_iter().zip(&mut self.logged) {
            if line != *logged {
                info!(%running, rollout, "{line}");
                *logged = line;
            }
        }
    }
}
