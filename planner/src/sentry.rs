//! Bounds what each host can add to the log, and turns odd behaviour into facts.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Digest, HostName, Text,
    access::Anomaly,
    log::Fact,
    report::{Health, Heartbeat, Report},
    time::{Span, Timestamp, after, seconds_between},
};

use crate::{State, stages::access::ANOMALY_SECONDS, state::Host};

/// A host's allowance is this many bytes at once, and then so many a second. A message counts as
/// at least [`LEAST_BYTES`], for the decisions that follow from it.
const BURST_BYTES: i64 = 2 << 20;
const BYTES_PER_SECOND: i64 = 512;
const LEAST_BYTES: i64 = 4096;
/// How many bad signatures, failures or silences within [`ANOMALY_SECONDS`] are an anomaly.
const REPEATS: usize = 3;
/// A long time, in multiples of the time after which a host is offline.
const LONG: i64 = 10;
/// An anomaly that goes on is logged again this often.
const RENEW_SECONDS: i64 = 600;

/// What one reconciler has noticed since it started. None of it is stored.
#[derive(Debug, Clone)]
pub struct Sentry {
    offline_after_seconds: i64,
    hosts: BTreeMap<HostName, Watch>,
    failures: Lapses,
    silences: Lapses,
    /// Each stays until the log holds it.
    found: BTreeMap<(HostName, Anomaly), (Timestamp, Text)>,
    /// What this tick has changed, as it was before.
    unsettled: BTreeMap<HostName, Tally>,
}

#[derive(Debug, Clone, Default)]
struct Watch {
    tally: Tally,
    agents: Turns<u64>,
    boots: Turns<Digest>,
    /// A tick that is tried again shows its reports again.
    last_report: u64,
    lapses: BTreeMap<Anomaly, Strikes>,
}

/// What a host's messages have added up to.
#[derive(Debug, Clone, Default)]
struct Tally {
    /// When all that it has sent is paid for.
    paid_at: Option<Timestamp>,
    bad_signatures: Strikes,
}

#[derive(Debug, Clone, Default)]
struct Strikes(Vec<Timestamp>);

impl Strikes {
    /// Whether this one makes an anomaly.
    fn add(&mut self, now: Timestamp) -> bool {
        self.0.retain(|at| now < after(*at, ANOMALY_SECONDS));
        self.0.push(now);
        let is_enough = self.0.len() >= REPEATS;
        if is_enough {
            self.0.clear();
        }
        is_enough
    }
}

/// The last few values, newest last. One machine never goes back to an earlier one.
#[derive(Debug, Clone)]
struct Turns<T>(Vec<T>);

impl<T> Default for Turns<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: PartialEq> Turns<T> {
    fn goes_back_to(&mut self, value: T) -> bool {
        const REMEMBERED: usize = 8;
        if self.0.last() == Some(&value) {
            return false;
        }
        let earlier = self.0.iter().position(|other| *other == value);
        if let Some(index) = earlier.or((self.0.len() == REMEMBERED).then_some(0)) {
            self.0.remove(index);
        }
        self.0.push(value);
        earlier.is_some()
    }
}

/// The times that hosts began to fail, or went silent.
#[derive(Debug, Clone, Default)]
struct Lapses {
    /// The hosts that are in one. `None` before the first look.
    current: Option<BTreeSet<HostName>>,
    /// The newest, of any cause.
    latest: Option<(HostName, Timestamp)>,
    /// Those that nothing explains so far. Another host's, soon after, still would.
    open: Vec<(HostName, Timestamp)>,
    /// Those that nothing explained, and that go on.
    lasting: BTreeMap<HostName, Timestamp>,
}

impl Lapses {
    /// Gives the hosts whose lapse has now proved to be theirs alone. Hosts that lapse within
    /// `margin` seconds of each other share a cause, which is an outage.
    fn judge<'a>(
        &mut self,
        down: impl Iterator<Item = (&'a Host, Timestamp)>,
        is_explained: impl Fn(&Host) -> bool,
        margin: i64,
        now: Timestamp,
    ) -> Vec<HostName> {
        let down: Vec<_> = down.collect();
        let current: BTreeSet<_> = down.iter().map(|(host, _)| host.name.clone()).collect();
        let before = self.current.take().unwrap_or_else(|| current.clone());
        for (host, at) in down.into_iter().filter(|(host, _)| !before.contains(&host.name)) {
            let is_shared = |(other, then): &(HostName, Timestamp)| {
                *other != host.name && seconds_between(*then, at).abs() <= margin
            };
            self.open.retain(|lapse| !is_shared(lapse));
            if !self.latest.as_ref().is_some_and(is_shared) && !is_explained(host) {
                self.open.push((host.name.clone(), at));
            }
            self.latest = Some((host.name.clone(), at));
        }
        let own: Vec<_> = self.open.extract_if(.., |(_, at)| after(*at, margin) < now).collect();
        self.lasting.extend(own.iter().cloned());
        self.lasting.retain(|host, _| current.contains(host) && before.contains(host));
        self.current = Some(current);
        own.into_iter().map(|(host, _)| host).collect()
    }
}

