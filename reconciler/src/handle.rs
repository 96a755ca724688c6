//! The way in for everything that only reads: queries from the bus, and the HTTP console.

mod export;
mod inspect;

use std::sync::{
    Arc, Mutex, MutexGuard, OnceLock, RwLock, RwLockReadGuard,
    atomic::{AtomicBool, Ordering},
};

use nixfleet_bus::control::{ControlClient, Lease};
use nixfleet_planner::{State, View};
use nixfleet_proto::{
    Text,
    time::Timestamp,
    view::{Query, QueryError},
};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::{Notify, watch};

use crate::{
    Meters, answers::RecentAnswers, read_model::ReadModel, runs::LiveOutput, trouble::Troubles,
};

/// What the tick writes and handles read. Whoever takes both locks takes `state` first.
pub(crate) struct Shared {
    pub state: RwLock<State>,
    /// `None` from an error until it is made anew.
    pub read_model: Mutex<Option<ReadModel>>,
    /// The sequence of the last entry that was folded.
    pub folded: watch::Sender<u64>,
    pub listening: AtomicBool,
    pub fetch: Notify,
    /// Tells the tick that the read model is gone.
    pub damaged: Notify,
    /// Tells it that a host asks to enrol.
    pub knocked: Notify,
    pub meters: Meters,
    pub output: Mutex<LiveOutput>,
    /// Set once the log is folded.
    pub lease: OnceLock<Lease>,
    pub troubles: Mutex<Troubles>,
    pub answers: Mutex<RecentAnswers>,
    bus: ControlClient,
}

pub(crate) const POISONED: &str = "a panic while folding ends the process";

impl Shared {
    pub fn new(state: State, bus: ControlClient) -> Self {
        Self {
            state: RwLock::new(state),
            read_model: Mutex::new(None),
            folded: watch::Sender::new(0),
            listening: AtomicBool::new(false),
            fetch: Notify::new(),
            damaged: Notify::new(),
            knocked: Notify::new(),
            meters: Meters::new(),
            output: Mutex::default(),
            lease: OnceLock::new(),
            troubles: Mutex::default(),
            answers: Mutex::default(),
            bus,
        }
    }

    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().expect(POISONED)
    }

    pub fn read_model(&self) -> MutexGuard<'_, Option<ReadModel>> {
        self.read_model.lock().expect(POISONED)
    }

    /// Uses the read model, and gives it up at the first error.
    pub fn with_read_model<T>(
        &self,
        work: impl FnOnce(&mut ReadModel) -> rusqlite::Result<T>,
    ) -> Option<T> {
        let mut model = self.read_model();
        let result = work(model.as_mut()?).inspect_err(|error| {
            tracing::warn!("the read model failed, and will be made anew from the log: {error}");
            *model = None;
            self.note_read_model(Some(error));
            self.damaged.notify_one();
        });
        result.ok()
    }

    /// The same, once it has every event.
    pub fn with_events<T>(
        &self,
        work: impl FnOnce(&mut ReadModel) -> rusqlite::Result<T>,
    ) -> Option<T> {
        self.with_read_model(|model| model.is_complete.then(|| work(model)).transpose())?
    }

    fn answer(&self, query: &Query) -> Result<Box<RawValue>, QueryError> {
        let state = self.state();
        let view = View::new(&state, Timestamp::now());
        let rebuilding = || {
            QueryError::Failed("the list of events is being rebuilt from the log; try again".into())
        };
        match query {
            Query::Status => json(self.with_trouble(view.status())),
            Query::Why(host) => json(view.why(host)?),
            Query::Alerts => {
                json(self.trouble().into_iter().chain(view.alerts()).collect::<Vec<_>>())
            }
            Query::Rollouts => json(view.rollouts()),
            Query::Resolve(text) => json(view.resolve(text)?),
            Query::Rollout(text) => json(view.rollout(text)?),
            Query::Runs(query) => self.answer_runs(&state, query),
            Query::Hosts => json(view.hosts()),
            Query::Host(host) => json(view.host(host)?),
            Query::Events { rollout, host, after, limit } => {
                let (id, limit) = (view.resolve(rollout)?.id, Handle::MAX_EVENTS.min(*limit));
                let events = self.with_events(|m| m.events(&id, host.as_ref(), *after, limit));
                json(events.ok_or_else(rebuilding)?)
            }
            Query::Log(_) | Query::Bundle { .. } => unreachable!("the bus answers these"),
            Query::Answer(nonce) => json(self.answer_to(*nonce)),
        }
    }
}

pub(crate) fn json(answer: impl Serialize) -> Result<Box<RawValue>, QueryError> {
    serde_json::value::to_raw_value(&answer).map_err(|error| QueryError::Failed(Text::new(error)))
}

/// A cheap reference to a running reconciler. Nothing here can change the fleet.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Shared>);

impl Handle {
    /// The most events that one query returns.
    pub const MAX_EVENTS: u32 = 10_000;

    /// The JSON that the commands print. Only the queries of an export wait for the bus.
    pub async fn query(&self, query: Query) -> Result<Box<RawValue>, QueryError> {
        let shared = self.0.clone();
        match query {
            Query::Log(after) => return json(export::log(&shared.bus, after).await?),
            Query::Bundle { digest, offset } => {
                return json(export::bundle(&shared.bus, digest, offset).await?);
            }
            _ => {}
        }
        let answer = tokio::task::spawn_blocking(move || shared.answer(&query)).await;
        answer.unwrap_or_else(|error| Err(QueryError::Failed(Text::new(error))))
    }

    /// Holds the sequence of the log's last entry, and so changes whenever an answer may have.
    pub fn changes(&self) -> watch::Receiver<u64> {
        self.0.folded.subscribe()
    }

    /// Has the source read now. Calls that come during a read share the next one.
    pub fn fetch(&self) {
        self.0.fetch.notify_one();
    }

    /// Whether this is the reconciler that decides.
    pub fn leads(&self) -> bool {
        self.0.lease.get().is_some_and(|lease| lease.term().is_some())
    }

    /// Whether the log is folded, the bus is heard, and ticks get through.
    pub fn is_ready(&self) -> bool {
        self.0.listening.load(Ordering::Relaxed) && self.0.bus_trouble().is_none()
    }
}
