//! What the server's log says is wrong with it.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use nixfleet_proto::Text;

/// Longer than the longest pause between an agent's tries to connect.
const REFUSALS_LAST: Duration = Duration::from_secs(6);

/// A write has failed. Its stream then drops all writes until the server is restarted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StorageFault {
    Full,
    Other(Text),
}

#[derive(Debug, Default)]
pub(super) struct Symptoms(Mutex<Seen>);

#[derive(Debug, Default)]
struct Seen {
    storage: Option<StorageFault>,
    /// When it last turned a connection away.
    refused_at: Option<Instant>,
}

impl Symptoms {
    /// Reads a warning or an error of the server.
    pub fn note(&self, message: &str) {
        let (lower, mut seen) = (message.to_lowercase(), self.seen());
        // A line about a connection quotes what its client has sent, such as its name.
        if lower.contains(" - cid:") {
            if lower.ends_with(" - maximum connections exceeded") && !lower.contains('"') {
                seen.refused_at = Some(Instant::now());
            }
            return;
        }
        let says = |signs: &[&str]| signs.iter().any(|sign| lower.contains(sign));
        if says(&["no space left", "quota exceeded"]) {
            seen.storage = Some(StorageFault::Full);
        } else if says(&["critical write error", "disabling jetstream"]) {
            seen.storage.get_or_insert_with(|| StorageFault::Other(message.into()));
        }
        if says(&["too many open files"]) {
            seen.refused_at = Some(Instant::now());
        }
    }

    pub fn note_restart(&self) {
        self.seen().storage = None;
    }

    pub fn storage(&self) -> Option<StorageFault> {
        self.seen().storage.clone()
    }

    pub fn refuses_connections(&self) -> bool {
        self.seen().refused_at.is_some_and(|at| at.elapsed() < REFUSALS_LAST)
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_words_are_symptoms() {
        let symptoms = Symptoms::default();
        for text in ["no space left", "too many open files", "- maximum connections exceeded"] {
            let connection = format!("127.0.0.1:4 - cid:5 - \"{text}\"");
            symptoms.note(&format!("{connection} - Publish Violation - Subject \"x\""));
            symptoms.note(&format!("{connection} - Unknown {text}"));
        }
        assert_eq!((symptoms.storage(), symptoms.refuses_connections()), (None, false));
        symptoms.note("127.0.0.1:5 - cid:6 - maximum connections exceeded");
        symptoms.note("Critical write error: no space left on device");
        assert_eq!(symptoms.storage(), Some(StorageFault::Full));
        assert!(symptoms.refuses_connections());
    }
}
