//! Drives the real reconciler machine, as the server's driver does, through crashes and pauses.
//!
//! Its period is a day, so a deadline that it forgets shows as a rollout that hangs.

use std::{collections::BTreeMap, time::Duration};

use nixfleet_proto::{
    HostName,
    access::Sender,
    log::{Fact, ReadPositions},
    time::Timestamp,
};
use nixfleet_reconciler_machine::{
    self as machine, BEACON_INTERVAL, Effect, Election, Failure, FailureKind, Inbox, Machine,
    Offer, Origin, Replica, Request, Settings, is_signed_by,
};

use crate::{
    fleet::host_index,
    storage::{digest, empty_state},
    world::{Event, SECOND, World, instant, millis},
};

pub type Input = machine::Input<()>;

/// Few enough that some ticks leave reports unread.
const REPORTS_PER_TICK: usize = 256;

#[derive(Default)]
pub struct Reconciler {
    /// `None` while it is down.
    pub process: Option<Process>,
    pub clock_ahead: i64,
}

pub struct Process {
    pub machine: Machine<()>,
    election: Election,
    started: i64,
    /// Since when it has been paused, and the request that it was about to make.
    paused: Option<(i64, Option<Request>)>,
    /// The write that it takes for the last of each host's intent.
    known_intents: BTreeMap<HostName, u64>,
    pub wake_at: Option<i64>,
    /// Until then it may hold its orders back for hosts that it has yet to hear.
    pub waits_until: i64,
    /// The earliest wake that is in the world's queue.
    alarm: Option<i64>,
}

impl Process {
    fn uptime(&self, now: i64) -> Duration {
        Duration::from_millis((now - self.started) as u64)
    }

    pub fn leads(&self, now: i64) -> bool {
        self.paused.is_none() && self.election.term(self.uptime(now)).is_some()
    }
}

fn failure(kind: FailureKind) -> Failure {
    Failure { kind, cause: "the simulator says so".into() }
}

impl World {
    fn process(&mut self, index: usize) -> &mut Process {
        self.reconcilers[index].process.as_mut().expect("it runs")
    }

    fn is_awake(&self, index: usize) -> bool {
        self.reconcilers[index].process.as_ref().is_some_and(|it| it.paused.is_none())
    }

    /// Its wall clock.
    pub fn clock_of(&self, index: usize) -> Timestamp {
        instant(self.now + self.reconcilers[index].clock_ahead)
    }

    pub fn start_reconciler(&mut self, index: usize) {
        if self.reconcilers[index].process.is_some() {
            return;
        } else if !self.bus.is_up {
            return self.schedule(3 * SECOND, Event::ReconcilerStarts(index));
        }
        self.say(format_args!("reconciler {index} starts"));
        let settings = Settings {
            name: index.to_string().into(),
            tick: Duration::from_secs(86_400),
            debounce: Duration::from_millis(self.rng.pick(&[10, 500, 500])),
            offline_after_seconds: 90,
            verify_report: if self.bus.signs_reports { is_signed_by } else { |_, _| true },
        };
        let is_alone = self.reconcilers.iter().all(|other| other.process.is_none());
        self.reconcilers[index].process = Some(Process {
            machine: Machine::new(settings, Replica::new(empty_state(), None, &[])),
            election: Election::new(self.now as u64 * 2 + index as u64, is_alone, Duration::ZERO),
            started: self.now,
            paused: None,
            known_intents: BTreeMap::new(),
            wake_at: None,
            waits_until: 0,
            alarm: None,
        });
        let reached = self.storage.end.into_iter().collect();
        self.process(index).machine.open(Replica::new(empty_state(), None, &[]), reached);
        self.catch_up(index);
        self.feed(index, Input::Start);
        self.listen(index);
        self.poll_source(index);
    }

    pub fn crash_reconciler(&mut self, index: usize, span: i64) {
        self.say(format_args!("reconciler {index} is down for {}s", span / SECOND));
        self.reconcilers[index].process = None;
        self.schedule(span, Event::ReconcilerStarts(index));
    }

    pub fn pause_reconciler(&mut self, index: usize, span: i64, request: Option<Request>) {
        if self.is_awake(index) {
            self.say(format_args!("reconciler {index} is paused for {}s", span / SECOND));
            self.process(index).paused = Some((self.now, request));
            self.schedule(span, Event::ReconcilerResumes(index));
        }
    }

    pub fn resume_reconciler(&mut self, index: usize) {
        let process = self.reconcilers[index].process.as_mut();
        let Some((since, request)) = process.and_then(|it| it.paused.take()) else { return };
        self.say(format_args!("reconciler {index} resumes"));
        if let Some(answer) = request.map(|request| self.serve(index, request)) {
            self.step(index, answer);
        }
        self.reconnect_reconciler(index, self.now - since);
        self.poll_source(index);
    }

