//! Turns what hosts and operators send into facts. It alone decides whether a report counts.
//!
//! A report must be signed by its host and new (`admission.rs`), and within its host's quota
//! (`quota.rs`). What does not verify becomes a rejection, which is logged once in a while.

mod admission;
mod anomalies;
mod quota;

use std::{collections::BTreeMap, time::Duration};

use nixfleet_planner::State;
use nixfleet_proto::{
    HostName, Signed, SshKey,
    access::{Anomaly, Enrolment, EnrolmentRequest, Progress, Sender},
    command::Command,
    log::{Entry, Fact, Presence, Rejection},
    report::{Heartbeat, Report},
    time::{Timestamp, after},
};

pub use self::admission::{Admission, is_signed_by};
use self::{
    anomalies::{AnomalyDetector, Strikes},
    quota::{FreeReports, ReportQuota},
};
use crate::{Inbox, ReceivedReport, Settings, driver::unreadable};

/// A login whose messages keep failing adds one rejection to the log in this time.
const REJECTION_INTERVAL: Duration = Duration::from_secs(600);
const OVER_QUOTA: &str = "it reports far more than a host needs to, so most of that is dropped";

pub(crate) struct Intake {
    verify_report: fn(&Signed<Report>, &SshKey) -> bool,
    offline_after_seconds: u32,
    accounting: Accounting,
    free: FreeReports,
    pub anomalies: AnomalyDetector,
    /// The newest enrolment for each host. An applicant sends it again if it is lost.
    enrolments: BTreeMap<HostName, Signed<Enrolment>>,
    /// For each host whose heartbeats count a report that the log lacks: that report's sequence,
    /// and when to ask for another.
    awaited: BTreeMap<HostName, (u64, Timestamp)>,
}

/// What the messages that are in the log have used up. A tick works on a copy, which replaces this
/// only once its entry is stored. So a tick that fails and reads the same messages again charges
/// them once, and a full disk does not make every host look like a flood.
#[derive(Clone, Default)]
pub(crate) struct Accounting {
    quota: ReportQuota,
    /// The newest report of each host that is over its quota, with its size. A report is the
    /// host's whole condition, so the older ones are not needed.
    held: BTreeMap<HostName, (Signed<Report>, usize)>,
    bad_signatures: BTreeMap<HostName, Strikes>,
    /// The uptime of each login's last logged rejection.
    rejected: BTreeMap<Sender, Duration>,
}

/// The facts of one tick so far.
pub(crate) struct Batch<'a> {
    pub facts: Vec<Fact>,
    pub admission: Admission<'a>,
    state: &'a State,
    now: Timestamp,
    uptime: Duration,
    accounting: Accounting,
    /// How many of its free reports each host has used in this tick.
    used: BTreeMap<HostName, u32>,
}

impl Batch<'_> {
    pub fn finish(self) -> (Vec<Fact>, Accounting) {
        (self.facts, self.accounting)
    }

    fn reject(&mut self, sender: Sender, rejection: Rejection) {
        if !self.accounting.rejected.contains_key(&sender) {
            self.accounting.rejected.insert(sender, self.uptime);
            self.facts.push(Fact::Rejected(rejection));
        }
    }
}

impl Intake {
    pub fn new(settings: &Settings) -> Self {
        Self {
            verify_report: settings.verify_report,
            offline_after_seconds: settings.offline_after_seconds,
            accounting: Accounting::default(),
            free: FreeReports::default(),
            anomalies: AnomalyDetector::new(settings.offline_after_seconds),
            enrolments: BTreeMap::new(),
            awaited: BTreeMap::new(),
        }
    }

