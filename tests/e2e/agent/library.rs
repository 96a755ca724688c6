//! The agent's loop as a task of another program, on a backend of that program's.

use std::{sync::Mutex, time::Duration};

use nixfleet_agent::{
    Backend, Observation, Operation, OperationKind, Options, Outcome, Store, Supervisor,
    TrustSource,
};
use nixfleet_bus::Login;
use nixfleet_proto::{Closure, FleetName, Text};

use super::rig::Rig;

#[derive(Default)]
struct InMemoryBackend(Mutex<Option<Closure>>);

impl Backend for InMemoryBackend {
    async fn observe(&self) -> Result<Observation, Text> {
        Ok(Observation {
            boot: "only".into(),
            running: self.0.lock().unwrap().clone(),
            held: false,
            reboot_pending: None,
        })
    }

    async fn run(&self, operation: &Operation) -> Outcome {
        if operation.kind == OperationKind::Switch {
            *self.0.lock().unwrap() = Some(operation.closure.clone());
        }
        Outcome::DONE
    }

    fn keep(&self, _: &[Closure]) {}

    async fn check_units(&self, _: &Closure, _: u32) -> Result<(), Text> {
        Ok(())
    }
}

#[test]
fn the_loop_runs_as_a_task_with_no_process_and_no_folder() {
    let mut rig = Rig::new(&[]);
    let (server, key) = (format!("nats://{}", rig.proxy.address), rig.fleet.key("host-a"));
    let options = Options {
        login: Login::new(&server, FleetName::default(), key.identity).unwrap(),
        host: "a".parse().unwrap(),
        trust: TrustSource::file(&rig.fleet.path("trust.json")).unwrap(),
        heartbeat: Duration::from_secs(30),
        supervisor: Supervisor::default(),
    };
    rig.runtime.spawn(nixfleet_agent::run(options, Store::in_memory(), InMemoryBackend::default()));
    rig.converge("v1");
    assert_eq!(rig.report_when(|_| true).running, "v1".parse().ok());
}
