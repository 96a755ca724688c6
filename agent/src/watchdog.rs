//! Takes a host back when the new system has no working agent.
//!
//! The agent starts the watchdog from its own binary, outside its unit, before each switch. It
//! only reads the state until an agent is overdue. Then it takes the state folder and drives the
//! same machine, with no bus. The next agent sends the reports that it leaves.

use std::{collections::VecDeque, path::Path, time::Duration};

use nixfleet_agent_machine::{Effect, Exposure, Input, State};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;
use tracing::warn;

use crate::{
    Backend, Error, Host, Observation, StateLock, Store, backend::uptime, lock, observation,
    persistent::PersistentMachine, store::Record,
};

const POLL: Duration = Duration::from_millis(500);
/// Extra time for a working agent to revert by itself before the watchdog takes over.
const GRACE: Duration = Duration::from_secs(5);

/// Returns once the host is safe without an agent, or the watchdog has reverted it.
pub async fn watch(dir: &Path) -> Result<(), Error> {
    let Some(host) = Host::for_watchdog(dir).await? else { return Ok(()) };
    let _only_watchdog = lock::lock(&dir.join("watchdog.lock"))?;
    let (mut seen, mut since) = (Exposure::None, uptime());
    loop {
        let state: State = Store::open_existing(dir)?.read(Record::State)?.unwrap_or_default();
        let exposure = state.exposure(&host.boot);
        let operation = match exposure {
            Exposure::Switching { operation, .. } => Some(operation),
            Exposure::Reverting { operation, .. } => operation,
            _ => None,
        };
        if exposure != seen || operation.is_some_and(|operation| host.is_working_on(operation)) {
            (seen, since) = (exposure, uptime());
        }
        let deadline = match exposure {
            Exposure::None => return Ok(()),
            Exposure::Confirming { until } => until,
            Exposure::Switching { confirm, .. }
            | Exposure::Booted { confirm }
            | Exposure::Reverting { confirm, .. } => since + confirm,
        };
        if uptime() < deadline + GRACE {
            sleep(POLL).await;
        } else if let Some(_lock) = StateLock::try_as(lock::WATCHDOG, dir)? {
            warn!("no agent has taken the change further in time, so the watchdog takes over");
            return rescue(dir, &host, &state).await;
        } else {
            kill_agent(dir);
            sleep(POLL / 10).await;
        }
    }
}

fn kill_agent(dir: &Path) {
    let agent = StateLock::holder(dir).filter(|(role, pid)| role == lock::AGENT && *pid > 1);
    if let Some(pid) = agent.and_then(|(_, pid)| Pid::from_raw(pid)) {
        warn!("the agent (process {}) hangs, and is killed", pid.as_raw_nonzero());
        let _ = kill_process(pid, Signal::KILL);
    }
}

async fn rescue(dir: &Path, host: &Host, state: &State) -> Result<(), Error> {
    let store = Store::open(dir)?;
    let trust = store.read(Record::Trust)?.ok_or_else(|| Error::NoState(dir.to_owned()))?;
    let (fleet, name) = (host.settings.fleet.clone(), host.settings.host.clone());
    // A host that cannot tell what it runs is taken to run what it was trying, and so goes back.
    let presumed = Observation {
        boot: host.boot.clone(),
        running: state.tried().cloned(),
        held: false,
        reboot_pending: None,
    };
    let observation = observation::or_else(host, presumed).await;
    let mut persistent = PersistentMachine::open(fleet, name, trust, store, observation)?;
    let mut inputs = VecDeque::from([Input::Wake]);
    while let Some(input) = inputs.pop_front() {
        let effects = persistent.step(input);
        match persistent.machine.state().exposure(&host.boot) {
            Exposure::None => break,
            Exposure::Confirming { .. } => inputs.push_back(Input::Unconfirmed),
            _ => {}
        }
        for effect in effects {
            if let Effect::Run(operation) = effect {
                let outcome = host.run(&operation).await;
                persistent.observation =
                    observation::after_operation(host, persistent.observation.clone()).await;
                inputs.push_back(Input::Finished(operation.id, outcome));
            }
        }
        if let Some(wake_at) = persistent.wake_at.filter(|_| inputs.is_empty()) {
            sleep(wake_at.saturating_sub(uptime())).await;
            inputs.push_back(Input::Wake);
        }
    }
    persistent.unsaved.map_or(Ok(()), Err)
}
