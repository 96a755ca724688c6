//! Says in an answer if the bus has yet to follow a change of who may log in.

use std::time::Duration;

use nixfleet_proto::{
    Digest,
    command::Answer,
    log::{Entry, Fact},
};
use tokio::time::{Instant, timeout};

use super::Shared;

/// An answer waits this long for the bus.
const RELOAD_WAIT: Duration = Duration::from_secs(5);
const REMEMBERED: usize = 256;
const UNMANAGED: &str = "this reconciler has no `--accounts-file`";

/// A command that changes logins.
#[derive(Clone, Copy)]
pub(crate) struct LoginChange {
    nonce: Digest,
    sequence: u64,
    at: Instant,
}

fn with_caveat(answer: Answer, cause: &str) -> Answer {
    Answer {
        message: format!("{}. But the bus still has the old logins: {cause}", answer.message)
            .into(),
        ..answer
    }
}

impl Shared {
    pub fn note_login_changes(&self, entry: &Entry) {
        for fact in &entry.facts {
            if let Fact::Command(command) = fact
                && command.action.changes_logins()
            {
                let change = LoginChange {
                    nonce: command.nonce,
                    sequence: entry.sequence,
                    at: Instant::now(),
                };
                self.login_changes.send_modify(|changes| {
                    changes.truncate(REMEMBERED - 1);
                    changes.push_front(change);
                });
            }
        }
    }

    /// `None` while there is no answer, or the answer waits for the bus.
    pub(super) fn answer_to(&self, nonce: Digest) -> Option<Answer> {
        let (answer, logins) = (self.index().answer(nonce)?, self.health().logins);
        let change = self.login_changes.borrow().iter().find(|it| it.nonce == nonce).copied();
        match change.filter(|_| answer.done) {
            Some(_) if !self.sets_logins => Some(with_caveat(answer, UNMANAGED)),
            Some(change) if logins.sequence < change.sequence => (logins.failure.is_some()
                || change.at.elapsed() >= RELOAD_WAIT)
                .then(|| with_caveat(answer, logins.cause())),
            _ => Some(answer),
        }
    }

    /// The answer to a publisher, once the keys of the release can log in.
    pub async fn after_reload(&self, answer: Answer) -> Answer {
        let (sequence, mut health) = (self.state().sequence(), self.health.subscribe());
        let ended = health.wait_for(|it| {
            !answer.done || it.logins.sequence >= sequence || it.logins.failure.is_some()
        });
        let _ = timeout(RELOAD_WAIT, ended).await;
        let logins = self.health().logins;
        if answer.done && logins.sequence < sequence {
            with_caveat(answer, logins.cause())
        } else {
            answer
        }
    }
}
