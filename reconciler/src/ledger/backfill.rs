//! Fills the read model with the log's past, beside the tick, so that a start does not wait for it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use nixfleet_bus::{BusError, backoff, control::ControlClient};
use nixfleet_planner::{answers, events};
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::sleep,
};

use super::{Ledger, parse};
use crate::{Error, handle::Shared, read_model::ReadModel};

/// A full disk makes each rebuild fail, and each reads all that is kept of the log.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The tick waits for the read model while this many are added.
const EVENTS_AT_ONCE: usize = 1000;

impl Ledger {
    /// Replaces the read model by an empty one.
    pub(super) fn reset_read_model(&mut self, is_complete: bool) {
        self.backfill = None;
        let mut model = self.shared.read_model();
        *model = None;
        match ReadModel::create(&self.read_model_path) {
            Ok(empty) => model.insert(empty).is_complete = is_complete,
            Err(error) => {
                self.shared.note_read_model(Some(&error));
                tracing::error!(
                    "cannot write {}: {error}; rollouts go on, but events cannot be listed",
                    self.read_model_path.display()
                );
            }
        }
    }

    /// How long until the read model is made anew, if it has failed.
    pub fn next_repair(&self) -> Option<Duration> {
        let pause = self.rebuilt.map(|(at, pause)| pause.saturating_sub(at.elapsed()));
        self.shared.read_model().is_none().then(|| pause.unwrap_or_default())
    }

    /// Makes the read model anew if it has failed, and starts to fill it if it lacks the past.
    pub fn repair_read_model(&mut self) {
        if self.next_repair() == Some(Duration::ZERO) {
            let recent = self.rebuilt.filter(|(at, _)| at.elapsed() < LONGEST_PAUSE * 10);
            let pause = recent.map_or(SHORTEST_PAUSE, |(_, last)| LONGEST_PAUSE.min(last * 2));
            self.rebuilt = Some((Instant::now(), pause));
            self.reset_read_model(false);
        }
        let lacks = self.shared.read_model().as_ref().is_some_and(|model| !model.is_complete);
        if lacks && self.backfill.is_none() {
            let last = self.shared.state().sequence();
            self.backfill =
                Some(JoinSet::from_iter([run(self.bus.clone(), self.shared.clone(), last)]));
        }
    }
}

async fn run(bus: ControlClient, shared: Arc<Shared>, last: u64) {
    for failures in 0.. {
        match fill(&bus, &shared, last).await {
            Ok(()) => break,
            Err(error)
                if error.is_transient() && !matches!(error, Error::Bus(BusError::LogTrimmed)) => {}
            Err(Error::Bus(BusError::LogTrimmed)) if failures < 3 => {}
            Err(error) => {
                tracing::error!("some old events cannot be listed: {error}");
                break;
            }
        }
        sleep(backoff(failures)).await;
    }
    if let Some(model) = shared.read_model().as_mut() {
        model.is_complete = true;
        shared.note_read_model(None);
    }
}

async fn fill(bus: &ControlClient, shared: &Arc<Shared>, last: u64) -> Result<(), Error> {
    let (base, mut log) = bus.history().await?;
    let (mut sequence, mut told) = base.map_or((0, 0), |base| (base.sequence, base.events));
    while sequence < last {
        let mut entries = log.read().await?;
        if entries.is_empty() {
            return Err(BusError::LogReplaced.into());
        }
        entries.truncate((last - sequence) as usize);
        let shared = shared.clone();
        // Once this task is dropped, the read model may be that of another log.
        let wanted = Arc::new(());
        let is_wanted = Arc::downgrade(&wanted);
        let add = move || {
            for bytes in entries {
                sequence += 1;
                let entry = parse(&bytes, sequence)?;
                let (events, mut answers) = (events(&entry, told + 1), answers(&entry));
                told += events.len() as u64;
                for some in events.rchunks(EVENTS_AT_ONCE) {
                    let answers = std::mem::take(&mut answers);
                    shared.with_read_model(|model| match is_wanted.upgrade() {
                        Some(_) => model.add(some, &answers),
                        None => Ok(()),
                    });
                }
            }
            Ok::<_, Error>((sequence, told))
        };
        (sequence, told) = spawn_blocking(add).await.expect("it does not panic")?;
    }
    Ok(())
}