impl Sentry {
    pub fn new(offline_after_seconds: u32) -> Self {
        Self {
            offline_after_seconds: offline_after_seconds.into(),
            hosts: BTreeMap::new(),
            failures: Lapses::default(),
            silences: Lapses::default(),
            found: BTreeMap::new(),
            unsettled: BTreeMap::new(),
        }
    }

    /// Starts a tick. If the last one did not get through, this one reads the same messages, so
    /// what they cost then is given back: a full disk must not make every host look like a flood.
    pub fn begin(&mut self) {
        for (host, tally) in std::mem::take(&mut self.unsettled) {
            self.watch(&host).tally = tally;
        }
    }

    /// Ends a tick that got through.
    pub fn settle(&mut self) {
        self.unsettled.clear();
    }

    /// Whether a host may add a message of this size to the log now. If so, it is charged.
    pub fn allows(&mut self, host: &HostName, bytes: usize, now: Timestamp) -> bool {
        let allowed = self.has_room(host, bytes, now);
        if !allowed {
            let detail = "it reports far more than a host needs to, so most of that is dropped";
            self.find(host, Anomaly::ReportRate, detail, now);
        }
        allowed
    }

    /// As [`Sentry::allows`], for a message that was held back before: a refusal is no anomaly.
    pub fn has_room(&mut self, host: &HostName, bytes: usize, now: Timestamp) -> bool {
        let tally = self.tally(host);
        let paid_at = after(tally.paid_at.map_or(now, |paid_at| paid_at.max(now)), cost(bytes));
        let allowed = paid_at <= after(now, BURST_BYTES / BYTES_PER_SECOND);
        if allowed {
            tally.paid_at = Some(paid_at);
        }
        allowed
    }

    /// Gives back the cost of each report that tells a step of a task. The log asked for those, so
    /// a host may run jobs as fast as it is given them.
    pub fn refund(&mut self, state: &State, facts: &[Fact]) {
        let mut told = BTreeSet::new();
        for fact in facts {
            let Fact::Report(report) = fact else { continue };
            let before = told.len();
            told.extend(state.task_news(report).into_iter().map(|step| (&report.host, step)));
            if told.len() > before {
                let bytes = serde_json::to_vec(report).map_or(0, |json| json.len());
                let paid_at = &mut self.tally(&report.host).paid_at;
                *paid_at = paid_at.map(|at| after(at, -cost(bytes)));
            }
        }
    }

    /// Notes a host that sends faster than the bus can store.
    pub fn flood(&mut self, host: &HostName, now: Timestamp) {
        self.find(host, Anomaly::ReportRate, "it floods the bus", now);
    }

    /// Notes a report that verified.
    pub fn report(&mut self, report: &Report, now: Timestamp) {
        let watch = self.watch(&report.host);
        let is_new = watch.last_report < report.sequence;
        watch.last_report = watch.last_report.max(report.sequence);
        if is_new && watch.boots.goes_back_to(Digest::of(report.boot.as_str())) {
            let detail = "its reports come from two machines in turn";
            self.find(&report.host, Anomaly::SharedKey, detail, now);
        }
    }

    /// Notes a report that the host's login sent, and that its key did not sign.
    pub fn bad_signature(&mut self, host: &HostName, now: Timestamp) {
        if self.tally(host).bad_signatures.add(now) {
            let detail = "its login keeps sending reports that its key did not sign";
            self.find(host, Anomaly::BadSignatures, detail, now);
        }
    }

    /// Whether the heartbeat shows something new that is worth a tick.
    pub fn heartbeat(&mut self, host: &HostName, heartbeat: &Heartbeat, now: Timestamp) -> bool {
        let Some(instance) = heartbeat.instance else { return false };
        self.watch(host).agents.goes_back_to(instance)
            && self.find(host, Anomaly::SharedKey, "two agents are running with its key", now)
    }

