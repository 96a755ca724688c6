//! The one alert that the log cannot hold: that the log cannot be written.

use nixfleet_bus::BusError;
use nixfleet_proto::{
    Text,
    time::{Timestamp, seconds_between},
    view::{AlertView, Status},
};

use crate::{
    Error, Handle, Reconciler,
    handle::{POISONED, Shared},
};

/// Longer than the election of a stream's leader.
const PATIENCE_SECONDS: i64 = 15;

/// Why no tick has got through, and since when.
pub(crate) struct Trouble {
    since: Timestamp,
    cause: Text,
    is_full: bool,
}

impl Reconciler {
    pub(crate) fn note_trouble(&mut self, error: &Error) {
        let mut trouble = self.ledger.shared.trouble.lock().expect(POISONED);
        let is_full = matches!(error, Error::Bus(BusError::Full(_)));
        // A server turns JetStream off when its disk is full, and then only says that it is off.
        if is_full || !trouble.as_ref().is_some_and(|known| known.is_full) {
            let since = trouble.as_ref().map_or_else(Timestamp::now, |known| known.since);
            *trouble = Some(Trouble { since, cause: Text::new(error), is_full });
        }
    }

    /// Hosts could not report either, so their deadlines must wait as after any outage.
    pub(crate) fn excuse_hosts(&mut self) {
        let since = self.ledger.shared.trouble.lock().expect(POISONED).as_ref().map(|it| it.since);
        if let (Some(since), Some(heard_until)) = (since, self.heard_until) {
            self.listener.disconnected(since);
            self.listener.connected(heard_until);
        }
    }

    pub(crate) fn end_trouble(&mut self) {
        *self.ledger.shared.trouble.lock().expect(POISONED) = None;
    }
}

impl Handle {
    /// Stands while the bus's disk is full, or the bus has been of no use for a while.
    pub fn trouble(&self) -> Option<AlertView> {
        self.0.trouble()
    }
}

impl Shared {
    pub fn trouble(&self) -> Option<AlertView> {
        let trouble = self.trouble.lock().expect(POISONED);
        let lasts = |it: &&Trouble| seconds_between(it.since, Timestamp::now()) >= PATIENCE_SECONDS;
        let Trouble { since, cause, is_full } =
            trouble.as_ref().filter(|it| it.is_full || lasts(it))?;
        Some(AlertView {
            kind: if *is_full { "disk-full" } else { "bus-unavailable" }.into(),
            since: *since,
            rollout: None,
            host: None,
            message: format!("Nothing is decided, and hosts stay as they are: {cause}.").into(),
            command: None,
        })
    }

    pub fn with_trouble(&self, mut status: Status) -> Status {
        if let Some(alert) = self.trouble() {
            status.attention.insert(0, alert);
            status.alerts += 1;
        }
        status
    }
}
