//! One step: take in the input, and begin a tick if one is due.

use std::{sync::Arc, time::Duration};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Applied, State};
use nixfleet_proto::{
    Digest, HostName, Text,
    log::{Entry, Fact, ReadPositions},
    report::Heartbeat,
    time::Timestamp,
    view::AlertView,
};

use crate::{
    BusOutage, Effect, Input, LogEnd, LoginStatus, Output, Replica, Settings, World, WrongClock,
    clock::Clock,
    intake::Intake,
    intents::IntentQueue,
    leadership::Leadership,
    logins::LoginPolicy,
    loss::LossDetector,
    offers::Offers,
    outage::BusHealth,
    presence::FailureDetector,
    schedule::Schedule,
    tick::{Phase, Tick},
};

/// What readers need to know of the machine beyond the state.
#[derive(Debug, Clone, Default)]
pub struct Health {
    pub is_listening: bool,
    /// Why no tick gets through, while none does.
    pub outage: Option<BusOutage>,
    pub wrong_clock: Option<WrongClock>,
    pub logins: LoginStatus,
}

impl Health {
    /// The alerts that do not stop decisions.
    pub fn warnings(&self, now: Timestamp) -> impl Iterator<Item = AlertView> + use<> {
        self.logins.alert(now).into_iter().chain(self.wrong_clock.map(WrongClock::alert))
    }
}

/// One reconciler, from its start to its crash.
pub struct Machine<P> {
    /// With the time of `clock` as its wall clock.
    pub(crate) world: World,
    clock: Clock,
    pub(crate) loss: LossDetector,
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
            clock: Clock::default(),
            loss: LossDetector::default(),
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

    /// Forgets all that was folded, and goes on from `replica`. The log has once `reached` these ends.
    pub fn open(&mut self, replica: Replica, mut reached: Vec<LogEnd>) {
        reached.push(LogEnd::of(self.replica.state()));
        self.loss = LossDetector::new(reached);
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
        self.intake.fold(entry);
        if !self.leadership.is_reading_history {
            let is_own =
                self.tick.as_ref().is_some_and(|tick| matches!(tick.phase, Phase::Appending));
            let is_takeover = entry.facts.iter().any(|fact| matches!(fact, Fact::Takeover { .. }));
            self.leadership.has_read_a_takeover |= is_takeover && !is_own;
            self.intents.send(applied.intents.iter().cloned());
            for fact in &entry.facts {
                match fact {
                    Fact::Lost { .. } => self.loss.note_logged(),
                    // A standby has bans of its own, and may also set the bus's logins.
                    Fact::Command(command) => self.logins.obey(&command.action, self.world.uptime),
                    _ => {}
                }
            }
        }
        Ok(applied)
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.replica.state().clone()
    }

    pub fn health(&self) -> Health {
        Health {
            is_listening: self.is_listening(),
            outage: self.bus.outage.clone(),
            wrong_clock: self.clock.wrong(),
            logins: self.logins.status.clone(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.presence.heard_until().is_some()
    }

    /// The time that the last step went by.
    pub fn now(&self) -> Timestamp {
        self.world.wall
    }

    pub fn waiting_offers(&self) -> usize {
        self.offers.len()
    }

    pub fn step(&mut self, world: World, input: Input<P>) -> Output<P> {
        self.world = World { wall: self.clock.read(world.wall, world.uptime), ..world };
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
        let World { wall: now, uptime, .. } = self.world;
        match input {
            Input::Start => {
                self.end_history();
                // Hosts must be able to log in before their silence counts.
                self.update_logins();
            }
            Input::Wake => {}
            Input::Stored => self.schedule.event(),
            Input::Listening(since) => {
                self.presence.connected(self.clock.translate(since, now));
                self.loss.note_listening(uptime);
                self.schedule.event();
            }
            Input::Deaf(since, failure) => {
                self.presence.disconnected(self.clock.translate(since, now));
                self.bus.note(failure, self.world.wall);
            }
            Input::Heartbeats(at, heard) => self.hear(self.clock.translate(at, now), heard),
            Input::BusLimit(cause) => {
                if self.presence.set_bus_limit(cause, now) {
                    self.schedule.event();
                }
            }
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
                    // No request may get through a flood, so this cannot wait for a tick.
                    self.update_logins_unless_starting();
                }
                self.schedule.event();
            }
            Input::LoginsApplied => {
                self.logins.note_applied();
                self.update_logins();
            }
            Input::LoginsFailed(cause) => {
                self.logins.note_failed(cause, uptime);
                self.update_logins();
                self.wake_for_logins();
            }
            Input::LoginsOverwritten => {
                self.logins.note_overwritten();
                self.update_logins();
            }
            Input::Done => self.request_done(),
            Input::Read(inbox) => self.decide(&inbox),
            Input::LookedUp(positions) => self.compare_intents(positions),
            Input::Failed(failure) => self.fail_tick(failure),
        }
    }

    fn hear(&mut self, at: Timestamp, heard: Vec<(HostName, Heartbeat)>) {
        let state = self.state();
        let (mut has_news, was_waiting) = (false, self.loss.is_waiting());
        for (host, mut heartbeat) in heard {
            if state.listed(&host).is_some() {
                heartbeat.at = self.clock.vote(&host, heartbeat.at);
            }
            has_news |= self.presence.heartbeat(&state, &host, &heartbeat, at);
            has_news |= self.intake.anomalies.heartbeat(&host, &heartbeat, at);
            has_news |= self.loss.heartbeat(&state, &host, heartbeat.intent, at);
            if self.intake.has_lost_report(&state, &host, &heartbeat, at) {
                self.intents.ask_for_report(host);
                has_news = true;
            } else if state.intent_lags(&host, &heartbeat) {
                self.intents.send([host]);
                has_news = true;
            }
        }
        has_news |= self.presence.advance(&state, at);
        self.loss.advance(self.world.uptime);
        if let Some(wall) = self.clock.count_votes(self.world.uptime) {
            // The length of the step is no silence of the hosts.
            self.presence.disconnected(at);
            self.presence.connected(wall);
            (self.world.wall, has_news) = (wall, true);
        }
        if has_news || was_waiting != self.loss.is_waiting() {
            self.schedule.event();
        }
    }

    /// What is folded from now on is news.
    pub(crate) fn end_history(&mut self) {
        if std::mem::take(&mut self.leadership.is_reading_history) {
            self.loss.begin(self.replica.state(), self.world.wall);
            if self.is_listening() {
                self.loss.note_listening(self.world.uptime);
            }
        }
    }

    pub(crate) fn wake_for_logins(&mut self) {
        if let Some(at) = self.logins.next_deadline() {
            self.schedule.deadline(self.world.uptime, at.saturating_sub(self.world.uptime));
        }
    }

    /// A log that is half read would bring old logins back.
    pub(crate) fn update_logins_unless_starting(&mut self) {
        if !self.leadership.is_reading_history {
            self.update_logins();
        }
    }

    pub(crate) fn update_logins(&mut self) {
        let refused = self.offers.newest_refused();
        let logins = self.logins.wanted(self.replica.state(), refused, self.world);
        self.effects.extend(logins.map(|logins| Effect::SetLogins(Box::new(logins))));
    }

    /// Another reconciler may have led, and may have died between an entry and its intents.
    pub(crate) fn doubt_intents(&mut self) {
        self.intents.doubt_all();
        self.effects.push(Effect::ForgetIntents);
    }
}
