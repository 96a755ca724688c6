//! The answers to commands. The newest are also in memory, so that an operator can still stop a
//! rollout while the reconciler's own disk is full.

use std::collections::VecDeque;

use nixfleet_proto::{Digest, command::Answer};

use crate::handle::{POISONED, Shared};

/// Several ticks' worth, at the most commands that a tick takes.
const REMEMBERED: usize = 1024;

/// Oldest first, each with its command's nonce.
pub(crate) type RecentAnswers = VecDeque<(Digest, Answer)>;

impl Shared {
    pub fn remember(&self, answers: Vec<(Digest, Answer)>) {
        let mut recent = self.answers.lock().expect(POISONED);
        recent.extend(answers);
        let surplus = recent.len().saturating_sub(REMEMBERED);
        recent.drain(..surplus);
    }

    pub fn answer_to(&self, nonce: Digest) -> Option<Answer> {
        self.with_read_model(|model| model.answer(nonce)).flatten().or_else(|| {
            let recent = self.answers.lock().expect(POISONED);
            recent.iter().find(|(other, _)| *other == nonce).map(|(_, answer)| answer.clone())
        })
    }
}