    /// The facts for a tick. They come again until the log holds them.
    pub fn facts(&mut self, state: &State, now: Timestamp) -> Vec<Fact> {
        let Some(release) = &state.release else { return Vec::new() };
        self.judge_lapses(state, now);
        self.found.retain(|(host, anomaly), (at, _)| {
            let logged = state.access.sighting(host, *anomaly);
            state.hosts.get(host).is_some_and(Host::is_trusted)
                && !release.security.anomalies.ignore.contains(anomaly)
                && logged.is_none_or(|logged| after(logged.at, RENEW_SECONDS) <= *at)
        });
        let fact = |((host, anomaly), (_, detail)): (&(HostName, _), &(_, Text))| Fact::Anomaly {
            host: host.clone(),
            anomaly: *anomaly,
            detail: detail.clone(),
        };
        self.found.iter().map(fact).collect()
    }

    fn judge_lapses(&mut self, state: &State, now: Timestamp) {
        let (margin, long) = (self.offline_after_seconds, self.offline_after_seconds * LONG);
        let watched =
            || state.hosts.iter().filter(|host| host.report.is_some() && host.is_trusted());
        let is_explained = |host: &Host| is_explained(state, host, after(now, -long));

        let failing = watched().filter(|host| matches!(host.health(), Health::Failed(_)));
        let failing = failing.map(|host| (host, host.reported_at));
        for host in self.failures.judge(failing, is_explained, margin, now) {
            let detail = "its probes keep failing, while those of other hosts do not";
            self.strike(&host, Anomaly::RepeatedFailures, detail, now);
        }

        let silent = watched().filter(|host| host.is_offline());
        let silent = silent.map(|host| (host, host.presence_since));
        for host in self.silences.judge(silent, is_explained, margin, now) {
            let detail = "it keeps going silent, while other hosts do not";
            self.strike(&host, Anomaly::MissedHeartbeats, detail, now);
        }
        let is_due = |since: &Timestamp| after(*since, long) <= now;
        let lasting = self.silences.lasting.iter().filter(|(_, since)| is_due(since));
        for host in lasting.map(|(host, _)| host.clone()).collect::<Vec<_>>() {
            self.silences.lasting.remove(&host);
            if state.hosts.get(&host).is_some_and(|host| !host.absent && !host.is_held()) {
                let span = Span(long.unsigned_abs());
                let detail = format!("it alone went silent, and stayed so for over {span}");
                self.find(&host, Anomaly::MissedHeartbeats, &detail, now);
            }
        }
    }

    fn strike(&mut self, host: &HostName, anomaly: Anomaly, detail: &str, now: Timestamp) {
        if self.watch(host).lapses.entry(anomaly).or_default().add(now) {
            self.find(host, anomaly, detail, now);
        }
    }

    /// Whether it is new.
    fn find(&mut self, host: &HostName, anomaly: Anomaly, detail: &str, now: Timestamp) -> bool {
        self.found.insert((host.clone(), anomaly), (now, detail.into())).is_none()
    }

    fn tally(&mut self, host: &HostName) -> &mut Tally {
        let tally = &mut self.hosts.entry(host.clone()).or_default().tally;
        self.unsettled.entry(host.clone()).or_insert_with(|| tally.clone());
        tally
    }

    fn watch(&mut self, host: &HostName) -> &mut Watch {
        self.hosts.entry(host.clone()).or_default()
    }
}

/// In seconds of a host's allowance.
fn cost(bytes: usize) -> i64 {
    i64::try_from(bytes).unwrap_or(i64::MAX).max(LEAST_BYTES) / BYTES_PER_SECOND
}

/// Whether a person or a rollout may be why a host fails or is silent. A rollout that has moved
/// since `recently` still counts.
fn is_explained(state: &State, host: &Host, recently: Timestamp) -> bool {
    let rollout = host.channel.and_then(|channel| state.acting(channel));
    host.has_slot()
        || host.is_tasked()
        || host.staged
        || host.failed_in.is_some()
        || host.absent
        || host.is_held()
        || host.optional
        || rollout.is_some_and(|rollout| {
            rollout.state.is_live()
                || rollout.progress_at > recently
                || rollout.ended_at.is_some_and(|ended_at| ended_at > recently)
        })
}