    /// The driver takes a jump of its clock for a break in its hearing.
    pub fn step_clock(&mut self, index: usize, ahead: i64) {
        let by = ahead - std::mem::replace(&mut self.reconcilers[index].clock_ahead, ahead);
        if by != 0 {
            self.say(format_args!("the clock of reconciler {index} is {}s ahead", ahead / SECOND));
            self.count("clock steps");
            self.reconnect_reconciler(index, by);
            // It counts the hosts' clocks at its next polls for heartbeats.
            (1..10)
                .for_each(|second| self.schedule(second * SECOND, Event::ReconcilerWakes(index)));
        }
    }

    pub fn deafen(&mut self, index: usize, ago: i64) {
        if self.is_awake(index) && self.process(index).machine.is_listening() {
            let since = instant(self.now + self.reconcilers[index].clock_ahead - ago);
            self.step(index, Input::Deaf(since, failure(FailureKind::Other)));
        }
    }

    fn reconnect_reconciler(&mut self, index: usize, deaf_for: i64) {
        self.deafen(index, deaf_for);
        self.listen(index);
    }

    /// Each new connection asks every host for a heartbeat.
    pub fn listen(&mut self, index: usize) {
        if self.bus.is_up && self.is_awake(index) {
            self.step(index, Input::Listening(self.clock_of(index)));
            self.step(
                index,
                Input::BusLimit(self.bus.is_at_limit.then(|| "it is out of files".into())),
            );
            // Its wait for the hosts ends at a poll for heartbeats.
            self.process(index).waits_until = self.now + 8 * SECOND;
            self.schedule(8 * SECOND, Event::ReconcilerWakes(index));
            (0..self.hosts.len()).for_each(|host| self.heartbeat(host));
        }
    }

    pub fn poll_source(&mut self, index: usize) {
        if let Some(release) = self.ci.served.clone() {
            let digest = Some(release.release().digest);
            self.feed(
                index,
                Input::Offer(Offer { release: Ok(release), digest, origin: Origin::Source }),
            );
        }
    }

    pub fn tell_reconcilers(&mut self, input: impl Fn(Timestamp) -> Input) {
        (0..self.reconcilers.len()).for_each(|index| self.feed(index, input(self.clock_of(index))));
    }

    pub fn send_beacons(&mut self) {
        self.schedule(BEACON_INTERVAL.as_millis() as i64, Event::Beacons);
        for sender in 0..self.reconcilers.len() {
            if !self.is_awake(sender) || !self.bus.is_up {
                continue;
            }
            let (now, process) = (self.now, self.process(sender));
            let beacon =
                process.election.beacon(process.machine.is_listening(), process.uptime(now));
            for index in 0..self.reconcilers.len() {
                let Some(process) =
                    self.reconcilers[index].process.as_mut().filter(|it| it.paused.is_none())
                else {
                    continue;
                };
                let (uptime, led) = (process.uptime(now), process.leads(now));
                process.election.hear(beacon, process.machine.is_listening(), uptime);
                if process.leads(now) != led {
                    self.schedule(0, Event::ReconcilerWakes(index));
                }
            }
        }
    }

    pub fn wake_reconciler(&mut self, index: usize) {
        if self.is_awake(index) {
            let now = self.now;
            self.process(index).alarm.take_if(|at| *at <= now);
            self.feed(index, Input::Wake);
        }
    }

    /// The driver polls for heartbeats all the time. Here that happens before each input.
    fn feed(&mut self, index: usize, input: Input) {
        if !self.is_awake(index) {
            return;
        }
        if self.process(index).machine.is_listening() && !matches!(input, Input::Heartbeats(..)) {
            self.step(index, Input::Heartbeats(self.clock_of(index), Vec::new()));
        }
        self.step(index, input);
    }

    fn step(&mut self, index: usize, input: Input) {
        let (now, wall, process) = (self.now, self.clock_of(index), self.process(index));
        let (uptime, is_unrivalled) = (process.uptime(now), process.election.is_vacant());
        let term = process.election.term(uptime);
        let output =
            process.machine.step(machine::World { wall, uptime, term, is_unrivalled }, input);
        process.wake_at =
            output.wake_at.map(|at| process.started + at.as_micros().div_ceil(1000) as i64);
        let overdue = process
            .machine
            .next_overdue()
            .map(|at| now + millis(at) - millis(process.machine.now()))
            .filter(|at| *at > now);
        let alarm = process.wake_at.into_iter().chain(overdue).min().map(|at| at.max(now));
        if let Some(at) = alarm.filter(|at| process.alarm.is_none_or(|set| *at < set || set < now))
        {
            process.alarm = Some(at);
            self.schedule(at - now, Event::ReconcilerWakes(index));
        }
        let answers: Vec<_> =
            output.effects.into_iter().filter_map(|it| self.carry_out_for(index, it)).collect();
        for answer in answers {
            if self.reconcilers[index].process.is_some() {
                self.step(index, answer);
            }
        }
    }

