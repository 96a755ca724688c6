//! One step: take in the input, and begin a tick if one is due.

use std::{sync::Arc, time::Duration};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Applied, State};
use nixfleet_proto::{
    Digest, HostName, Text,
    log::{Entry, Fact, ReadPositions},
    report::Heartbeat,
    time::Timestamp,
};

use crate::{
    BusOutage, Effect, Input, Output, Replica, Settings, World,
    intake::Intake,
    intents::IntentQueue,
    leadership::Leadership,
    logins::LoginPolicy,
    offers::Offers,
    outage::BusHealth,
    presence::FailureDetector,
    schedule::Schedule,
    tick::{Phase, Tick},
};

/// One reconciler, from its start to its crash.
pub struct Machine<P> {
    pub(crate) world: World,
    pub(crate) effects: Vec<Effect<P>>,
    pub(crate) replica: Replica,
    /// Ahead of the log's positions if all that was read since was dropped.
    pub(crate) read: ReadPositions,
    pub(crate) schedule: Schedule,
    pub(crate) tick: Option<Tick>,
    pub(crate) leadership: Leadership,
    pub(crate) presence: FailureDetector,
    pub(crate) offers: Offers<P>,
    pub(crate) intake: Intake,
    pub(crate) logins: LoginPolicy,
    pub(crate) intents: IntentQueue,
    pub(crate) bus: BusHealth,
}

impl<P> Machine<P> {
    pub fn new(settings: Settings, replica: Replica) -> Self {
        Self {
            world: World {
                wall: Timestamp::UNIX_EPOCH,
                uptime: Duration::ZERO,
                term: None,
                is_unrivalled: false,
            },
            effects: Vec::new(),
            read: replica.state().read(),
            replica,
            schedule: Schedule::new(settings.tick, settings.debounce),
            tick: None,
            presence: FailureDetector::new(settings.offline_after_seconds),
            offers: Offers::default(),
            intake: Intake::new(&settings),
            leadership: Leadership::new(settings.name),
            logins: LoginPolicy::default(),
            intents: IntentQueue::default(),
            bus: BusHealth::default(),
        }
    }

    /// Forgets all that was folded, and goes on from `replica`.
    pub fn open(&mut self, replica: Replica) {
        (self.read, self.replica) = (replica.state().read(), replica);
        self.leadership.is_reading_history = true;
        self.doubt_intents();
    }

    /// Folds the next stored entry. `digest` is of its bytes, and `named` are the releases that its
    /// facts name. After an error nothing more may be decided.
    pub fn fold(
        &mut self,
        entry: &Entry,
        digest: Digest,
        named: &[Arc<VerifiedRelease>],
    ) -> Result<Applied, Text> {
        let applied = self.replica.fold(entry, digest, named)?;
        self.read = entry.read;
        if !self.leadership.is_reading_history {
            let is_own =
                self.tick.as_ref().is_some_and(|tick| matches!(tick.phase, Phase::Appending));
            let is_takeover = entry.facts.iter().any(|fact| matches!(fact, Fact::Takeover { .. }));
            self.leadership.has_read_a_takeover |= is_takeover && !is_own;
            self.intents.send(applied.intents.iter().cloned());
        }
        Ok(applied)
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.replica.state().clone()
    }

    pub fn is_listening(&self) -> bool {
        self.presence.heard_until().is_some()
    }

    /// Why no tick gets through, while none does.
    pub fn outage(&self) -> Option<&BusOutage> {
        self.bus.outage.as_ref()
    }

    pub fn waiting_offers(&self) -> usize {
        self.offers.len()
    }

    pub fn step(&mut self, world: World, input: Input<P>) -> Output<P> {
        self.world = world;
        let is_wake = matches!(input, Input::Wake);
        self.handle_input(input);
        let mut wake_at = self.next_tick();
        if is_wake && wake_at.is_some_and(|at| at <= world.uptime) {
            self.begin_tick();
            wake_at = None;
        }
        Output { effects: std::mem::take(&mut self.effects), wake_at }
    }

