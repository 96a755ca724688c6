//! Real agent loops in this process, each with its own key and connection, on hosts that do nothing.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use nixfleet_agent::{
    Backend, Observation, Operation, OperationKind, Options, Outcome, Store, Supervisor,
    TrustSource,
};
use nixfleet_bus::Login;
use nixfleet_manifests::Trust;
use nixfleet_proto::{Closure, FleetName, Text};
use tokio::task::JoinSet;

use crate::rig::{host_name, identity};

/// When a host of the swarm began each switch and each commit, in order.
type TaskTimes = Arc<Mutex<Vec<(OperationKind, Instant)>>>;

pub struct Swarm {
    task_times: TaskTimes,
    agents: JoinSet<()>,
}

impl Swarm {
    pub fn start(url: &str, hosts: usize, trust: &Trust) -> Self {
        let mut swarm = Self { task_times: TaskTimes::default(), agents: JoinSet::new() };
        for name in (0..hosts).map(host_name) {
            let options = Options {
                login: Login::new(url, FleetName::default(), identity(&name)).unwrap(),
                host: name.parse().unwrap(),
                trust: TrustSource::fixed(trust.clone()),
                heartbeat: Duration::from_secs(30),
                supervisor: Supervisor::default(),
            };
            let host = Idle {
                running: Mutex::new("v0".parse().ok()),
                task_times: swarm.task_times.clone(),
            };
            swarm.agents.spawn(async move {
                let Err(error) = nixfleet_agent::run(options, Store::in_memory(), host).await;
                panic!("{name}: {error}");
            });
        }
        swarm
    }

    /// Returns the switches and commits since the last call.
    pub fn take_task_times(&self) -> Vec<(OperationKind, Instant)> {
        std::mem::take(&mut self.task_times.lock().unwrap())
    }

    pub fn count(&self, kind: OperationKind) -> usize {
        self.task_times.lock().unwrap().iter().filter(|(done, _)| *done == kind).count()
    }

    pub async fn stop(&mut self) {
        self.agents.shutdown().await;
    }
}

struct Idle {
    running: Mutex<Option<Closure>>,
    task_times: TaskTimes,
}

impl Backend for Idle {
    async fn observe(&self) -> Result<Observation, Text> {
        Ok(Observation {
            boot: "1".into(),
            running: self.running.lock().unwrap().clone(),
            held: false,
            reboot_pending: None,
        })
    }

    async fn run(&self, operation: &Operation) -> Outcome {
        if operation.kind == OperationKind::Switch {
            *self.running.lock().unwrap() = Some(operation.closure.clone());
        }
        if matches!(operation.kind, OperationKind::Switch | OperationKind::Commit) {
            self.task_times.lock().unwrap().push((operation.kind, Instant::now()));
        }
        Outcome::DONE
    }

    fn keep(&self, _: &[Closure]) {}

    async fn check_units(&self, _: &Closure, _: u32) -> Result<(), Text> {
        Ok(())
    }
}
