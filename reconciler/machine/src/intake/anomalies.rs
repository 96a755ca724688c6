//! Turns a host's odd behaviour into facts.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_planner::{ANOMALY_SECONDS, ListedHost, State};
use nixfleet_proto::{
    Digest, HostName, Text,
    access::Anomaly,
    log::Fact,
    report::{Heartbeat, Report},
    time::{Span, Timestamp, after, seconds_between},
};

/// How many bad signatures, failures or silences within [`ANOMALY_SECONDS`] are an anomaly.
const REPEATS: usize = 3;
/// A long time, in multiples of the time after which a host is offline.
const LONG: i64 = 10;
/// An anomaly that goes on is logged again this often.
const RENEW_SECONDS: i64 = 600;

/// What one reconciler has noticed since it started. None of it is stored.
#[derive(Debug, Clone)]
pub(crate) struct AnomalyDetector {
    offline_after_seconds: i64,
    hosts: BTreeMap<HostName, HostHistory>,
    failures: Incidents,
    silences: Incidents,
    /// Each stays until the log holds it.
    found: BTreeMap<(HostName, Anomaly), (Timestamp, Text)>,
}

#[derive(Debug, Clone, Default)]
struct HostHistory {
    agents: RecentValues<u64>,
    boots: RecentValues<Digest>,
    /// A tick that is tried again shows its reports again.
    last_report: u64,
    incidents: BTreeMap<Anomaly, Strikes>,
}

/// The times at which a host did the same odd thing.
#[derive(Debug, Clone, Default)]
pub(super) struct Strikes(Vec<Timestamp>);

