//! A reconciler around the real planner. It ticks only when a message or a deadline asks, so a
//! deadline that the planner forgets shows as a rollout that hangs.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Admission, Listener, Proofs, Releases, State, apply, events, plan};
use nixfleet_proto::{
    ChannelName, Digest, FleetName, HostName, Version,
    access::Anomaly,
    intent::Epoch,
    log::{Entry, Fact, ReadPositions, SourceProblem},
    report::Heartbeat,
    seal::{Proof, SignedSeal},
};

use crate::{
    fleet::host_index,
    world::{Event, SECOND, World, millis},
};

const OFFLINE_AFTER_SECONDS: u32 = 90;

pub struct Control {
    /// What the log folds to, also while no reconciler runs.
    pub state: State,
    pub log: Vec<Entry>,
    pub releases: Releases,
    /// `None` while no reconciler runs.
    pub listener: Option<Listener>,
    pub source: VecDeque<Arc<VerifiedRelease>>,
    /// When the planner asked to be run again.
    pub wake: Option<i64>,
    pub next_tick: Option<i64>,
    /// The hosts that are found to share their keys at the next tick.
    pub clones: Vec<HostName>,
    in_use: InUse,
}

/// Only the releases that the planner says it needs.
#[derive(Default)]
struct InUse(BTreeMap<Digest, Arc<VerifiedRelease>>);

impl Proofs for InUse {
    fn proof(&self, release: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        self.0.get(&release)?.proof(channel, host)
    }

    fn seal(&self, release: Digest, channel: &ChannelName) -> Option<SignedSeal> {
        self.0.get(&release)?.seal(channel)
    }
}

pub fn empty_state() -> State {
    State::new(FleetName::default(), Epoch(1))
}

impl Control {
    pub fn new() -> Self {
        Self {
            state: empty_state(),
            log: Vec::new(),
            releases: Releases::new(),
            listener: None,
            source: VecDeque::new(),
            wake: None,
            next_tick: None,
            clones: Vec::new(),
            in_use: InUse::default(),
        }
    }
}

impl World {
    pub fn start_control(&mut self) {
        if self.control.listener.is_none() {
            self.say("the reconciler starts");
            self.control.listener = Some(Listener::new(OFFLINE_AFTER_SECONDS));
            self.listen();
        }
    }

    pub fn crash_control(&mut self, span: i64) {
        self.say(format_args!("the reconciler is down for {}s", span / SECOND));
        self.control.listener = None;
        self.schedule(span, Event::ControlStarts);
    }

    pub fn is_listening(&self) -> bool {
        self.bus.is_up && self.control.listener.is_some()
    }

    /// Repairs the intents and calls the roll, as on each new connection.
    pub fn listen(&mut self) {
        let now = self.wall();
        let Some(listener) = self.control.listener.as_mut().filter(|_| self.bus.is_up) else {
            return;
        };
        listener.connected(now);
        self.control.state.hosts_with_intents().iter().for_each(|host| self.send_intent(host));
        (0..self.hosts.len()).for_each(|index| self.heartbeat(index));
        self.tick_soon();
    }

    pub fn hear(&mut self, index: usize, heartbeat: &Heartbeat) {
        let (now, name) = (self.wall(), self.hosts[index].known_as.clone());
        let Some(listener) = &mut self.control.listener else { return };
        listener.heartbeat(&name, heartbeat, now);
        if listener.has_news(&self.control.state, &name) {
            self.tick_soon();
        }
        if self.control.state.intent_lags(&name, heartbeat) {
            self.send_intent(&name);
        }
    }

    fn send_intent(&mut self, host: &HostName) {
        let state = &self.control.state;
        match state.intent(host, &self.control.in_use) {
            Some(intent) => self.publish(host_index(host), intent),
            None => assert!(
                state.release().is_none_or(|release| !release.hosts.contains_key(host)),
                "the intent of {host} needs a release that is not in use"
            ),
        }
    }

    pub fn tick_soon(&mut self) {
        let debounce = self.dice.pick(&[10, 500, 500]);
        self.tick_at(self.now + debounce);
    }

    fn tick_at(&mut self, at: i64) {
        let at = at.max(self.now);
        if self.control.next_tick.is_none_or(|next| at < next) {
            self.control.next_tick = Some(at);
            self.schedule(at - self.now, Event::Tick);
        }
    }