    pub fn begin<'a>(&mut self, state: &'a State, now: Timestamp, uptime: Duration) -> Batch<'a> {
        self.accounting.quota.forget_refilled(uptime);
        self.accounting.rejected.retain(|_, at| uptime < *at + REJECTION_INTERVAL);
        let (admission, accounting) = (self.admission(state, now), self.accounting.clone());
        Batch {
            facts: Vec::new(),
            admission,
            state,
            now,
            uptime,
            accounting,
            used: BTreeMap::new(),
        }
    }

    /// Follows the log, so that a standby knows as much as the leader.
    pub fn fold(&mut self, entry: &Entry) {
        for fact in &entry.facts {
            if let Fact::Report(report) = fact {
                self.free.spend(&report.host);
            }
        }
        entry.decisions.iter().for_each(|decision| self.free.grant(decision));
    }

    pub fn commit(&mut self, accounting: Accounting) {
        self.accounting = accounting;
    }

    fn admission<'a>(&self, state: &'a State, now: Timestamp) -> Admission<'a> {
        Admission::new(state, now).verifying_reports_with(self.verify_report)
    }

    pub fn read(&mut self, batch: &mut Batch, inbox: &Inbox) {
        inbox.reports.iter().for_each(|received| self.report(batch, received));
        let mut has_nameless = false;
        for bytes in &inbox.commands {
            match parse_command(bytes).and_then(|it| batch.admission.command(&it).map(|()| it)) {
                Ok(command) => batch.facts.push(Fact::Command(command)),
                // Nobody waits for an answer to these, so one in each entry is enough.
                Err(Rejection::Command { nonce: None, .. })
                    if std::mem::replace(&mut has_nameless, true) => {}
                Err(rejection) => batch.facts.push(Fact::Rejected(rejection)),
            }
        }
    }

    fn report(
        &mut self,
        batch: &mut Batch,
        ReceivedReport { sender, bytes, report }: &ReceivedReport,
    ) {
        let judged = match report {
            Ok(report) => {
                batch.admission.report(sender, report).map(|is_new| is_new.then_some(report))
            }
            Err(reason) => Err(Rejection::Report { host: sender.clone(), reason: reason.clone() }),
        };
        match judged {
            Ok(None) => {}
            Ok(Some(report)) => {
                self.anomalies.report(report, batch.now);
                let used = batch.used.entry(sender.clone()).or_default();
                *used += 1;
                if *used <= self.free.left(sender) || self.charge(batch, sender, *bytes) {
                    batch.accounting.held.remove(sender);
                    batch.accounting.rejected.remove(&Sender::Host(sender.clone()));
                    batch.facts.push(Fact::Report(report.clone()));
                } else {
                    batch.accounting.held.insert(sender.clone(), (report.clone(), *bytes));
                }
            }
            Err(rejection) => {
                // It is charged all the same, so that a flood of rubbish shows too.
                self.charge(batch, sender, *bytes);
                if let (Ok(report), Ok(key)) = (report, batch.admission.trusted_key(sender))
                    && !(self.verify_report)(report, &key)
                    && batch
                        .accounting
                        .bad_signatures
                        .entry(sender.clone())
                        .or_default()
                        .add(batch.now)
                {
                    let detail = "its login keeps sending reports that its key did not sign";
                    self.anomalies.raise(sender, Anomaly::BadSignatures, detail, batch.now);
                }
                batch.reject(Sender::Host(sender.clone()), rejection);
            }
        }
    }

    /// Says whether the host's quota had room.
    fn charge(&mut self, batch: &mut Batch, host: &HostName, bytes: usize) -> bool {
        let has_room = batch.accounting.quota.take(host, bytes, batch.uptime);
        if !has_room {
            self.anomalies.raise(host, Anomaly::ReportRate, OVER_QUOTA, batch.now);
        }
        has_room
    }

    /// Adds what has waited for a tick that plans.
    pub fn complete(&mut self, batch: &mut Batch, presence: Vec<Fact>) {
        let (state, now) = (batch.state, batch.now);
        batch.accounting.quota.refund_task_news(state, &batch.facts);
        for fact in presence {
            // A host can make its heartbeats alternate between two clocks, so those are charged.
            let is_allowed = match &fact {
                Fact::Presence { host, presence } if *presence != Presence::Offline => {
                    self.charge(batch, host, 0)
                }
                _ => true,
            };
            batch.facts.extend(is_allowed.then_some(fact));
        }
        // A release may change whose keys count, so the rest waits for the tick after it.
        if batch.facts.iter().any(|fact| matches!(fact, Fact::Release(_))) {
            return;
        }
        let mut admission = self.admission(state, now);
        let Accounting { quota, held, .. } = &mut batch.accounting;
        held.retain(|host, (report, _)| admission.report(host, report) == Ok(true));
        held.retain(|host, (report, bytes)| {
            let has_room = quota.take(host, *bytes, batch.uptime);
            batch.facts.extend(has_room.then(|| Fact::Report(report.clone())));
            !has_room
        });

        for (host, enrolment) in std::mem::take(&mut self.enrolments) {
            match admission.enrolment(&host, &enrolment) {
                Ok(()) => batch.facts.push(Fact::Enrolment(enrolment)),
                Err(_) if state.enrolment(&host, &enrolment.application.key).is_some() => {}
                Err(reason) => batch
                    .reject(Sender::Applicant(host.clone()), Rejection::Enrolment { host, reason }),
            }
        }
        batch.facts.extend(self.anomalies.facts(state, now));
    }

    /// Keeps an enrolment for the next tick, and says whether it is worth one.
    pub fn enrolment(
        &mut self,
        host: HostName,
        enrolment: Signed<Enrolment>,
        state: &State,
        now: Timestamp,
    ) -> bool {
        let is_valid = Admission::new(state, now).enrolment(&host, &enrolment).is_ok();
        self.enrolments.insert(host, enrolment);
        is_valid
    }

    pub fn flood(&mut self, sender: &Sender, now: Timestamp) {
        if let Sender::Host(host) = sender {
            self.anomalies.raise(host, Anomaly::ReportRate, "it floods the bus", now);
        }
    }

    /// Whether to ask the host to report again. A report that one reconciler held back is lost
    /// with that reconciler, and the host, which saw it stored, has no other reason to.
    pub fn has_lost_report(
        &mut self,
        state: &State,
        host: &HostName,
        heartbeat: &Heartbeat,
        now: Timestamp,
    ) -> bool {
        let earlier = self.awaited.remove(host);
        if !state.lacks_report(host, heartbeat) || self.accounting.held.contains_key(host) {
            return false;
        }
        let same = earlier.filter(|(report, _)| *report == heartbeat.last_report);
        let due = same.map_or(after(now, self.offline_after_seconds), |(_, due)| due);
        if now < due {
            self.awaited.insert(host.clone(), (heartbeat.last_report, due));
        }
        due <= now
    }
}

