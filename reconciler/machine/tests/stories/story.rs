//! A driver in memory, with hosts that send a heartbeat every five seconds.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt::Write,
    sync::Arc,
    time::Duration,
};

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{VerifiedRelease, sign_fleet};
use nixfleet_planner::{State, View, answers};
use nixfleet_proto::{
    Digest, FleetName, HostName, Identity, Signed, Version,
    access::Logins,
    capability::AgentInfo,
    command::{Action, Answer, Command},
    intent::{Epoch, Intent},
    log::{Entry, Fact, ReadPositions},
    report::{Heartbeat, Report},
    time::{Timestamp, after},
};
use nixfleet_reconciler_machine::{
    Effect, Election, FailureKind, Inbox, Input, LogEnd, Machine, Offer, Origin, ReceivedReport,
    Replica, Request, Settings, Term, World, is_signed_by,
};
use serde_json::json;

pub struct Story {
    pub machine: Machine<&'static str>,
    pub now: Timestamp,
    uptime: Duration,
    wake_at: Option<Duration>,
    pub term: Option<Term>,
    pub ticks: usize,
    /// TOML that comes before the hosts of each release.
    pub settings: String,

    pub log: Vec<Entry>,
    pub end: Option<LogEnd>,
    releases: BTreeMap<Digest, Arc<VerifiedRelease>>,
    pub reports: Vec<ReceivedReport>,
    commands: Vec<Vec<u8>>,
    pub intents: BTreeMap<HostName, Intent>,
    pub logins: Logins,
    /// What each publisher was told.
    pub published: Vec<(&'static str, Answer)>,
    /// While set, appends fail in this way.
    pub failing: Option<FailureKind>,

    /// The last report of each host.
    hosts: BTreeMap<&'static str, Report>,
    pub silent: BTreeSet<&'static str>,
    pub clocks_ahead: i64,
    /// How far the reconciler's own wall clock is ahead of `now`.
    pub wall_ahead: i64,
    /// While set, new logins get this answer, or none.
    pub reloads: Option<Option<&'static str>>,
}

pub fn name(host: &str) -> HostName {
    host.parse().unwrap()
}

pub fn identity(name: &str) -> Identity {
    Identity::from_seed(Digest::of(name).as_bytes())
}

pub fn digest(entry: &Entry) -> Digest {
    Digest::of(serde_json::to_vec(entry).unwrap())
}

fn new_machine() -> Machine<&'static str> {
    let settings = Settings {
        name: "this one".into(),
        tick: Duration::from_secs(30),
        debounce: Duration::ZERO,
        offline_after_seconds: 90,
        verify_report: is_signed_by,
    };
    Machine::new(settings, empty_replica(Timestamp::UNIX_EPOCH))
}

fn empty_replica(now: Timestamp) -> Replica {
    Replica::new(State::new(FleetName::default(), Epoch(now.as_millisecond())), None, &[])
}

impl Story {
    /// The hosts `a`, `b` and `c` have been healthy on `v0` for an hour. `new` has no key.
    pub fn new(settings: &str) -> Self {
        let (log, releases, reports, commands, intents, logins, published, hosts, silent) =
            Default::default();
        let mut story = Self {
            machine: new_machine(),
            now: "2026-03-28T12:00:00Z".parse().unwrap(),
            uptime: Duration::ZERO,
            wake_at: None,
            term: Election::new(0, true, Duration::ZERO).term(Duration::ZERO),
            ticks: 0,
            settings: settings.to_owned(),
            failing: None,
            clocks_ahead: 0,
            wall_ahead: 0,
            reloads: None,
            end: None,
            log,
            releases,
            reports,
            commands,
            intents,
            logins,
            published,
            hosts,
            silent,
        };
        story.restart().push("v0");
        let state = story.state();
        for planned in state.release().unwrap().channels.values().flat_map(|part| &part.plan.hosts)
        {
            let Some(host) = ["a", "b", "c"].into_iter().find(|it| planned.name.as_str() == *it)
            else {
                continue;
            };
            let report = json!({
                "version": 1, "fleet": "default", "host": host, "sequence": 0, "at": story.now,
                "boot": "1", "running": "v0", "kept": [], "held": false, "health": "passing",
                "probes": [], "passed": planned.probes_hash, "agent": AgentInfo::current(),
            });
            story.hosts.insert(host, serde_json::from_value(report).unwrap());
            story.report(host, |_| {});
        }
        story.pass(3600);
        assert_eq!(story.view(|it| it.rollouts()[0].state.to_string()), "Terminal");
        story
    }

