//! Sends alerts and the outcomes of rollouts to webhooks.
//!
//! The log is the queue. For each destination a bookmark on the bus says how far it has been told,
//! and it moves only once the receiver has taken a message. So a restart or a new leader goes on
//! from there: nothing is lost, and at worst the last message is sent twice.

mod bookmark;
mod destination;
mod notice;
mod wording;

use std::time::Duration;

use nixfleet_planner::View;
use nixfleet_proto::{
    FleetName, Text,
    time::Timestamp,
    view::{AlertView, EventKind, QueryError},
};
use nixfleet_reconciler::{EventFilter, Handle};
use prometheus::{IntCounterVec, IntGaugeVec, Opts, core::Collector};
use tokio::time::{sleep, timeout};

pub use self::destination::{Destination, DestinationError, Link};
use self::{bookmark::Bookmark, notice::Notice, wording::Message};

/// How long to wait after a change, so that the events of a few ticks share one message.
const GATHER: Duration = Duration::from_secs(1);
/// How often to poll when idle. Becoming the leader changes no state, and so wakes nothing.
const IDLE_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// The most of a `Retry-After` that is honoured.
const LONGEST_ASKED_PAUSE: Duration = Duration::from_secs(3600);

/// Counts of sent and failing notifications, for `/metrics`.
#[derive(Clone)]
pub struct Deliveries {
    sent: IntCounterVec,
    failing: IntGaugeVec,
}

impl Default for Deliveries {
    fn default() -> Self {
        let sent = Opts::new("notifications_total", "Messages that a receiver took.");
        let failing = Opts::new("notifications_failing", "1 while messages cannot be delivered.");
        Self {
            sent: IntCounterVec::new(sent, &["destination"]).expect("the name is valid"),
            failing: IntGaugeVec::new(failing, &["destination"]).expect("the name is valid"),
        }
    }
}

impl Deliveries {
    pub(crate) fn collectors(&self) -> [Box<dyn Collector>; 2] {
        [Box::new(self.sent.clone()), Box::new(self.failing.clone())]
    }
}

/// Why a message did not go out.
struct DeliveryError {
    cause: Text,
    retry_after: Option<Duration>,
    too_large: bool,
}

impl DeliveryError {
    fn new(cause: impl std::fmt::Display) -> Self {
        Self { cause: Text::new(cause), retry_after: None, too_large: false }
    }
}

impl From<QueryError> for DeliveryError {
    fn from(error: QueryError) -> Self {
        Self::new(error)
    }
}

/// Sends notifications to one destination.
pub struct Notifier {
    pub reconciler: Handle,
    pub fleet: FleetName,
    pub destination: Destination,
    /// The shortest time between two messages.
    pub interval: Duration,
    pub dashboard: Option<Link>,
    pub deliveries: Deliveries,
}

/// What a notifier remembers of the messages that it has sent.
#[derive(Default)]
struct NotifierState {
    bookmark: Option<Bookmark>,
    /// The local alerts (those that the log does not hold) that were sent, until their end is sent.
    local: Vec<AlertView>,
    local_sent_at: Option<Timestamp>,
}

/// The pause before the next step, or `None` if nothing is left to send.
type Step = Result<Option<Duration>, DeliveryError>;

impl Notifier {
    /// Runs until it is dropped.
    pub async fn run(self) {
        let name = self.destination.name();
        let failing = self.deliveries.failing.with_label_values(&[name]);
        self.deliveries.sent.with_label_values(&[name]);
        let (mut changes, mut memory) = (self.reconciler.changes(), NotifierState::default());
        let (mut batch, mut backoff) = (self.destination.batch(), Duration::ZERO);
        loop {
            changes.mark_unchanged();
            let mut step = self.send_local_alert(&mut memory).await;
            let leads = self.reconciler.leads() && crate::is_ready(&self.reconciler);
            if leads && step.is_ok() {
                step = self.send_events(&mut memory.bookmark, batch).await;
            }
            failing.set(step.is_err().into());
            match step {
                Ok(Some(pause)) => {
                    backoff = Duration::ZERO;
                    sleep(pause.min(IDLE_PAUSE)).await;
                }
                Ok(None) => {
                    (batch, backoff) = (self.destination.batch(), Duration::ZERO);
                    let _ = timeout(IDLE_PAUSE, changes.changed()).await;
                    sleep(GATHER).await;
                }
                Err(DeliveryError { cause, retry_after, too_large }) => {
                    batch = if too_large { batch.div_ceil(4) } else { batch };
                    backoff = (backoff * 2).clamp(GATHER, LONGEST_PAUSE);
                    let pause = retry_after.unwrap_or_default().clamp(backoff, LONGEST_ASKED_PAUSE);
                    tracing::warn!("cannot notify {name}: {cause}; trying again in {pause:?}");
                    sleep(pause).await;
                }
            }
        }
    }

