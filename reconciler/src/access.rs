//! Lets hosts in and keeps them out: enrolments, each host's allowance, and the bus's accounts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use nixfleet_bus::{
    Accounts, Knock,
    control::{Gate, Sender},
};
use nixfleet_planner::{Admission, Sentry, State};
use nixfleet_proto::{
    HostName, Signed,
    access::{Enrolment, Progress},
    command::Action,
    log::{Fact, Presence, Rejection},
    report::{Heartbeat, Report},
    time::{Timestamp, after},
};

use crate::{Handle, Reconciler, mutes::Mutes};

/// An applicant that keeps failing adds one rejection to the log in this time.
const REJECTION_PAUSE: Duration = Duration::from_secs(600);

/// The newest enrolment for each host. One that is lost comes again.
pub(crate) type Applications = Arc<Mutex<BTreeMap<HostName, Signed<Enrolment>>>>;

/// What a reconciler remembers of those who come to it.
pub(crate) struct Guard {
    pub sentry: Sentry,
    pub applications: Applications,
    pub mutes: Mutes,
    /// The newest report of each host that is over its allowance, with its size.
    held_back: BTreeMap<HostName, (Signed<Report>, usize)>,
    /// For each host whose heartbeats count a report that the log lacks: that report, and when to
    /// ask for another.
    awaited: BTreeMap<HostName, (u64, Timestamp)>,
    offline_after_seconds: u32,
    rejected: BTreeMap<HostName, Instant>,
    /// When it last wrote the accounts file.
    written: Option<SystemTime>,
}

impl Guard {
    pub fn new(offline_after_seconds: u32) -> Self {
        Self {
            sentry: Sentry::new(offline_after_seconds),
            applications: Applications::default(),
            mutes: Mutes::default(),
            held_back: BTreeMap::new(),
            awaited: BTreeMap::new(),
            offline_after_seconds,
            rejected: BTreeMap::new(),
            written: None,
        }
    }

    /// Whether a report that verified goes into the log now. If not, it does once its host has
    /// room, unless a newer one has come: a report is the host's whole condition.
    pub fn passes(&mut self, report: &Signed<Report>, bytes: usize, now: Timestamp) -> bool {
        self.sentry.report(report, now);
        let passes = self.sentry.allows(&report.host, bytes, now);
        match passes {
            true => self.held_back.remove(&report.host),
            false => self.held_back.insert(report.host.clone(), (report.clone(), bytes)),
        };
        passes
    }

    /// Whether to ask the host to report again. A report that one reconciler held back is lost
    /// with that reconciler, and the host, which saw it stored, has no other reason to.
    pub fn misses_report(
        &mut self,
        state: &State,
        host: &HostName,
        heartbeat: &Heartbeat,
        now: Timestamp,
    ) -> bool {
        let earlier = self.awaited.remove(host);
        if !state.lacks_report(host, heartbeat) || self.held_back.contains_key(host) {
            return false;
        }
        let same = earlier.filter(|(report, _)| *report == heartbeat.last_report);
        let due = same.map_or(after(now, self.offline_after_seconds), |(_, due)| due);
        if now < due {
            self.awaited.insert(host.clone(), (heartbeat.last_report, due));
        }
        due <= now
    }

    /// Charges a report that was rejected, so that a flood of those shows too, and tells a bad
    /// signature from the other reasons.
    pub fn rejected(&mut self, host: &HostName, bytes: &[u8], door: &Admission, now: Timestamp) {
        self.sentry.allows(host, bytes.len(), now);
        let report = serde_json::from_slice::<Signed<Report>>(bytes);
        if let (Ok(report), Ok(key)) = (report, door.trusted_key(host))
            && report.verify(&key).is_err()
        {
            self.sentry.bad_signature(host, now);
        }
    }

