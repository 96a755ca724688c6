//! The releases that wait to be judged. Each stays until the log holds what came of it.

use std::{collections::VecDeque, sync::Arc};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::State;
use nixfleet_proto::{
    Digest, Text,
    command::Answer,
    log::{Fact, SourceProblem},
    plan::Release,
};

use crate::intake::Batch;

/// A release whose signatures hold, or why there is none. Its age and order are not judged yet.
pub struct Offer<P> {
    pub release: Result<Arc<VerifiedRelease>, SourceProblem>,
    /// Of its files, if they could be read.
    pub digest: Option<Digest>,
    pub origin: Origin<P>,
}

pub enum Origin<P> {
    Source,
    Bootstrap,
    Publisher(P),
}

impl<P> Offer<P> {
    /// Equal for two offers of the same thing. Numbers in an error, such as times, do not count.
    fn fingerprint(&self) -> Digest {
        let problem = format!("{:?}", self.release.as_ref().err());
        let problem = problem.replace(|c: char| c.is_ascii_digit(), "");
        Digest::of(format!("{:?} {problem}", self.digest))
    }

    fn is_polled(&self) -> bool {
        matches!(self.origin, Origin::Source)
    }
}

/// What a tick made of the first offer.
pub(crate) struct Verdict {
    /// Set if it comes into force.
    pub release: Option<Arc<VerifiedRelease>>,
    answer: Answer,
    fingerprint: Digest,
}

pub(crate) struct Offers<P> {
    queue: VecDeque<Offer<P>>,
    last_refused: Option<Digest>,
    newest_refused: Option<Arc<Release>>,
}

impl<P> Default for Offers<P> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), last_refused: None, newest_refused: None }
    }
}

impl<P> Offers<P> {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    /// A verified release that is not in force. If only its age is against it, its operators must
    /// still be able to log in and see that.
    pub fn newest_refused(&self) -> Option<&Arc<Release>> {
        self.newest_refused.as_ref()
    }

    /// Says whether it is worth a tick.
    pub fn push(&mut self, offer: Offer<P>, state: &State) -> bool {
        if offer.is_polled() {
            // Only the newest word of the source counts, and mostly it is nothing new.
            self.drop_polled();
            let offered = offer.release.as_ref().ok().map(|verified| verified.release().digest);
            let in_force = state.release().map(|release| release.digest);
            if offered.is_some() && offered == in_force && state.source_problem().is_none() {
                return false;
            }
        }
        self.queue.push_back(offer);
        true
    }

    pub fn drop_polled(&mut self) {
        self.queue.retain(|offer| !offer.is_polled());
    }

    pub fn drop_needless_bootstrap(&mut self, state: &State) {
        self.queue.retain(|offer| {
            state.release().is_none() || !matches!(offer.origin, Origin::Bootstrap)
        });
    }

    pub fn take_publishers(&mut self) -> Vec<P> {
        let mut publishers = Vec::new();
        for offer in std::mem::take(&mut self.queue) {
            match offer.origin {
                Origin::Publisher(publisher) => publishers.push(publisher),
                _ => self.queue.push_back(offer),
            }
        }
        publishers
    }

    /// Judges the first offer, and adds what is news about it to the batch.
    pub fn judge_next(&mut self, batch: &mut Batch, state: &State) -> Option<Verdict> {
        let offer = self.queue.front()?;
        let fingerprint = offer.fingerprint();
        let judged = offer.release.clone().and_then(|verified| {
            let is_new = batch.admission.release(verified.release());
            Ok((is_new.map_err(SourceProblem::Rejected)?, verified))
        });
        let (release, answer) = match judged {
            Ok((is_new, verified)) => {
                let (digest, words) =
                    (verified.release().digest, if is_new { "is" } else { "was already" });
                match is_new {
                    true => batch.facts.extend(state.facts_of(verified.release())),
                    false => batch.facts.extend(state.source_problem().map(|_| Fact::Source(None))),
                }
                let message = Text::new(format_args!("release {digest:.12} {words} in force"));
                (is_new.then_some(verified), Answer { done: true, message })
            }
            Err(problem) => {
                let (SourceProblem::Unreadable(message) | SourceProblem::Rejected(message)) =
                    problem.clone();
                // A reason may tell an age, so it can differ from poll to poll while the fault stays.
                let is_known = state.source_problem().is_some_and(|known| {
                    *known == problem || self.last_refused == Some(fingerprint)
                });
                batch.facts.extend((!is_known).then_some(Fact::Source(Some(problem))));
                let refused = offer.release.iter().map(|verified| verified.release().clone());
                let refused = refused.filter(|release| release.fleet == *state.fleet());
                self.newest_refused =
                    refused.chain(self.newest_refused.take()).max_by_key(|it| it.signed_at);
                (None, Answer { done: false, message })
            }
        };
        Some(Verdict { release, answer, fingerprint })
    }

    /// Gives the publisher who waits for the verdict, if there is one.
    pub fn settle(&mut self, Verdict { answer, fingerprint, .. }: Verdict) -> Option<(P, Answer)> {
        self.last_refused = (!answer.done).then_some(fingerprint);
        // A later poll may have replaced the offer while its entry was being appended.
        self.queue.front().filter(|offer| offer.fingerprint() == fingerprint)?;
        match self.queue.pop_front()?.origin {
            Origin::Publisher(publisher) => Some((publisher, answer)),
            Origin::Source | Origin::Bootstrap => None,
        }
    }
}