/// The answer to an applicant, and the enrolment to give to the machine if the log lacks it.
pub fn enrolment_progress(
    state: &State,
    host: &HostName,
    request: EnrolmentRequest,
    now: Timestamp,
) -> (Progress, Option<Signed<Enrolment>>) {
    let key = match &request {
        EnrolmentRequest::Apply(enrolment) => enrolment.application.key,
        EnrolmentRequest::Check(key) => *key,
    };
    match (state.enrolment(host, &key), request) {
        (Some(progress), _) => (progress, None),
        (None, EnrolmentRequest::Check(_)) => {
            (Progress::Refused("this key was turned away".into()), None)
        }
        (None, EnrolmentRequest::Apply(enrolment)) => {
            let verdict = Admission::new(state, now).enrolment(host, &enrolment);
            (verdict.map_or_else(Progress::Refused, |()| Progress::Received), Some(enrolment))
        }
    }
}

fn parse_command(bytes: &[u8]) -> Result<Signed<Command>, Rejection> {
    serde_json::from_slice(bytes).map_err(|error| {
        // A command from a newer nixfleet still gets its answer, if its nonce can be found.
        let json = serde_json::from_slice::<serde_json::Value>(bytes).unwrap_or_default();
        let nonce = json["body"]["nonce"].as_str().and_then(|nonce| nonce.parse().ok());
        Rejection::Command { nonce, reason: unreadable(&error) }
    })
}
