//! Real agent loops in this process, each with its own key and connection, on hosts that do nothing.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use nixfleet_agent::{Backend, Job, Options, Outcome, Sight, Store, Supervisor, Task, TrustSource};
use nixfleet_bus::Login;
use nixfleet_manifests::Trust;
use nixfleet_proto::{Closure, FleetName, Text};
use tokio::task::JoinSet;

use crate::rig::{host_name, identity};

/// When a host of the swarm began each switch and each commit, in order.
type Diary = Arc<Mutex<Vec<(Task, Instant)>>>;

pub struct Swarm {
    diary: Diary,
    agents: JoinSet<()>,
}

impl Swarm {
    pub fn start(url: &str, hosts: usize, trust: &Trust) -> Self {
        let mut swarm = Self { diary: Diary::default(), agents: JoinSet::new() };
        for name in (0..hosts).map(host_name) {
            let options = Options {
                login: Login::new(url, FleetName::default(), identity(&name)).unwrap(),
                host: name.parse().unwrap(),
                trust: TrustSource::fixed(trust.clone()),
                heartbeat: Duration::from_secs(30),
                supervisor: Supervisor::default(),
            };
            let host = Idle { running: Mutex::new("v0".parse().ok()), diary: swarm.diary.clone() };
            swarm.agents.spawn(async move {
                let Err(error) = nixfleet_agent::run(options, Store::in_memory(), host).await;
                panic!("{name}: {error}");
            });
        }
        swarm
    }

    /// All since the last call.
    pub fn take_diary(&self) -> Vec<(Task, Instant)> {
        std::mem::take(&mut self.diary.lock().unwrap())
    }

    pub fn count(&self, task: Task) -> usize {
        self.diary.lock().unwrap().iter().filter(|(done, _)| *done == task).count()
    }

    pub async fn stop(&mut self) {
        self.agents.shutdown().await;
    }
}

struct Idle {
    running: Mutex<Option<Closure>>,
    diary: Diary,
}

impl Backend for Idle {
    async fn look(&self) -> Result<Sight, Text> {
        Ok(Sight {
            boot: "1".into(),
            running: self.running.lock().unwrap().clone(),
            held: false,
            reboot_pending: None,
        })
    }

    async fn run(&self, job: &Job) -> Outcome {
        if job.task == Task::Switch {
            *self.running.lock().unwrap() = Some(job.closure.clone());
        }
        if matches!(job.task, Task::Switch | Task::Commit) {
            self.diary.lock().unwrap().push((job.task, Instant::now()));
        }
        Outcome::DONE
    }

    fn keep(&self, _: &[Closure]) {}

    async fn check_units(&self, _: &Closure, _: u32) -> Result<(), Text> {
        Ok(())
    }
}