impl Strikes {
    /// Adds a strike, and says whether there are now enough for an anomaly.
    pub fn add(&mut self, now: Timestamp) -> bool {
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
struct RecentValues<T>(Vec<T>);

impl<T> Default for RecentValues<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: PartialEq> RecentValues<T> {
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
struct Incidents {
    /// The hosts that fail or are silent now. `None` before the first tick.
    current: Option<BTreeSet<HostName>>,
    /// The newest, of any cause.
    latest: Option<(HostName, Timestamp)>,
    /// Those that nothing explains so far. An incident of another host soon after still would.
    open: Vec<(HostName, Timestamp)>,
    /// Those that nothing explained, and that go on.
    lasting: BTreeMap<HostName, Timestamp>,
}

impl Incidents {
    /// Gives the hosts whose incident has now proved to be theirs alone. Hosts that fail within
    /// `margin` seconds of each other share a cause, which is an outage.
    fn judge<'a>(
        &mut self,
        down: impl Iterator<Item = (ListedHost<'a>, Timestamp)>,
        is_explained: impl Fn(ListedHost) -> bool,
        margin: i64,
        now: Timestamp,
    ) -> Vec<HostName> {
        let down: Vec<_> = down.collect();
        let current: BTreeSet<_> = down.iter().map(|(host, _)| host.name().clone()).collect();
        let before = self.current.take().unwrap_or_else(|| current.clone());
        for (host, at) in down.into_iter().filter(|(host, _)| !before.contains(host.name())) {
            let is_shared = |(other, then): &(HostName, Timestamp)| {
                other != host.name() && seconds_between(*then, at).abs() <= margin
            };
            self.open.retain(|incident| !is_shared(incident));
            if !self.latest.as_ref().is_some_and(is_shared) && !is_explained(host) {
                self.open.push((host.name().clone(), at));
            }
            self.latest = Some((host.name().clone(), at));
        }
        let own: Vec<_> = self.open.extract_if(.., |(_, at)| after(*at, margin) < now).collect();
        self.lasting.extend(own.iter().cloned());
        self.lasting.retain(|host, _| current.contains(host) && before.contains(host));
        self.current = Some(current);
        own.into_iter().map(|(host, _)| host).collect()
    }
}

impl AnomalyDetector {
    pub fn new(offline_after_seconds: u32) -> Self {
        Self {
            offline_after_seconds: offline_after_seconds.into(),
            hosts: BTreeMap::new(),
            failures: Incidents::default(),
            silences: Incidents::default(),
            found: BTreeMap::new(),
        }
    }

    /// Notes a report that verified.
    pub fn report(&mut self, report: &Report, now: Timestamp) {
        let history = self.history(&report.host);
        let is_new = history.last_report < report.sequence;
        history.last_report = history.last_report.max(report.sequence);
        if is_new && history.boots.goes_back_to(Digest::of(report.boot.as_str())) {
            let detail = "its reports come from two machines in turn";
            self.raise(&report.host, Anomaly::SharedKey, detail, now);
        }
    }

    /// Whether the heartbeat shows something new that is worth a tick.
    pub fn heartbeat(&mut self, host: &HostName, heartbeat: &Heartbeat, now: Timestamp) -> bool {
        let Some(instance) = heartbeat.instance else { return false };
        self.history(host).agents.goes_back_to(instance)
            && self.raise(host, Anomaly::SharedKey, "two agents are running with its key", now)
    }

    /// The facts for a tick. They come again until the log holds them.
    pub fn facts(&mut self, state: &State, now: Timestamp) -> Vec<Fact> {
        let Some(release) = state.release() else { return Vec::new() };
        self.judge_incidents(state, now);
        self.found.retain(|(host, anomaly), (at, _)| {
            state.listed(host).is_some_and(|host| {
                let logged_at = host.anomaly_logged_at(*anomaly);
                host.is_trusted()
                    && !release.security.anomalies.ignore.contains(anomaly)
                    && logged_at.is_none_or(|logged_at| after(logged_at, RENEW_SECONDS) <= *at)
            })
        });
        let fact = |((host, anomaly), (_, detail)): (&(HostName, _), &(_, Text))| Fact::Anomaly {
            host: host.clone(),
            anomaly: *anomaly,
            detail: detail.clone(),
        };
        self.found.iter().map(fact).collect()
    }

    fn judge_incidents(&mut self, state: &State, now: Timestamp) {
        let (margin, long) = (self.offline_after_seconds, self.offline_after_seconds * LONG);
        let watched = || state.roster().filter(|host| host.has_reported() && host.is_trusted());
        let is_explained = |host: ListedHost| host.may_be_disrupted(after(now, -long));

        let failing = watched().filter_map(|host| Some((host, host.failed_at()?)));
        for host in self.failures.judge(failing, is_explained, margin, now) {
            let detail = "its probes keep failing, while those of other hosts do not";
            self.strike(&host, Anomaly::RepeatedFailures, detail, now);
        }

        let silent = watched().filter_map(|host| Some((host, host.offline_since()?)));
        for host in self.silences.judge(silent, is_explained, margin, now) {
            let detail = "it keeps going silent, while other hosts do not";
            self.strike(&host, Anomaly::MissedHeartbeats, detail, now);
        }
        let is_due = |since: &Timestamp| after(*since, long) <= now;
        let lasting = self.silences.lasting.iter().filter(|(_, since)| is_due(since));
        for host in lasting.map(|(host, _)| host.clone()).collect::<Vec<_>>() {
            self.silences.lasting.remove(&host);
            if state.listed(&host).is_some_and(|host| !host.is_set_aside()) {
                let span = Span(long.unsigned_abs());
                let detail = format!("it alone went silent, and stayed so for over {span}");
                self.raise(&host, Anomaly::MissedHeartbeats, &detail, now);
            }
        }
    }

    fn strike(&mut self, host: &HostName, anomaly: Anomaly, detail: &str, now: Timestamp) {
        if self.history(host).incidents.entry(anomaly).or_default().add(now) {
            self.raise(host, anomaly, detail, now);
        }
    }

    /// Says whether the anomaly is new.
    pub fn raise(
        &mut self,
        host: &HostName,
        anomaly: Anomaly,
        detail: &str,
        now: Timestamp,
    ) -> bool {
        self.found.insert((host.clone(), anomaly), (now, detail.into())).is_none()
    }

    fn history(&mut self, host: &HostName) -> &mut HostHistory {
        self.hosts.entry(host.clone()).or_default()
    }
}
