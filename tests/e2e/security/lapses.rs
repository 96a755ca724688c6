//! Which failures and silences count against a host. Hours pass here, so the clock is the test's.

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Releases, Sentry, State, View, apply, plan};
use nixfleet_proto::{
    HostName, Identity, Signed,
    access::Standing,
    intent::Epoch,
    log::{Entry, Fact, Presence},
    report::Fault,
    time::after,
};

use super::*;

const HOSTS: [&str; 3] = ["a", "b", "c"];
const OFFLINE_AFTER: u32 = 90;
const HOUR: i64 = 3600;

struct Story {
    fleet: Fleet,
    state: State,
    sentry: Sentry,
    releases: Releases,
    now: Timestamp,
}

impl Story {
    /// Every host has been healthy on `v0` for an hour, and the fleet suspends.
    fn new(settings: &str) -> Self {
        let fleet = Fleet::new(&HOSTS).with("anomalies.suspend = true").with(settings);
        let (state, sentry) =
            (State::new(FleetName::default(), Epoch(1)), Sentry::new(OFFLINE_AFTER));
        let mut story =
            Self { fleet, state, sentry, releases: Releases::new(), now: Timestamp::now() };
        let mut facts = vec![story.release("v0")];
        facts.extend(HOSTS.map(|host| presence(host, Presence::Online)));
        facts.extend(HOSTS.map(|host| story.report(host, Health::Passing)));
        story.tick(facts);
        assert_eq!(View::new(&story.state, story.now).rollouts()[0].state.to_string(), "Terminal");
        story.pass(HOUR);
        story
    }

    fn release(&mut self, version: &str) -> Fact {
        self.fleet.release(version);
        let files = nixfleet_ci_signer::read_release(&self.fleet.path("release")).unwrap();
        let release = VerifiedRelease::reopen(files.clone(), files.digest()).unwrap();
        self.releases.insert(files.digest(), release.release().clone());
        Fact::Release(files.digest())
    }

    fn report(&self, host: &str, health: Health) -> Fact {
        let plans = self.releases.values().flat_map(|release| release.channels.values());
        let planned = plans.flat_map(|it| &it.plan.hosts).find(|it| it.name.as_str() == host);
        let passed = Some(planned.unwrap().probes_hash);
        let report = Report { health, passed, ..report(host, self.state.sequence() + 1) };
        Fact::Report(Signed::new(report, &Identity::from_seed(&[1; 32])))
    }

    fn tick(&mut self, mut facts: Vec<Fact>) {
        facts.extend(self.sentry.facts(&self.state, self.now));
        let decisions = plan(&self.state, &facts, &self.releases, self.now).unwrap().decisions;
        let entry = Entry {
            version: Version,
            sequence: self.state.sequence() + 1,
            epoch: self.state.epoch(),
            previous: None,
            at: self.now,
            read: self.state.read(),
            facts,
            decisions,
        };
        apply(&mut self.state, &entry, &self.releases).unwrap();
    }

    fn pass(&mut self, seconds: i64) {
        for _ in 0..seconds / 30 {
            self.now = after(self.now, 30);
            self.tick(Vec::new());
        }
    }

    /// Three times over, these hosts fail their probes, go silent, and come back.
    fn flap(&mut self, hosts: &[&str]) {
        let failed = Health::Failed(Fault::Probe { name: "service".into(), detail: "down".into() });
        for _ in 0..3 {
            self.tick(hosts.iter().map(|host| self.report(host, failed.clone())).collect());
            self.tick(hosts.iter().map(|host| presence(host, Presence::Offline)).collect());
            self.pass(120);
            self.tick(hosts.iter().map(|host| presence(host, Presence::Online)).collect());
            self.tick(hosts.iter().map(|host| self.report(host, Health::Passing)).collect());
            self.pass(120);
        }
    }

    fn anomalies(&self) -> Vec<String> {
        let alerts = View::new(&self.state, self.now).alerts().into_iter();
        let anomalies = alerts.filter(|alert| alert.message.as_str().contains("is suspect"));
        anomalies.map(|alert| format!("{} {}", alert.host.unwrap(), alert.kind)).collect()
    }

    fn suspended(&self) -> Vec<String> {
        let hosts = View::new(&self.state, self.now).hosts().into_iter();
        hosts
            .filter(|it| it.standing == Standing::Suspended)
            .map(|it| it.name.to_string())
            .collect()
    }
}

fn presence(host: &str, presence: Presence) -> Fact {
    Fact::Presence { host: host.parse().unwrap(), presence }
}

#[test]
fn a_host_that_alone_keeps_failing_and_going_silent_stays_suspended() {
    let mut story = Story::new("");
    story.flap(&["a"]);
    assert_eq!(story.anomalies(), ["a repeated-failures", "a missed-heartbeats"]);
    assert_eq!(story.suspended(), ["a"]);
    story.pass(2 * HOUR);
    assert_eq!((story.anomalies(), story.suspended()), (vec![], vec!["a".to_owned()]));
}

#[test]
fn a_kind_that_the_fleet_ignores_does_not_count() {
    let mut story = Story::new("anomalies.ignore = ['missed-heartbeats']");
    story.flap(&["a"]);
    assert_eq!(story.anomalies(), ["a repeated-failures"]);
    assert!(story.suspended().is_empty());
}

#[test]
fn what_hosts_go_through_together_is_an_outage() {
    let mut story = Story::new("");
    story.flap(&["a", "b"]);
    story.tick(["a", "b"].map(|host| presence(host, Presence::Offline)).into());
    story.pass(HOUR);
    assert_eq!((story.anomalies(), story.suspended()), (vec![], vec![]));

    story.tick(vec![presence("c", Presence::Offline)]);
    story.pass(HOUR);
    assert_eq!(story.anomalies(), ["c missed-heartbeats"]);
}

#[test]
fn what_a_host_goes_through_in_a_rollout_does_not_count() {
    let mut story = Story::new("rolloutPolicies.main.waves = [{ selector.hosts = ['c'] }]");
    let release = story.release("v1");
    story.tick(vec![release]);
    story.flap(&["c"]);
    story.flap(&["a"]);
    assert_eq!((story.anomalies(), story.suspended()), (vec![], vec![]));
}

#[test]
fn messages_that_a_failed_tick_reads_again_are_charged_once() {
    let (mut story, host) = (Story::new(""), "a".parse::<HostName>().unwrap());
    let read = |story: &mut Story| {
        story.sentry.begin();
        story.sentry.allows(&host, Report::MAX_BYTES, story.now);
        story.sentry.bad_signature(&host, story.now);
    };
    for _ in 0..100 {
        read(&mut story);
    }
    story.tick(Vec::new());
    assert_eq!(story.anomalies(), [""; 0]);
    for _ in 0..100 {
        read(&mut story);
        story.sentry.settle();
    }
    story.tick(Vec::new());
    assert_eq!(story.anomalies(), ["a report-rate", "a bad-signatures"]);
}
