//! The last event that a destination was notified of. It is kept on the bus, for the next leader.

use nixfleet_proto::{Version, intent::Epoch, time::Timestamp};
use nixfleet_reconciler::{EventFilter, Handle};
use serde::{Deserialize, Serialize};

use super::DeliveryError;

/// A stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Bookmark {
    pub version: Version<1>,
    /// The epoch of the log that `after` refers to.
    pub epoch: Epoch,
    /// The last event that has been sent or skipped.
    pub after: u64,
    /// Whether alerts that were raised up to `after`, and are still active, have yet to be sent.
    pub owes_standing: bool,
    pub sent_at: Option<Timestamp>,
}

/// Where the log ends, as far as this reconciler has folded it.
#[derive(Debug, Clone, Copy)]
pub(super) struct End {
    epoch: Epoch,
    last_event: u64,
}

impl End {
    pub async fn of(reconciler: &Handle) -> Result<Self, DeliveryError> {
        let epoch = reconciler.read(|state| Ok(state.epoch())).await?;
        let newest = EventFilter { newest_first: true, limit: 1, ..EventFilter::default() };
        let last_event = reconciler.events(newest).await?.first().map_or(0, |event| event.seq);
        Ok(Self { epoch, last_event })
    }
}

impl Bookmark {
    /// Whether the bookmark fits this log, and only events after it remain to be sent.
    pub fn is_settled(&self, end: End) -> bool {
        !self.owes_standing && self.epoch == end.epoch && self.after <= end.last_event
    }

    /// Returns where to resume, or `None` until the last leader's events have been folded here.
    pub async fn load(
        reconciler: &Handle,
        destination: &str,
        own: Option<Self>,
        end: End,
    ) -> Result<Option<Self>, DeliveryError> {
        let stored = reconciler.bookmark(&key(destination)).await?.and_then(|bytes| {
            let unreadable = |error: &_| {
                tracing::warn!(
                    "the bookmark of {destination} is replaced, as it is unreadable: {error}"
                );
            };
            serde_json::from_slice::<Self>(&bytes).inspect_err(unreadable).ok()
        });
        let chosen = Self::choose(stored.clone(), own, end);
        if let Some(mark) = chosen.as_ref().filter(|_| chosen != stored) {
            mark.store(reconciler, destination).await?;
            tracing::info!("notifying {destination} of what follows event {}", mark.after);
        }
        Ok(chosen)
    }

    fn choose(stored: Option<Self>, own: Option<Self>, end: End) -> Option<Self> {
        let own = own.filter(|own| own.epoch == end.epoch && own.after <= end.last_event);
        let marks = stored.into_iter().chain(own);
        match marks.max_by_key(|mark| (mark.epoch == end.epoch, mark.after, !mark.owes_standing)) {
            Some(mark) if mark.epoch == end.epoch => {
                Some(mark).filter(|m| m.after <= end.last_event)
            }
            // The destination is new, or the log was restored or rebuilt.
            other => Some(Self {
                version: Version,
                epoch: end.epoch,
                after: other.map_or(end.last_event, |old| old.after.min(end.last_event)),
                owes_standing: true,
                sent_at: None,
            }),
        }
    }

    pub async fn store(&self, reconciler: &Handle, destination: &str) -> Result<(), DeliveryError> {
        let bytes = serde_json::to_vec(self).expect("it is plain data");
        Ok(reconciler.store_bookmark(&key(destination), bytes).await?)
    }
}

fn key(destination: &str) -> String {
    format!("notify-{destination}")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each bookmark is an epoch and an event. The log is of epoch 1, and ends at event 50.
    fn choose(stored: Option<(i64, u64)>, own: Option<(i64, u64)>) -> Option<(u64, bool)> {
        let mark = |(epoch, after)| {
            let (version, epoch) = (Version, Epoch(epoch));
            Bookmark { version, epoch, after, owes_standing: false, sent_at: None }
        };
        let end = End { epoch: Epoch(1), last_event: 50 };
        Bookmark::choose(stored.map(mark), own.map(mark), end).map(|m| (m.after, m.owes_standing))
    }

    #[test]
    fn the_furthest_bookmark_counts_and_a_leader_that_lags_behind_it_waits() {
        assert_eq!(choose(Some((1, 30)), Some((1, 20))), Some((30, false)));
        assert_eq!(choose(Some((1, 20)), Some((1, 30))), Some((30, false)));
        assert_eq!(choose(Some((1, 60)), Some((1, 20))), None);
    }

    #[test]
    fn a_new_destination_or_a_new_log_starts_with_the_alerts_that_stand() {
        assert_eq!(choose(None, None), Some((50, true)));
        assert_eq!(choose(None, Some((0, 900))), Some((50, true)));
        assert_eq!(choose(Some((0, 900)), None), Some((50, true)));
        assert_eq!(choose(Some((0, 40)), Some((0, 900))), Some((40, true)));
    }

    #[test]
    fn the_first_format_stays_readable() {
        let text = r#"{"version":1,"epoch":7,"after":3,"owesStanding":false,"sentAt":null}"#;
        let mark: Bookmark = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_string(&mark).unwrap(), text);
    }
}
