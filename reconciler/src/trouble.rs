//! The alerts that the log cannot hold: that it cannot be written, and what ails one reconciler.

use std::time::{Duration, Instant};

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
const PROBE_PAUSE: Duration = Duration::from_secs(5);
const SWEEP_PAUSE: Duration = Duration::from_secs(60);
const SILENCE: &str = "if a server's disk has been full, make room and restart that server";

#[derive(Default)]
pub(crate) struct Troubles {
    bus: Option<BusTrouble>,
    /// Since when the read model has lacked room.
    own_disk: Option<Timestamp>,
}

/// Why no tick has got through, and since when.
struct BusTrouble {
    since: Timestamp,
    cause: Text,
    is_full: bool,
}

impl Reconciler {
    /// Nothing may be decided from the silence of hosts whose reports cannot be stored.
    pub(crate) async fn probe_streams(&mut self) -> Result<(), Error> {
        let is_full =
            self.ledger.shared.troubles.lock().expect(POISONED).bus.as_ref().map(|it| it.is_full);
        if is_full == Some(true) && self.role.swept.is_none_or(|at| at.elapsed() >= SWEEP_PAUSE) {
            self.role.swept = Some(Instant::now());
            self.ledger.make_room().await?;
        }
        if is_full.is_some() || self.role.probed.is_none_or(|at| at.elapsed() >= PROBE_PAUSE) {
            self.bus.probe().await?;
            self.role.probed = Some(Instant::now());
        }
        Ok(())
    }

    pub(crate) fn note_trouble(&mut self, error: &Error) {
        let trouble = &mut self.ledger.shared.troubles.lock().expect(POISONED).bus;
        let (is_full, cause) = match error {
            _ if self.server.as_ref().is_some_and(|server| server.is_full()) => {
                (true, "the disk of `--dir` is full; free some of it".into())
            }
            Error::Bus(BusError::TimedOut { .. }) => (false, format!("{error} ({SILENCE})").into()),
            _ => (matches!(error, Error::Bus(BusError::Full(_))), Text::new(error)),
        };
        // A server may turn JetStream off when its disk is full, and then only says that it is off.
        if is_full || !trouble.as_ref().is_some_and(|known| known.is_full) {
            let since = trouble.as_ref().map_or_else(Timestamp::now, |known| known.since);
            *trouble = Some(BusTrouble { since, cause, is_full });
        }
    }

    /// Hosts could not report either, so their deadlines must wait as after any outage.
    pub(crate) fn excuse_hosts(&mut self) {
        let troubles = self.ledger.shared.troubles.lock().expect(POISONED);
        if let (Some(trouble), Some(heard_until)) = (&troubles.bus, self.heard_until) {
            self.listener.disconnected(trouble.since);
            self.listener.connected(heard_until);
        }
    }

    pub(crate) fn end_trouble(&mut self) {
        self.ledger.shared.troubles.lock().expect(POISONED).bus = None;
    }
}

impl Handle {
    /// Stands while a disk is full, or the bus has been of no use for a while.
    pub fn trouble(&self) -> Option<AlertView> {
        self.0.trouble()
    }
}

fn alert(kind: &str, since: Timestamp, message: Text) -> AlertView {
    AlertView { kind: kind.into(), since, rollout: None, host: None, message, command: None }
}

impl Shared {
    pub fn trouble(&self) -> Option<AlertView> {
        self.bus_trouble().or_else(|| {
            let since = self.troubles.lock().expect(POISONED).own_disk?;
            let message = "Rollouts go on, but events cannot be listed: the disk of the \
                           reconciler's `--dir` is full.";
            Some(alert("disk-full", since, message.into()))
        })
    }

    pub fn bus_trouble(&self) -> Option<AlertView> {
        let troubles = self.troubles.lock().expect(POISONED);
        let lasts = |since| seconds_between(since, Timestamp::now()) >= PATIENCE_SECONDS;
        let BusTrouble { since, cause, is_full } =
            troubles.bus.as_ref().filter(|it| it.is_full || lasts(it.since))?;
        let message = format!("Nothing is decided, and hosts stay as they are: {cause}.");
        Some(alert(if *is_full { "disk-full" } else { "bus-unavailable" }, *since, message.into()))
    }

    /// `None` says that the read model is whole again.
    pub fn note_read_model(&self, error: Option<&rusqlite::Error>) {
        let own_disk = &mut self.troubles.lock().expect(POISONED).own_disk;
        match error.map(rusqlite::Error::sqlite_error_code) {
            Some(Some(rusqlite::ErrorCode::DiskFull)) => {
                *own_disk = own_disk.or(Some(Timestamp::now()))
            }
            Some(_) => {}
            None => *own_disk = None,
        }
    }

    pub fn with_trouble(&self, mut status: Status) -> Status {
        if let Some(alert) = self.trouble() {
            status.attention.insert(0, alert);
            status.alerts += 1;
        }
        status
    }
}
