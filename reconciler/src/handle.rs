//! The way in for everything that only reads: queries from the bus, and the HTTP console.

mod export;
mod inspect;
mod logins;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, OnceLock},
};

use nixfleet_bus::control::ControlClient;
use nixfleet_planner::{State, View};
use nixfleet_proto::{
    Text,
    time::{Timestamp, after},
    view::{AlertView, Query, QueryError, Status},
};
use nixfleet_reconciler_machine::Health;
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
    /// The local alerts of the console, by kind.
    raised: watch::Sender<BTreeMap<&'static str, AlertView>>,
    /// The newest first.
    login_changes: watch::Sender<VecDeque<logins::LoginChange>>,
    /// Whether this process runs the bus, and whether it gives the bus its accounts.
    has_server: bool,
    sets_logins: bool,
    bus: ControlClient,
}

impl Shared {
    pub fn new(
        state: Arc<State>,
        index: Arc<EventIndex>,
        bus: ControlClient,
        has_server: bool,
        has_accounts_file: bool,
    ) -> Self {
        Self {
            raised: watch::Sender::default(),
            login_changes: watch::Sender::default(),
            has_server,
            sets_logins: has_server || has_accounts_file,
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

    /// The wall clock, without a step that the hosts have overruled.
    pub fn now(&self) -> Timestamp {
        let ahead = self.health.borrow().wrong_clock.map_or(0, |it| it.ahead_seconds);
        after(Timestamp::now(), -ahead)
    }

    fn bus_alert(&self) -> Option<AlertView> {
        self.health().outage?.alert(self.now())
    }

    fn outage_alert(&self) -> Option<AlertView> {
        self.bus_alert().or_else(|| self.index().disk_alert())
    }

    fn local_alerts(&self) -> Vec<AlertView> {
        let alerts = self.outage_alert().into_iter().chain(self.health().warnings(self.now()));
        alerts
            .chain(self.index().damage_alert())
            .chain(self.raised.borrow().values().cloned())
            .collect()
    }

    fn complete(&self, mut status: Status) -> Status {
        let local = self.local_alerts();
        status.alerts += local.len();
        status.attention.splice(..0, local);
        Status {
            bus_file_limit: nixfleet_bus::server::file_limit().filter(|_| self.has_server),
            ..status
        }
    }

    fn answer(&self, query: &Query) -> Result<Box<RawValue>, QueryError> {
        let state = self.state();
        let view = View::new(&state, self.now());
        match query {
            Query::Status => json(self.complete(view.status())),
            Query::Why(host) => json(view.why(host)?),
            Query::Alerts => {
                json(self.local_alerts().into_iter().chain(view.alerts()).collect::<Vec<_>>())
            }
            Query::Rollouts => json(view.rollouts()),
            Query::Resolve(text) => json(view.resolve(text)?),
            Query::Rollout(text) => json(view.rollout(text)?),
            Query::Runs(query) => self.answer_runs(&state, query),
            Query::Hosts => json(view.hosts()),
            Query::Host(host) => json(view.host(host)?),
            Query::Events { rollout, host, after, limit } => {
                let (resolved, limit) = (view.resolve(rollout)?, Handle::MAX_EVENTS.min(*limit));
                if let Some(known) = &resolved.rollout {
                    self.index().check_whole(known.opened_at, known.ended_at)?;
                }
                let id = resolved.id;
                json(
                    self.index()
                        .query(|tables| tables.events(&id, host.as_ref(), *after, limit))?,
                )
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

    /// Stands while a disk is full, or the bus has been of no use for a while.
    pub fn outage_alert(&self) -> Option<AlertView> {
        self.0.outage_alert()
    }

    /// The alerts that are not in the log: that it cannot be written, and what ails this process.
    pub fn local_alerts(&self) -> Vec<AlertView> {
        self.0.local_alerts()
    }

    /// Raises a local alert since that time and with that message, or clears it.
    pub fn set_local_alert(&self, kind: &'static str, problem: Option<(Timestamp, String)>) {
        self.0.raised.send_modify(|raised| match problem {
            Some((since, message)) => {
                drop(raised.insert(kind, AlertView::local(kind, since, message)))
            }
            None => drop(raised.remove(kind)),
        });
    }

    /// The time that decisions go by.
    pub fn now(&self) -> Timestamp {
        self.0.now()
    }
}
