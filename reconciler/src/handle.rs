//! The way in for everything that only reads: queries from the bus, and the HTTP console.

mod export;
mod inspect;

use std::sync::{Arc, Mutex, OnceLock};

use nixfleet_bus::control::ControlClient;
use nixfleet_planner::{State, View};
use nixfleet_proto::{
    Text,
    time::Timestamp,
    view::{AlertView, Query, QueryError, Status},
};
use nixfleet_reconciler_machine::BusOutage;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::{Notify, watch};

use crate::{Metrics, event_index::EventIndex, lease::Lease, runs::LiveOutput};

/// What the driver publishes, and handles read.
pub(crate) struct Shared {
    /// A reader takes a copy of the pointers, and holds no lock while it works.
    folded: watch::Sender<(Arc<State>, Arc<EventIndex>)>,
    /// The sequence of the last entry that was folded.
    sequence: watch::Sender<u64>,
    pub health: watch::Sender<Health>,
    pub fetch: Notify,
    pub metrics: Metrics,
    pub output: Mutex<LiveOutput>,
    /// Set once the log is folded.
    pub lease: OnceLock<Lease>,
    bus: ControlClient,
}

#[derive(Clone, Default)]
pub(crate) struct Health {
    pub is_listening: bool,
    pub outage: Option<BusOutage>,
}

impl Shared {
    pub fn new(state: Arc<State>, index: Arc<EventIndex>, bus: ControlClient) -> Self {
        Self {
            folded: watch::Sender::new((state, index)),
            sequence: watch::Sender::default(),
            health: watch::Sender::default(),
            fetch: Notify::new(),
            metrics: Metrics::new(),
            output: Mutex::default(),
            lease: OnceLock::new(),
            bus,
        }
    }

    pub fn publish(&self, state: &Arc<State>, index: &Arc<EventIndex>) {
        self.folded.send_replace((state.clone(), index.clone()));
        self.sequence.send_replace(state.sequence());
    }

    pub fn state(&self) -> Arc<State> {
        self.folded.borrow().0.clone()
    }

    fn index(&self) -> Arc<EventIndex> {
        self.folded.borrow().1.clone()
    }

    pub fn health(&self) -> Health {
        self.health.borrow().clone()
    }

    fn bus_alert(&self) -> Option<AlertView> {
        self.health().outage?.alert(Timestamp::now())
    }

    fn local_alert(&self) -> Option<AlertView> {
        self.bus_alert().or_else(|| self.index().alert())
    }

    fn with_local_alert(&self, mut status: Status) -> Status {
        if let Some(alert) = self.local_alert() {
            status.attention.insert(0, alert);
            status.alerts += 1;
        }
        status
    }

    fn answer(&self, query: &Query) -> Result<Box<RawValue>, QueryError> {
        let state = self.state();
        let view = View::new(&state, Timestamp::now());
        match query {
            Query::Status => json(self.with_local_alert(view.status())),
            Query::Why(host) => json(view.why(host)?),
            Query::Alerts => {
                json(self.local_alert().into_iter().chain(view.alerts()).collect::<Vec<_>>())
            }
            Query::Rollouts => json(view.rollouts()),
            Query::Resolve(text) => json(view.resolve(text)?),
            Query::Rollout(text) => json(view.rollout(text)?),
            Query::Runs(query) => self.answer_runs(&state, query),
            Query::Hosts => json(view.hosts()),
            Query::Host(host) => json(view.host(host)?),
            Query::Events { rollout, host, after, limit } => {
                let (id, limit) = (view.resolve(rollout)?.id, Handle::MAX_EVENTS.min(*limit));
                json(
                    self.index()
                        .query(|tables| tables.events(&id, host.as_ref(), *after, limit))?,
                )
            }
            Query::Log(_) | Query::Bundle { .. } => unreachable!("the bus answers these"),
            Query::Answer(nonce) => json(self.index().answer(*nonce)),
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
        self.0.sequence.subscribe()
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
        self.0.health().is_listening && self.0.bus_alert().is_none()
    }

    /// An alert that the log cannot hold: a disk is full, or the bus has been of no use for a while.
    pub fn local_alert(&self) -> Option<AlertView> {
        self.0.local_alert()
    }
}