    /// Sends local alerts. Every reconciler does so, as there is no leader while the bus is down.
    async fn send_local_alert(&self, memory: &mut NotifierState) -> Step {
        let standing = self.reconciler.local_alerts();
        let lacks =
            |all: &[AlertView], alert: &AlertView| all.iter().all(|it| it.kind != alert.kind);
        let raised = standing.iter().filter(|it| lacks(&memory.local, it)).map(Notice::of_alert);
        let cleared = memory.local.iter().filter(|it| lacks(&standing, it)).map(Notice::of_cleared);
        let notices: Vec<_> = raised.chain(cleared).collect();
        if notices.is_empty() {
            return Ok(None);
        }
        if let Some(left) = self.left_of_interval(memory.local_sent_at) {
            return Ok(Some(left));
        }
        self.send(&notices).await?;
        (memory.local, memory.local_sent_at) = (standing, Some(Timestamp::now()));
        Ok(None)
    }

    /// Sends at most one message, about at most `batch` events.
    async fn send_events(&self, known: &mut Option<Bookmark>, batch: u32) -> Step {
        let end = bookmark::End::of(&self.reconciler).await?;
        if let Some(known) = known.as_ref().filter(|known| known.is_settled(end))
            && self.reconciler.events(news(known.after, 1)).await?.is_empty()
        {
            return Ok(None);
        }
        let name = self.destination.name();
        let Some(mark) = Bookmark::load(&self.reconciler, name, known.clone(), end).await? else {
            return Ok(Some(IDLE_PAUSE));
        };
        *known = Some(mark.clone());
        if let Some(left) = self.left_of_interval(mark.sent_at) {
            return Ok(Some(left));
        }

        let events = self.reconciler.events(news(mark.after, batch)).await?;
        let standing =
            self.reconciler.read(|state| Ok(View::new(state, Timestamp::now()).alerts()));
        let owed = mark.owes_standing.then_some(batch);
        let notices = Notice::collect(&events, &standing.await?, owed);
        let mut next = Bookmark { owes_standing: false, ..mark };
        next.after = events.last().map_or(next.after, |event| event.seq);
        if !notices.is_empty() {
            self.send(&notices).await?;
            next.sent_at = Some(Timestamp::now());
        }
        // If this write fails, the bookmark of the next message covers these events too.
        if let Err(DeliveryError { cause, .. }) =
            known.insert(next).store(&self.reconciler, name).await
        {
            tracing::warn!("a restart would repeat the last notification: {cause}");
        }
        Ok(Some(Duration::ZERO))
    }

    async fn send(&self, notices: &[Notice]) -> Result<(), DeliveryError> {
        let message = Message { fleet: &self.fleet, notices, link: self.dashboard.as_ref() };
        self.destination.send(&message).await?;
        self.deliveries.sent.with_label_values(&[self.destination.name()]).inc();
        Ok(())
    }

    /// The time until the next message may go. A future `sent_at`, from clock skew, delays nothing.
    fn left_of_interval(&self, sent_at: Option<Timestamp>) -> Option<Duration> {
        self.interval.checked_sub(Timestamp::now().duration_since(sent_at?).try_into().ok()?)
    }
}

fn news(after: u64, limit: u32) -> EventFilter {
    let kinds = vec![EventKind::Alert, EventKind::Rollout];
    EventFilter { kinds, after, limit, ..EventFilter::default() }
}