    fn carry_out_for(&mut self, index: usize, effect: Effect<()>) -> Option<Input> {
        self.reconcilers[index].process.as_ref()?;
        match effect {
            Effect::Request(request) if self.has_faults && self.rng.below(400) == 0 => {
                let span = self.rng.between(SECOND..=20 * SECOND);
                match self.rng.below(3) {
                    0 => self.crash_reconciler(index, span),
                    1 => self.pause_reconciler(index, span, Some(request)),
                    // It may have been carried out all the same.
                    _ => {
                        self.rng.percent(50).then(|| self.serve(index, request));
                        return Some(Input::Failed(failure(FailureKind::Other)));
                    }
                }
            }
            Effect::Request(request) => return Some(self.serve(index, request)),
            Effect::SetLogins(_) if self.goes_wrong(10) => {
                return Some(Input::LoginsFailed("a reload fails".into()));
            }
            Effect::SetLogins(logins) => {
                self.bus.logins = logins.hosts;
                return Some(Input::LoginsApplied);
            }
            Effect::Fetch => self.schedule(100, Event::SourceIsRead(index)),
            Effect::ForgetIntents => self.process(index).known_intents.clear(),
            Effect::Banned(Sender::Host(_)) => self.count("bans"),
            Effect::Leading => self.say(format_args!("reconciler {index} leads")),
            _ => {}
        }
        None
    }

    fn catch_up(&mut self, index: usize) {
        let (storage, process) = (&self.storage, self.reconcilers[index].process.as_mut());
        let machine = &mut process.expect("it runs").machine;
        for entry in &storage.log[machine.replica().state().sequence() as usize..] {
            machine.fold(entry, digest(entry), &storage.named_by(entry)).expect("the log folds");
        }
    }

    fn serve(&mut self, index: usize, request: Request) -> Input {
        let conflict = Input::Failed(failure(FailureKind::Conflict));
        let storage = &mut self.storage;
        let process = self.reconcilers[index].process.as_mut().expect("it runs");
        match request {
            _ if !self.bus.is_up => return Input::Failed(failure(FailureKind::Other)),
            Request::CatchUp => self.catch_up(index),
            Request::StoreEnd(end) => storage.end = Some(end),
            Request::Probe { .. } | Request::Compact { .. } => {}
            Request::Read(after) => {
                let reports =
                    storage.reports[after.reports as usize..].iter().take(REPORTS_PER_TICK);
                let (reports, read): (Vec<_>, _) =
                    (reports.cloned().collect(), after.commands as usize);
                let has_all = after.reports as usize + reports.len() == storage.reports.len();
                let commands = if has_all { storage.commands[read..].to_vec() } else { Vec::new() };
                let positions = ReadPositions {
                    reports: after.reports + reports.len() as u64,
                    commands: (read + commands.len()) as u64,
                };
                return Input::Read(Inbox {
                    reports,
                    commands,
                    positions,
                    has_all_reports: has_all,
                    has_all_commands: has_all,
                });
            }
            Request::Append(entry, _) if entry.sequence != storage.log.len() as u64 + 1 => {
                self.count("appends refused");
                return conflict;
            }
            Request::Append(entry, release) => {
                if let Some(new) = &release {
                    storage.releases.insert(new.release().digest, new.release().clone());
                    storage.bundles.insert(new.release().digest, new.clone());
                }
                process
                    .machine
                    .fold(&entry, digest(&entry), release.as_slice())
                    .expect("the entry folds");
                let state = process.machine.replica().state().clone();
                if entry.facts.iter().any(|fact| matches!(fact, Fact::Takeover { .. })) {
                    self.count("takeovers");
                }
                self.store_entry(*entry, state);
                self.schedule(SECOND, Event::StreamsArePolled);
            }
            Request::LookUpIntents(mut hosts) => {
                hosts.retain(|host| !process.known_intents.contains_key(host));
                let look_up = |host: HostName| {
                    let stored = storage.intents.get(&host);
                    process
                        .known_intents
                        .insert(host.clone(), stored.map_or(0, |(write, _)| *write));
                    (host, stored.map(|(_, intent)| intent.position))
                };
                return Input::LookedUp(hosts.into_iter().map(look_up).collect());
            }
            Request::StoreIntents(intents) => {
                for intent in intents {
                    let (host, expected) = (
                        intent.host.clone(),
                        self.process(index).known_intents.remove(&intent.host),
                    );
                    let stored = self.storage.intents.get(&host);
                    if stored.map_or(0, |(write, _)| *write) != expected.unwrap_or(0) {
                        return conflict;
                    }
                    let is_stale =
                        stored.is_some_and(|(_, newer)| intent.position.is_before(newer.position));
                    assert!(!is_stale, "the intent of {host} is replaced by an older one");
                    self.storage.intent_writes += 1;
                    let write = self.storage.intent_writes;
                    self.process(index).known_intents.insert(host.clone(), write);
                    self.storage.intents.insert(host.clone(), (write, intent.clone()));
                    self.notify(host_index(&host), intent);
                }
            }
        }
        Input::Done
    }
}
