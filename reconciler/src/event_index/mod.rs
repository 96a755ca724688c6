//! The index of events and of the answers to commands.
//!
//! It is a cache. Each start makes it anew from the log, and so does any error. The fold only
//! queues what is new, so it never waits for SQLite or for a slow search.

mod search;
mod table;

use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use nixfleet_bus::{
    BusError, backoff,
    control::{Checkpoint, ControlClient, Log},
};
use nixfleet_planner::{answers, events};
use nixfleet_proto::{
    Digest,
    command::Answer,
    time::Timestamp,
    view::{AlertView, Event, QueryError},
};
use tokio::{
    sync::Notify,
    task::spawn_blocking,
    time::{Instant, sleep, sleep_until},
};

pub use self::search::EventFilter;
use self::table::Tables;
use crate::{Error, log::parse};

/// A full disk makes each rebuild fail, and each reads all that is kept of the log.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A reader waits for the tables while this many old events are added.
const EVENTS_AT_ONCE: usize = 1000;
/// Several ticks' worth, at the most commands that a tick takes.
const RECENT_ANSWERS: usize = 1024;

type Answers = Vec<(Digest, Answer)>;

#[derive(Default)]
pub(crate) struct EventIndex {
    /// `None` from an error until they are made anew. Take this lock before the other.
    tables: Mutex<Option<Tables>>,
    /// Never held for long.
    memory: Mutex<Memory>,
    changed: Notify,
}

#[derive(Default)]
struct Memory {
    queued: Vec<(Vec<Event>, Answers)>,
    /// The sequence of the last entry that was pushed.
    last: u64,
    /// Whether the tables have the events of all that is kept of the log.
    is_complete: bool,
    /// Oldest first. With these an operator can still stop a rollout while this disk is full.
    recent_answers: VecDeque<(Digest, Answer)>,
    full_since: Option<Timestamp>,
    /// The stretches of the log that cannot be read.
    gaps: Vec<Gap>,
}

struct Gap {
    found_at: Timestamp,
    from: Timestamp,
    until: Timestamp,
    cause: String,
}

impl Gap {
    fn describe(&self) -> String {
        format!(
            "the log is damaged between {:.0} and {:.0} ({})",
            self.from, self.until, self.cause
        )
    }
}

/// How far the log's past has been added.
#[derive(Clone, Copy)]
struct Progress {
    sequence: u64,
    events: u64,
    at: Timestamp,
}

impl From<&Checkpoint> for Progress {
    fn from(it: &Checkpoint) -> Self {
        Self { sequence: it.sequence, events: it.events, at: it.at }
    }
}

impl EventIndex {
    /// Replaces whatever is at `path`. It lacks the entries up to `last` until it is maintained.
    pub fn create(path: &Path, last: u64) -> Self {
        let index = Self::default();
        index.recreate(path);
        let is_usable = index.flush();
        let mut memory = index.memory();
        (memory.last, memory.is_complete) = (last, is_usable && last == 0);
        drop(memory);
        index
    }

    pub fn is_complete(&self) -> bool {
        self.memory().is_complete
    }

    pub fn push(&self, sequence: u64, events: Vec<Event>, answers: Answers) {
        let mut memory = self.memory();
        memory.recent_answers.extend(answers.iter().cloned());
        let surplus = memory.recent_answers.len().saturating_sub(RECENT_ANSWERS);
        memory.recent_answers.drain(..surplus);
        memory.queued.push((events, answers));
        memory.last = sequence;
        self.changed.notify_one();
    }

    /// Writes what is queued, and says whether the tables still work.
    pub fn flush(&self) -> bool {
        self.with_tables(|_| Ok(())).is_some()
    }

    pub fn query<T>(
        &self,
        query: impl FnOnce(&mut Tables) -> rusqlite::Result<T>,
    ) -> Result<T, QueryError> {
        let found =
            self.with_tables(|tables| self.is_complete().then(|| query(tables)).transpose());
        found.flatten().ok_or_else(|| {
            QueryError::Busy("the list of events is being rebuilt from the log; try again".into())
        })
    }

    pub fn answer(&self, nonce: Digest) -> Option<Answer> {
        let recent =
            self.memory().recent_answers.iter().find(|(other, _)| *other == nonce).cloned();
        recent
            .map(|(_, answer)| answer)
            .or_else(|| self.with_tables(|tables| tables.answer(nonce))?)
    }

    /// Drops the events up to this one, which has this time.
    pub fn forget(&self, last: u64, until: Timestamp) {
        self.memory().gaps.retain(|gap| gap.until > until);
        self.with_tables(|tables| tables.forget(last));
    }

    /// Fails if some events between these times cannot be listed.
    pub fn check_whole(&self, from: Timestamp, until: Option<Timestamp>) -> Result<(), QueryError> {
        let memory = self.memory();
        let gap = memory
            .gaps
            .iter()
            .find(|gap| from <= gap.until && until.is_none_or(|it| gap.from <= it));
        gap.map_or(Ok(()), |gap| {
            Err(QueryError::Failed(
                format!("its events are incomplete, as {}", gap.describe()).into(),
            ))
        })
    }

    pub fn damage_alert(&self) -> Option<AlertView> {
        let memory = self.memory();
        let gap = memory.gaps.first()?;
        let message = format!(
            "Some old events are missing, as {}. Rollouts go on from a later snapshot. Audit exports and \
         backups fail until retention has dropped that part, so keep your last good ones.",
            gap.describe()
        );
        Some(AlertView::local("history-damaged", gap.found_at, message))
    }