    /// `None` during a tick, and while deaf: to plan then would blame hosts for a silence that is not
    /// theirs.
    fn next_tick(&self) -> Option<Duration> {
        let may_tick = self.tick.is_none() && self.presence.is_current(self.world.wall);
        let has_new_term = self.world.term != self.leadership.term;
        may_tick.then(|| if has_new_term { Duration::ZERO } else { self.schedule.due() })
    }

    /// When the next host goes offline if it stays silent. [`Input::Heartbeats`] after that time
    /// brings on a tick.
    pub fn next_overdue(&self) -> Option<Timestamp> {
        self.presence.next_overdue()
    }

    fn handle_input(&mut self, input: Input<P>) {
        let uptime = self.world.uptime;
        match input {
            Input::Start => {
                self.leadership.is_reading_history = false;
                self.offers.await_hosts(self.replica.state());
                // Hosts must be able to log in before their silence counts.
                self.update_logins();
            }
            Input::Wake => {}
            Input::Stored => self.schedule.event(),
            Input::Listening(since) => {
                self.presence.connected(since);
                self.offers.note_listening(uptime);
                self.schedule.event();
            }
            Input::Deaf(since, failure) => {
                self.presence.disconnected(since);
                self.bus.note(failure, self.world.wall);
            }
            Input::Heartbeats(at, heard) => self.hear(at, heard),
            Input::Offer(offer) => {
                if self.offers.push(offer, self.replica.state()) {
                    self.schedule.event();
                }
            }
            Input::Enrolment(host, enrolment) => {
                if self.intake.enrolment(host, enrolment, self.replica.state(), self.world.wall) {
                    self.schedule.event();
                }
            }
            Input::Flood(sender) => {
                if self.logins.ban(&sender, uptime) {
                    self.intake.flood(&sender, self.world.wall);
                    self.effects.push(Effect::Banned(sender));
                }
                self.schedule.event();
            }
            Input::LoginsApplied => self.logins.note_applied(),
            Input::LoginsOverwritten => self.logins.note_overwritten(),
            Input::Done => self.request_done(),
            Input::Read(inbox) => self.decide(&inbox),
            Input::LookedUp(positions) => self.compare_intents(positions),
            Input::Failed(failure) => self.fail_tick(failure),
        }
    }

    fn hear(&mut self, at: Timestamp, heard: Vec<(HostName, Heartbeat)>) {
        let state = self.state();
        let mut has_news = false;
        for (host, heartbeat) in heard {
            has_news |= self.presence.heartbeat(&state, &host, &heartbeat, at);
            has_news |= self.intake.anomalies.heartbeat(&host, &heartbeat, at);
            if heartbeat.intent.is_none_or(|seen| state.witness(&host, seen, at).is_none()) {
                self.offers.note_heard(&host);
            }
            if self.intake.has_lost_report(&state, &host, &heartbeat, at) {
                self.intents.ask_for_report(host);
                has_news = true;
            } else if state.intent_lags(&host, &heartbeat) {
                self.intents.send([host]);
                has_news = true;
            }
        }
        has_news |= self.presence.advance(&state, at);
        if has_news || self.offers.has_just_opened(self.world.uptime) {
            self.schedule.event();
        }
    }

    pub(crate) fn update_logins(&mut self) {
        let refused = self.offers.newest_refused();
        let logins = self.logins.wanted(self.replica.state(), refused, self.world.uptime);
        self.effects.extend(logins.map(|logins| Effect::SetLogins(Box::new(logins))));
    }

    /// Another reconciler may have led, and may have died between an entry and its intents.
    pub(crate) fn doubt_intents(&mut self) {
        self.intents.doubt_all();
        self.effects.push(Effect::ForgetIntents);
    }
}