    /// Adds what has waited to a tick's facts, and takes out what a host has no room for.
    pub fn complete(&mut self, facts: &mut Vec<Fact>, state: &State, now: Timestamp) {
        self.sentry.refund(state, facts);
        for fact in &*facts {
            let Fact::Command(command) = fact else { continue };
            let pardoned = match &command.action {
                Action::Clear(host) => Sender::Host(host.clone()),
                Action::Invite { host, .. } => Sender::Applicant(host.clone()),
                _ => continue,
            };
            self.mutes.pardon(&pardoned);
        }
        // A host can make its heartbeats alternate between two clocks.
        facts.retain(|fact| match fact {
            Fact::Presence { presence: Presence::Offline, .. } => true,
            Fact::Presence { host, .. } => self.sentry.allows(host, 0, now),
            _ => true,
        });
        // A release may change whose keys count, so these wait for the tick after it.
        if facts.iter().any(|fact| matches!(fact, Fact::Release(_))) {
            return;
        }
        let mut door = Admission::new(state, now);
        self.held_back.retain(|host, (report, _)| door.report(host, report) == Ok(true));
        for (host, (report, bytes)) in &self.held_back {
            if self.sentry.has_room(host, *bytes, now) {
                facts.push(Fact::Report(report.clone()));
            }
        }

        self.rejected.retain(|_, at| at.elapsed() < REJECTION_PAUSE);
        let mut waiting = self.applications.lock().unwrap_or_else(PoisonError::into_inner);
        let (waiting, mut seen) = (std::mem::take(&mut *waiting), BTreeSet::new());
        for (host, enrolment) in waiting {
            match door.enrolment(&host, &enrolment) {
                Ok(()) => facts.push(Fact::Enrolment(enrolment)),
                Err(_) if state.enrolment(&host, &enrolment.application.key).is_some() => {}
                Err(_) if self.rejected.contains_key(&host) => {}
                Err(reason) => {
                    seen.insert(host.clone());
                    facts.push(Fact::Rejected(Rejection::Enrolment { host, reason }));
                }
            }
        }
        self.rejected.extend(seen.into_iter().map(|host| (host, Instant::now())));
        facts.extend(self.sentry.facts(state, now));
    }
}

/// Answers applicants from the state, and leaves their enrolments for the next tick.
pub(crate) async fn receive(mut gate: Gate, handle: Handle, applications: Applications) {
    loop {
        let (knock, visitor) = gate.next().await;
        let progress = judge(knock, &visitor.host, &handle, &applications);
        visitor.answer(progress).await;
        tokio::task::yield_now().await;
    }
}

fn judge(knock: Knock, host: &HostName, handle: &Handle, queue: &Applications) -> Progress {
    let state = handle.0.state();
    let key = match &knock {
        Knock::Apply(enrolment) => enrolment.application.key,
        Knock::Check(key) => *key,
    };
    let enrolment = match (state.enrolment(host, &key), knock) {
        (Some(progress), _) => return progress,
        (None, Knock::Check(_)) => return Progress::Refused("this key was turned away".into()),
        (None, Knock::Apply(enrolment)) => enrolment,
    };
    let verdict = Admission::new(&state, Timestamp::now()).enrolment(host, &enrolment);
    queue.lock().unwrap_or_else(PoisonError::into_inner).insert(host.clone(), enrolment);
    match verdict {
        Ok(()) => {
            handle.0.knocked.notify_one();
            Progress::Received
        }
        Err(reason) => Progress::Refused(reason),
    }
}

impl Reconciler {
    /// Gives the bus the accounts of the newest verified release, in force or not, with what the
    /// log adds to them.
    pub(crate) async fn update_accounts(&mut self) {
        for host in self.guard.mutes.review() {
            self.guard.sentry.flood(&host, Timestamp::now());
        }
        if self.server.is_none() && self.accounts_file.is_none() {
            return;
        }
        // `bus config` knows nothing of enrolments, or of the keys that a command has revoked.
        let is_overwritten = self.role.leads()
            && self.accounts_file.as_ref().is_some_and(|it| it.modified() != self.guard.written);
        let (accounts, source) = {
            let state = self.ledger.shared.state();
            let known = self.newest_refused.iter().chain(state.release());
            let Some(newest) = known.max_by_key(|release| release.signed_at) else { return };
            let source = Some((newest.digest, state.logins_revision(), self.guard.mutes.revision));
            if source == self.accounts_from && !is_overwritten {
                return;
            }
            let mut logins = state.logins(newest);
            self.guard.mutes.leave_out(&mut logins);
            (Accounts::for_logins(&logins, self.key), source)
        };
        let result = match (&self.server, &self.accounts_file) {
            (Some(server), _) => server.set_accounts(accounts).await,
            (None, Some(file)) => {
                file.set_accounts(accounts).await.map(|at| self.guard.written = at)
            }
            (None, None) => Ok(()),
        };
        match result {
            Ok(()) => self.accounts_from = source,
            Err(error) => tracing::error!("{error}; the next tick tries again"),
        }
    }
}