    pub fn restart(&mut self) -> &mut Self {
        self.machine = new_machine();
        self.machine.open(empty_replica(self.now), self.end.into_iter().collect());
        self.catch_up();
        self.give(Input::Start);
        self.give(Input::Listening(self.now))
    }

    /// Gives the input, and runs every tick that is then due.
    pub fn give(&mut self, input: Input<&'static str>) -> &mut Self {
        let mut inputs = VecDeque::from([input]);
        for _ in 0..10_000 {
            let is_due = self.wake_at.is_some_and(|at| at <= self.uptime);
            let Some(input) = inputs.pop_front().or(is_due.then_some(Input::Wake)) else {
                return self;
            };
            let (wall, uptime, term) = (after(self.now, self.wall_ahead), self.uptime, self.term);
            let output = self
                .machine
                .step(World { wall, uptime, term, is_unrivalled: term.is_some() }, input);
            self.wake_at = output.wake_at;
            for effect in output.effects {
                match effect {
                    Effect::Request(request) => inputs.push_back(self.serve(request)),
                    Effect::SetLogins(_) if self.reloads.is_some() => {
                        inputs.extend(
                            self.reloads.flatten().map(|cause| Input::LoginsFailed(cause.into())),
                        );
                    }
                    Effect::SetLogins(logins) => {
                        self.logins = *logins;
                        inputs.push_back(Input::LoginsApplied);
                    }
                    Effect::Answer(publisher, answer) => self.published.push((publisher, answer)),
                    Effect::TickEnded { .. } => self.ticks += 1,
                    _ => {}
                }
            }
        }
        panic!("the machine never rests");
    }

    fn catch_up(&mut self) {
        let releases: Vec<_> = self.releases.values().cloned().collect();
        for entry in &self.log[self.state().sequence() as usize..] {
            self.machine.fold(entry, digest(entry), &releases).unwrap();
        }
    }

