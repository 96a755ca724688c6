//! Operations that run exactly once, even if the agent crashes or restarts.
//!
//! Each has a folder. A worker holds its `lock`, marks it `started`, and leaves `output` and
//! `outcome.json`. If there is no outcome, whoever holds the lock may write one.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use nixfleet_agent_machine::{Operation, OperationId, OperationKind, Outcome};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Host, Settings, perform, shell::Shell, switch_lock};
use crate::{Error, backend::uptime, files, lock, reserve};

const ORDER: &str = "order.json";
const OUTCOME: &str = "outcome.json";
const STARTED: &str = "started";
const LOCK: &str = "lock";

/// How many operations' folders are kept, for the sake of their output.
const KEPT_OPERATIONS: usize = 8;
const RELAUNCH_AFTER: Duration = Duration::from_secs(10);

pub(super) struct OperationDir {
    path: PathBuf,
    state_dir: PathBuf,
}

impl OperationDir {
    pub fn new(state_dir: &Path, id: OperationId) -> Self {
        Self {
            path: state_dir.join("jobs").join(id.0.to_string()),
            state_dir: state_dir.to_owned(),
        }
    }

    pub fn has_worker(&self) -> bool {
        lock::is_locked(&self.path.join(LOCK))
    }

    fn outcome(&self) -> Option<Outcome> {
        files::read_json(&self.path.join(OUTCOME))
            .unwrap_or_else(|error| Some(Outcome::failed(error)))
    }

    fn has_started(&self) -> bool {
        self.path.join(STARTED).exists()
    }

    /// Performs the operation. The caller must hold the folder's lock.
    async fn perform(&self, settings: &Settings, operation: &Operation) -> Result<Outcome, Error> {
        let _only_change = loop {
            if uptime() > operation.start_by {
                return Ok(too_late());
            }
            match switch_lock::try_lock(&self.state_dir)? {
                Some(lock) => break lock,
                None => sleep(Duration::from_millis(20)).await,
            }
        };
        self.write(|| files::open_private(&self.path.join(STARTED)))?;
        let shell = Shell::new(settings, &self.path);
        Ok(match timeout(operation.limit, perform(&shell, operation)).await {
            Ok(Ok(outcome) | Err(outcome)) => outcome,
            Err(_) => {
                shell.failed(format!("it did not finish within {}s", operation.limit.as_secs()))
            }
        })
    }

    fn record(&self, outcome: &Outcome) -> Result<(), Error> {
        self.write(|| files::write_json(&self.path.join(OUTCOME), outcome))
    }

    fn write<T>(&self, write: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        reserve::spend_on(&self.state_dir, write)
    }
}

pub(super) fn too_late() -> Outcome {
    Outcome::Busy("the step could not begin in time".into())
}

/// The body of a worker process.
pub async fn work(state_dir: &Path, id: OperationId) -> Result<(), Error> {
    let dir = OperationDir::new(state_dir, id);
    let _lock = lock::lock(&dir.path.join(LOCK))?;
    if dir.has_started() || dir.outcome().is_some() {
        return Ok(());
    }
    let order = dir.path.join(ORDER);
    let (settings, operation): (Settings, Operation) =
        files::read_json(&order)?.ok_or_else(|| Error::file("read", &order)("it is missing"))?;
    dir.record(&dir.perform(&settings, &operation).await?)
}

/// Starts the operation unless it has already run, and waits for its outcome.
pub(super) async fn follow(host: &Host, operation: &Operation) -> Outcome {
    let dir = OperationDir::new(&host.settings.state_dir, operation.id);
    let (began, mut launched) = (uptime(), None);
    loop {
        match advance(host, operation, &dir, &mut launched).await {
            Ok(Some(outcome)) => return outcome,
            Ok(None) => {}
            // Report Busy, meaning that nothing changed, only if no worker can have started.
            Err(error) if launched.is_none() && !dir.has_started() && !dir.has_worker() => {
                return Outcome::Busy(error.to_string().into());
            }
            Err(error) if uptime() > operation.start_by + operation.limit => {
                return Outcome::failed(error);
            }
            Err(_) => {}
        }
        let pause = (uptime() - began) / 8;
        sleep(pause.clamp(Duration::from_millis(5), Duration::from_millis(250))).await;
    }
}

async fn advance(
    host: &Host,
    operation: &Operation,
    dir: &OperationDir,
    launched: &mut Option<Duration>,
) -> Result<Option<Outcome>, Error> {
    dir.write(|| files::create_private_dir(&dir.path))?;
    let Some(lock) = dir.write(|| lock::try_lock(&dir.path.join(LOCK)))? else {
        return Ok(dir.outcome());
    };
    if let Some(outcome) = dir.outcome() {
        return Ok(Some(outcome));
    }
    let outcome = match &host.launcher {
        _ if dir.has_started() => {
            let shell = Shell::new(&host.settings, &dir.path);
            // After the time limit, the recorded process ID may have been reused.
            if uptime() < operation.start_by + operation.limit {
                shell.kill_leftovers();
            }
            shell.failed("its process ended before it had a result")
        }
        // The folder was wiped while a worker ran, possibly for this same operation.
        _ if switch_lock::is_held(&dir.state_dir)
            && uptime() < operation.start_by + operation.limit =>
        {
            return Ok(None);
        }
        _ if uptime() > operation.start_by => too_late(),
        None if operation.restores => dir.perform(&host.settings, operation).await?,
        None => Outcome::Busy("the agent stopped before the step began".into()),
        Some(_) if launched.is_some_and(|at| uptime() < at + RELAUNCH_AFTER) => return Ok(None),
        Some(launcher) => {
            forget_old_operations(&host.settings.state_dir, operation.id);
            dir.write(|| files::write_json(&dir.path.join(ORDER), &(&host.settings, operation)))?;
            if operation.kind == OperationKind::Switch && launched.is_none() {
                match host.start_watchdog(launcher, operation.id).await {
                    // A host must be able to go back even on a full disk.
                    Err(error) if operation.restores => {
                        warn!("the revert has no watchdog: {error}")
                    }
                    started => started?,
                }
            }
            drop(lock);
            *launched = Some(uptime());
            launcher.launch("job", operation.id, &[&operation.id.0.to_string()]).await?;
            return Ok(None);
        }
    };
    // The record only serves an agent that crashes before it has saved this outcome.
    let _ = dir.record(&outcome);
    Ok(Some(outcome))
}

fn ids(state_dir: &Path) -> Vec<OperationId> {
    let names = files::names_in(&state_dir.join("jobs"));
    names.iter().filter_map(|name| name.parse().ok()).map(OperationId).collect()
}

/// Whether any operation in the state folder is running.
pub(super) fn has_worker(state_dir: &Path) -> bool {
    ids(state_dir).into_iter().any(|id| OperationDir::new(state_dir, id).has_worker())
}

fn forget_old_operations(state_dir: &Path, current: OperationId) {
    let mut ids = ids(state_dir);
    ids.sort();
    for id in ids.into_iter().rev().skip(KEPT_OPERATIONS).filter(|id| *id != current) {
        let _ = fs::remove_dir_all(OperationDir::new(state_dir, id).path);
    }
}