    pub fn tick_if_due(&mut self) {
        if self.control.next_tick.take_if(|at| *at == self.now).is_none() || !self.is_listening() {
            return;
        }
        let facts = self.gather();
        if !facts.is_empty() || self.control.wake.is_none_or(|wake| wake <= self.now) {
            self.tick(facts);
        }
        if !self.control.source.is_empty() {
            self.tick_soon();
        }
        let state = &self.control.state;
        let overdue = self.control.listener.as_ref().and_then(|listener| listener.deadline(state));
        for at in overdue.map(millis).into_iter().chain(self.control.wake) {
            self.tick_at(at);
        }
    }

    fn tick(&mut self, facts: Vec<Fact>) {
        let (now, control) = (self.wall(), &mut self.control);
        let plan = plan(&control.state, &facts, &control.releases, now).expect("the facts fold");
        control.wake = plan.wake.map(millis);
        if facts.is_empty() && plan.decisions.is_empty() {
            return;
        }
        let (reports, commands) = (self.bus.reports.len() as u64, self.bus.commands.len() as u64);
        let entry = Entry {
            version: Version,
            sequence: control.state.sequence() + 1,
            epoch: control.state.epoch(),
            previous: None,
            at: now,
            read: ReadPositions { reports, commands },
            facts,
            decisions: plan.decisions,
        };
        let applied =
            apply(&mut control.state, &entry, &control.releases).expect("the entry folds");
        let in_use = control.state.releases_in_use();
        control.in_use.0.retain(|digest, _| in_use.contains(digest));
        for event in self.trace.then(|| events(&entry, applied.first_event)).into_iter().flatten() {
            let about = event.rollout.iter().map(ToString::to_string);
            let about = about.chain(event.host.iter().chain(&event.hosts).map(ToString::to_string));
            let about: Vec<_> = about.chain(event.transition).collect();
            self.say(format_args!("    LOG {}: {}", about.join(" "), event.reason));
        }
        self.check_entry(&entry);
        self.control.log.push(entry);

        if self.mishap(1) {
            let span = self.dice.between(SECOND..=20 * SECOND);
            return self.crash_control(span);
        }
        applied.intents.iter().for_each(|host| self.send_intent(host));
    }

    fn gather(&mut self) -> Vec<Fact> {
        let (now, control) = (self.wall(), &mut self.control);
        let mut admission = Admission::new(&control.state, now);
        let mut facts = Vec::new();
        if let Some(verified) = control.source.pop_front() {
            let release = verified.release();
            match admission.release(release) {
                Ok(true) => {
                    facts.extend(admission.facts_of(release));
                    control.releases.insert(release.digest, release.clone());
                    control.in_use.0.insert(release.digest, verified);
                }
                Ok(false) => {}
                Err(why) => facts.push(Fact::Source(Some(SourceProblem::Rejected(why)))),
            }
        }

        let read = control.state.read();
        for (at, report) in self.bus.reports.iter().enumerate().skip(read.reports as usize) {
            let is_new = || {
                let earlier = self.bus.reports[..at]
                    .iter()
                    .filter(|other| host_index(&other.host) == host_index(&report.host));
                earlier.map(|other| other.sequence).max() < Some(report.sequence)
            };
            let admitted = match self.bus.signs_reports {
                true => admission.report(&report.host, report),
                false => Ok(admission.trusted_key(&report.host).is_ok() && is_new()),
            };
            match admitted {
                Ok(is_new) => facts.extend(is_new.then(|| Fact::Report(report.clone()))),
                Err(rejection) => facts.push(Fact::Rejected(rejection)),
            }
        }
        for command in &self.bus.commands[read.commands as usize..] {
            let admitted = admission.command(command);
            facts.push(admitted.map_or_else(Fact::Rejected, |()| Fact::Command(command.clone())));
        }
        for host in std::mem::take(&mut control.clones) {
            let (anomaly, detail) = (Anomaly::SharedKey, "it is cloned".into());
            facts.extend(admission.trusted_key(&host).map(|_| Fact::Anomaly {
                host,
                anomaly,
                detail,
            }));
        }
        facts
            .extend(control.listener.iter_mut().flat_map(|heard| heard.facts(&control.state, now)));
        facts
    }
}