    pub fn disk_alert(&self) -> Option<AlertView> {
        let message = "Rollouts go on, but events cannot be listed: the disk of the reconciler's `--dir` is full.";
        Some(AlertView::local("disk-full", self.memory().full_since?, message))
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes what is queued first, and gives the tables up at the first error.
    fn with_tables<T>(&self, work: impl FnOnce(&mut Tables) -> rusqlite::Result<T>) -> Option<T> {
        let mut slot = self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        let queued = std::mem::take(&mut self.memory().queued);
        let tables = slot.as_mut()?;
        let added = queued.iter().try_for_each(|(events, answers)| tables.add(events, answers));
        let result = added.and_then(|()| work(tables)).inspect_err(|error| {
            tracing::warn!("the event index failed, and will be made anew from the log: {error}");
            *slot = None;
            self.note_failure(error);
        });
        result.ok()
    }

    fn note_failure(&self, error: &rusqlite::Error) {
        let mut memory = self.memory();
        memory.is_complete = false;
        if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull) {
            memory.full_since.get_or_insert_with(Timestamp::now);
        }
        self.changed.notify_one();
    }

    fn recreate(&self, path: &Path) {
        let created = Tables::create(path).inspect_err(|error| {
            self.note_failure(error);
            let path = path.display();
            tracing::error!(
                "cannot write {path}: {error}; rollouts go on, but events cannot be listed"
            );
        });
        *self.tables.lock().unwrap_or_else(PoisonError::into_inner) = created.ok();
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let index = self.clone();
        spawn_blocking(move || work(&index)).await.expect("it does not panic")
    }

    /// Adds the log's past, writes what is queued, and makes the tables anew after each error.
    pub async fn maintain(self: Arc<Self>, path: PathBuf, bus: ControlClient) {
        let mut pause = Duration::ZERO;
        loop {
            let began = Instant::now();
            if !self.is_complete() {
                self.backfill(&bus).await;
            }
            while self.blocking(Self::flush).await {
                self.changed.notified().await;
            }
            sleep_until(began + pause).await;
            let is_recent = began.elapsed() < LONGEST_PAUSE * 10;
            pause = if is_recent { pause * 2 } else { Duration::ZERO }
                .clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            let path = path.clone();
            self.blocking(move |index| index.recreate(&path)).await;
        }
    }

    async fn backfill(self: &Arc<Self>, bus: &ControlClient) {
        let last = self.memory().last;
        for failures in 0.. {
            match self.add_history(bus, last).await {
                Ok(()) => break,
                Err(_) => sleep(backoff(failures)).await,
            }
        }
        let complete = |index: &Self| {
            index.with_tables(|_| {
                let mut memory = index.memory();
                (memory.is_complete, memory.full_since) = (true, None);
                Ok(())
            })
        };
        self.blocking(complete).await;
    }

    /// Goes on at the next checkpoint after any damage. An error may pass.
    async fn add_history(self: &Arc<Self>, bus: &ControlClient, last: u64) -> Result<(), Error> {
        let (mut reached, mut gaps) =
            (Progress { sequence: 0, events: 0, at: Timestamp::UNIX_EPOCH }, Vec::new());
        let mut next = match bus.history().await {
            Ok((base, log)) => Ok((base.as_ref().map_or(reached, Progress::from), log)),
            Err(BusError::LogTrimmed) => Err("its start is missing".to_owned()),
            Err(error) => return Err(error.into()),
        };
        loop {
            let cause = match next {
                Ok((start, log)) => {
                    reached = start;
                    match self.add_stretch(log, &mut reached, last).await {
                        Ok(()) => break,
                        Err(error) if error.is_transient() => return Err(error),
                        Err(error) => error.to_string(),
                    }
                }
                Err(cause) => cause,
            };
            let mut later = None;
            for checkpoint in
                bus.checkpoints().await?.sound.iter().filter(|it| it.sequence > reached.sequence)
            {
                if later.is_none() {
                    later = bus
                        .log_after(checkpoint.place)
                        .await?
                        .map(|log| (Progress::from(checkpoint), log));
                }
            }
            let found_at = Timestamp::now();
            let gap = Gap {
                found_at,
                from: reached.at,
                until: later.as_ref().map_or(found_at, |it| it.0.at),
                cause,
            };
            tracing::error!("some old events cannot be listed, as {}", gap.describe());
            gaps.push(gap);
            let Some(later) = later else { break };
            next = Ok(later);
        }
        self.memory().gaps = gaps;
        Ok(())
    }

    async fn add_stretch(
        self: &Arc<Self>,
        mut log: Log,
        reached: &mut Progress,
        last: u64,
    ) -> Result<(), Error> {
        while reached.sequence < last && self.blocking(Self::flush).await {
            let mut entries = log.read().await?;
            if entries.is_empty() {
                return Err(BusError::LogReplaced.into());
            }
            entries.truncate((last - reached.sequence) as usize);
            let mut at = *reached;
            let add = move |index: &Self| {
                for bytes in entries {
                    let entry = parse(&bytes, at.sequence + 1)?;
                    let (events, mut answers) = (events(&entry, at.events + 1), answers(&entry));
                    at = Progress {
                        sequence: at.sequence + 1,
                        events: at.events + events.len() as u64,
                        at: entry.at,
                    };
                    for some in events.rchunks(EVENTS_AT_ONCE) {
                        index.with_tables(|tables| tables.add(some, &std::mem::take(&mut answers)));
                    }
                }
                Ok::<_, Error>(at)
            };
            *reached = self.blocking(add).await?;
        }
        Ok(())
    }
}