    fn serve(&mut self, request: Request) -> Input<&'static str> {
        match request {
            Request::CatchUp => self.catch_up(),
            Request::StoreEnd(end) => self.end = Some(end),
            Request::Probe { .. } | Request::Compact { .. } => {}
            Request::Read(after) => {
                return Input::Read(Inbox {
                    reports: self.reports[after.reports as usize..].to_vec(),
                    commands: self.commands[after.commands as usize..].to_vec(),
                    positions: ReadPositions {
                        reports: self.reports.len() as u64,
                        commands: self.commands.len() as u64,
                    },
                    has_all_reports: true,
                    has_all_commands: true,
                });
            }
            Request::Append(entry, release) => {
                if let Some(kind) = self.failing {
                    return Input::Failed(crate::failure(kind));
                }
                self.releases.extend(release.map(|it| (it.release().digest, it)));
                self.log.push(*entry);
                self.catch_up();
            }
            Request::LookUpIntents(hosts) => {
                let look_up = |host| (self.intents.get(&host).map(|it| it.position), host);
                return Input::LookedUp(
                    hosts.into_iter().map(look_up).map(|(at, host)| (host, at)).collect(),
                );
            }
            Request::StoreIntents(intents) => {
                self.intents.extend(intents.into_iter().map(|it| (it.host.clone(), it)))
            }
        }
        Input::Done
    }

    /// Time passes while the reconciler stands still.
    pub fn skip(&mut self, seconds: i64) -> &mut Self {
        self.now = after(self.now, seconds);
        self.uptime += Duration::from_secs(seconds as u64);
        self
    }

    pub fn pass(&mut self, seconds: i64) -> &mut Self {
        for start in (0..seconds).step_by(5) {
            self.skip(5.min(seconds - start));
            let heard = self.hosts.keys().filter(|host| !self.silent.contains(*host));
            let heard = heard.map(|host| (name(host), self.heartbeat(host))).collect();
            self.give(Input::Heartbeats(after(self.now, self.wall_ahead), heard));
        }
        self
    }

    pub fn heartbeat(&self, host: &str) -> Heartbeat {
        Heartbeat {
            version: Version,
            at: after(self.now, self.clocks_ahead),
            intent: self.intents.get(&name(host)).map(|intent| intent.position),
            last_report: self.hosts[host].sequence,
            instance: None,
        }
    }

    pub fn sign(&self, closure: &str, signed_at: Timestamp) -> Arc<VerifiedRelease> {
        let mut text = format!(
            "{}\n[channels.stable]\nrolloutPolicy = 'main'\nfreshnessWindow = 1440\n",
            self.settings
        );
        if !self.settings.contains("rolloutPolicies") {
            text += "[rolloutPolicies.main]\nstrategy = 'all-at-once'\n";
        }
        for (operator, roles) in [("ops", "'admin', 'operator'"), ("guest", "'viewer'")] {
            let key = identity(operator).public();
            writeln!(text, "[operators.{operator}]\npubkey = '{key}'\nroles = [{roles}]").unwrap();
        }
        for host in ["a", "b", "c", "new"] {
            writeln!(text, "[hosts.{host}]\nchannel = 'stable'\nclosureHash = '{closure}'")
                .unwrap();
            if host != "new" {
                writeln!(text, "pubkey = '{}'", identity(host).public()).unwrap();
            }
        }
        let key = SigningKey::from_bytes(&[1; 32]);
        sign_fleet(&text, &closure.parse().unwrap(), signed_at, &key).unwrap().into()
    }

    pub fn offer(
        &mut self,
        release: Arc<VerifiedRelease>,
        origin: Origin<&'static str>,
    ) -> &mut Self {
        let digest = Some(release.release().digest);
        self.give(Input::Offer(Offer { release: Ok(release), digest, origin }))
    }

    pub fn push(&mut self, closure: &str) -> &mut Self {
        let now = self.pass(1).now;
        let release = self.sign(closure, now);
        self.offer(release, Origin::Source)
    }

    pub fn next_report(&mut self, host: &str) -> &mut Report {
        let report = self.hosts.get_mut(host).unwrap();
        report.sequence += 1;
        report
    }

    pub fn report(&mut self, host: &str, change: impl FnOnce(&mut Report)) -> &mut Self {
        let report = self.next_report(host);
        change(report);
        let report = Signed::new(report.clone(), &identity(host));
        self.store_report(host, &report)
    }

    pub fn store_report(&mut self, sender: &str, report: &Signed<Report>) -> &mut Self {
        self.reports
            .push(ReceivedReport::parse(name(sender), &serde_json::to_vec(report).unwrap()));
        self.give(Input::Stored)
    }

    pub fn command(&self, action: Action, by: &str) -> Command {
        let (key, nonce) = (identity(by).public(), Digest::of(self.commands.len().to_le_bytes()));
        let (fleet, expires_at) = (FleetName::default(), after(self.now, 120));
        Command { version: Version, fleet, key, nonce, expires_at, action, reason: None }
    }

    pub fn send(&mut self, command: &Signed<Command>) -> &mut Self {
        self.commands.push(serde_json::to_vec(command).unwrap());
        self.give(Input::Stored)
    }

    /// The admin's command must be obeyed.
    pub fn run(&mut self, action: Action) -> &mut Self {
        let command = Signed::new(self.command(action, "ops"), &identity("ops"));
        let mut given = self.send(&command).log.iter().flat_map(answers);
        let (_, answer) = given.find(|(nonce, _)| *nonce == command.nonce).unwrap();
        assert!(answer.done, "{}", answer.message);
        self
    }

    pub fn state(&self) -> Arc<State> {
        self.machine.replica().state().clone()
    }

    pub fn view<T>(&self, read: impl FnOnce(&View) -> T) -> T {
        read(&View::new(&self.state(), self.now))
    }

    /// Such as `a report-rate, b clock-skew`, for the alerts about hosts.
    pub fn alerts(&self) -> String {
        let alerts = self.view(|it| it.alerts()).into_iter();
        let about_hosts = alerts.filter_map(|it| Some(format!("{} {}", it.host?, it.kind)));
        about_hosts.filter(|it| !it.starts_with("new")).collect::<Vec<_>>().join(", ")
    }

    /// The facts that the log gains meanwhile.
    pub fn facts(&mut self, meanwhile: impl FnOnce(&mut Self) -> &mut Self) -> Vec<Fact> {
        let before = self.log.len();
        meanwhile(self).log[before..].iter().flat_map(|entry| entry.facts.clone()).collect()
    }
}
