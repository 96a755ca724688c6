//! Turns what was read into facts. What does not verify becomes a rejection, recorded once.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use nixfleet_planner::Admission;
use nixfleet_proto::{
    Digest, HostName, Signed, Text,
    command::{Action, Answer, Command},
    log::{Fact, Rejection, SourceProblem},
    report::Report,
    time::Timestamp,
};

use crate::{
    Reconciler,
    supply::{Offer, Origin},
    tick::Inbox,
};

/// A host whose reports keep failing adds one rejection to the log in this time.
const REJECTION_PAUSE: Duration = Duration::from_secs(600);

/// What is to be done once the facts are in the log.
#[derive(Default)]
pub(crate) struct Outcome {
    /// On the first offer, if the tick took it up.
    verdict: Option<Answer>,
    rejected_hosts: BTreeSet<HostName>,
    nudged: bool,
}

impl Reconciler {
    pub(crate) fn admit(&mut self, inbox: &Inbox, now: Timestamp) -> (Vec<Fact>, Outcome) {
        let shared = self.ledger.shared.clone();
        let state = shared.state();
        let mut admission = Admission::new(&state, now);
        let (mut facts, mut outcome) = (Vec::new(), Outcome::default());
        self.guard.sentry.begin();
        // Without a plan, a tick takes in nothing but reports.
        let plans = inbox.reports.drained;

        if let Some(offer) = self.offers.front().filter(|_| plans) {
            let (fact, verdict) = judge(offer, &mut admission);
            match (&fact, &offer.release) {
                (Fact::Release(_), Ok(verified)) => {
                    facts.extend(admission.facts_of(verified.release()))
                }
                _ if self.is_news(&fact, offer, state.source_problem()) => facts.push(fact),
                _ => {}
            }
            if let (Ok(verified), false) = (&offer.release, verdict.done) {
                // If only its age is against it, operators must still get in to see that.
                let (release, newest) = (verified.release(), &mut self.newest_refused);
                if release.fleet == self.fleet
                    && newest.as_ref().is_none_or(|newest| newest.signed_at < release.signed_at)
                {
                    *newest = Some(release.clone());
                }
            }
            outcome.verdict = Some(verdict);
        }

        self.rejected_hosts.retain(|_, at| at.elapsed() < REJECTION_PAUSE);
        for (host, bytes) in &inbox.reports.messages {
            let judged = report(host, bytes, &mut admission);
            if judged.is_err() {
                self.guard.rejected(host, bytes, &admission, now);
            }
            match judged {
                Ok(None) => {}
                Ok(Some(report)) if !self.guard.passes(&report, bytes.len(), now) => {}
                Ok(Some(report)) => {
                    self.rejected_hosts.remove(host);
                    facts.push(Fact::Report(report));
                }
                Err(_) if self.rejected_hosts.contains_key(host) => {}
                Err(rejection) => {
                    if outcome.rejected_hosts.insert(host.clone()) {
                        facts.push(Fact::Rejected(rejection));
                    }
                }
            }
        }

        let mut garbled = false;
        for bytes in &inbox.commands.messages {
            match command(bytes, &mut admission) {
                Ok(command) => {
                    outcome.nudged |= command.action == Action::Nudge;
                    facts.push(Fact::Command(command));
                }
                // Nobody waits for an answer to these.
                Err(Rejection::Command { nonce: None, .. })
                    if std::mem::replace(&mut garbled, true) => {}
                Err(rejection) => facts.push(Fact::Rejected(rejection)),
            }
        }

        if let Some(heard_until) = self.heard_until.filter(|_| plans) {
            facts.extend(self.listener.facts(&state, heard_until));
            self.guard.complete(&mut facts, &state, now);
        }
        (facts, outcome)
    }

    fn is_news(&self, fact: &Fact, offer: &Offer, recorded: Option<&SourceProblem>) -> bool {
        let Fact::Source(problem) = fact else { return true };
        // A reason may tell an age, so it can differ from poll to poll while the fault stays.
        let same_offer = recorded.is_some() && self.last_refused == Some(offer.fingerprint());
        problem.as_ref() != recorded && !(problem.is_some() && same_offer)
    }

    pub(crate) fn settle(&mut self, outcome: Outcome) {
        self.guard.sentry.settle();
        if let Some((verdict, offer)) =
            outcome.verdict.and_then(|v| Some((v, self.offers.pop_front()?)))
        {
            self.last_refused = (!verdict.done).then(|| offer.fingerprint());
            if let Origin::Publisher(publication) = offer.origin {
                publication.answer(verdict);
            }
        }
        self.rejected_hosts.extend(outcome.rejected_hosts.into_iter().map(|h| (h, Instant::now())));
        if outcome.nudged {
            self.ledger.shared.fetch.notify_one();
        }
    }
}

fn judge(offer: &Offer, admission: &mut Admission) -> (Fact, Answer) {
    let refused = |problem: SourceProblem| {
        let (SourceProblem::Unreadable(message) | SourceProblem::Rejected(message)) =
            problem.clone();
        (Fact::Source(Some(problem)), Answer { done: false, message })
    };
    let done = |fact, digest: Digest, words| {
        (
            fact,
            Answer { done: true, message: Text::new(format_args!("release {digest:.12} {words}")) },
        )
    };
    let release = match &offer.release {
        Ok(verified) => verified.release(),
        Err(problem) => return refused(problem.clone()),
    };
    match admission.release(release) {
        Ok(true) => done(Fact::Release(release.digest), release.digest, "is in force"),
        Ok(false) => done(Fact::Source(None), release.digest, "was already in force"),
        Err(reason) => refused(SourceProblem::Rejected(reason)),
    }
}

/// `None` for a duplicate.
fn report(
    host: &HostName,
    bytes: &[u8],
    admission: &mut Admission,
) -> Result<Option<Signed<Report>>, Rejection> {
    let report = serde_json::from_slice(bytes)
        .map_err(|error| Rejection::Report { host: host.clone(), reason: unreadable(&error) })?;
    Ok(admission.report(host, &report)?.then_some(report))
}

fn command(bytes: &[u8], admission: &mut Admission) -> Result<Signed<Command>, Rejection> {
    let command = serde_json::from_slice(bytes).map_err(|error| {
        // A command from a newer nixfleet still gets its answer, if its nonce can be found.
        let json = serde_json::from_slice::<serde_json::Value>(bytes).unwrap_or_default();
        let nonce = json["body"]["nonce"].as_str().and_then(|nonce| nonce.parse().ok());
        Rejection::Command { nonce, reason: unreadable(&error) }
    })?;
    admission.command(&command)?;
    Ok(command)
}

fn unreadable(error: &serde_json::Error) -> Text {
    Text::new(format_args!("it cannot be read: {:.300}", error.to_string()))
}
