//! The clock, the queue of things to come, and the three phases of a run.

use std::{collections::BTreeMap, fmt::Display};

use jiff::{SignedDuration, Timestamp};
use nixfleet_agent_machine::{Input, Operation};
use nixfleet_proto::{
    intent::Intent,
    runs::{Ending, TaskId},
};

use crate::{
    Tally,
    check::Checker,
    fleet::Fleet,
    host::Host,
    network::Bus,
    operator::Ci,
    reconciler::{self, Reconciler},
    rng::Rng,
    storage::{Backup, Storage},
    tasks::has_requests,
};

/// Times and spans are in milliseconds.
pub const SECOND: i64 = 1000;
pub const MINUTE: i64 = 60 * SECOND;

pub struct World {
    seed: u64,
    pub now: i64,
    pub rng: Rng,
    /// Whether messages get lost and things break by chance.
    pub has_faults: bool,
    pub ci: Ci,
    pub hosts: Vec<Host>,
    pub bus: Bus,
    pub storage: Storage,
    pub backup: Option<Backup>,
    pub reconcilers: Vec<Reconciler>,
    pub checker: Checker,
    pub tally: Tally,
    pub trace: bool,
    queue: BTreeMap<(i64, u64), Event>,
    scheduled: u64,
}

pub enum Event {
    Fault,
    /// An operator asks for a run or for jobs.
    Request,
    /// A tick that no deadline or message asked for.
    IdleTick,
    Resign,
    Beacons,
    ReconcilerStarts(usize),
    ReconcilerWakes(usize),
    ReconcilerResumes(usize),
    ClockIsSetRight(usize),
    SourceIsRead(usize),
    /// This is how a standby finds the leader's entries.
    StreamsArePolled,
    BusReturns,
    BusHasRoom,
    Host(usize, HostEvent),
}

pub enum HostEvent {
    /// For the agent's process of this number only.
    Input(u64, Input),
    Wake,
    Heartbeat,
    Connect,
    Flush,
    Intent(Box<Intent>),
    /// On the boot of this number.
    OperationEnds(u64, Operation),
    TaskEnds(TaskId, Ending),
    AgentStarts,
    Boots,
    PowersOff,
    /// For so long.
    Dies(i64),
    Recovers,
}

pub fn instant(millis: i64) -> Timestamp {
    Timestamp::constant(1_767_225_600, 0) + SignedDuration::from_millis(millis)
}

/// The first millisecond that is not before `at`.
pub fn millis(at: Timestamp) -> i64 {
    ((at.duration_since(instant(0)).as_nanos() + 999_999) / 1_000_000) as i64
}

impl World {
    pub fn new(seed: u64, trace: bool) -> Self {
        let mut rng = Rng::new(seed);
        let fleet = Fleet::new(&mut rng, !has_requests(seed));
        Self {
            seed,
            now: 0,
            has_faults: true,
            hosts: (0..fleet.hosts.len()).map(|index| Host::new(index, rng.percent(15))).collect(),
            ci: Ci::new(fleet),
            // Real signatures on reports take most of the time, so few seeds have them.
            bus: Bus::new(seed.is_multiple_of(32)),
            storage: Storage::new(),
            backup: None,
            reconcilers: (0..rng.pick(&[1, 1, 2])).map(|_| Reconciler::default()).collect(),
            checker: Checker::default(),
            tally: Tally::new(),
            rng,
            trace,
            queue: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub fn run(mut self) -> Tally {
        (0..self.reconcilers.len()).for_each(|index| self.start_reconciler(index));
        self.send_beacons();
        (0..self.hosts.len()).for_each(|index| self.boot(index));
        self.push_commit();
        self.schedule(4 * MINUTE, Event::Resign);
        let storm = self.rng.between(3 * MINUTE..=15 * MINUTE);
        for _ in 0..self.rng.between(2..=24) {
            let at = self.rng.between(0..=storm);
            self.schedule(at, Event::Fault);
            let at = self.rng.between(0..=storm);
            self.schedule(at, Event::IdleTick);
        }
        self.schedule_requests(self.seed, storm);
        self.run_for(storm);

        self.say("--- the faults end");
        self.calm();
        self.run_until("every run and job ends", |world| world.unfinished_task());
        self.run_until("every rollout ends, or waits for a named cause", Self::unrest);

        self.check_nothing_cancelled_is_staged();
        self.say("--- a good release is pushed");
        self.push_mended();
        self.run_until("a good release reaches every host", |world| {
            world.help();
            world.laggard()
        });
        self.check_refold();
        self.tally
    }

    /// Runs until `obstacle` has found none twice in a row.
    fn run_until(&mut self, promise: &str, obstacle: impl Fn(&mut Self) -> Option<String>) {
        let (deadline, mut was_clear) = (self.now + 240 * MINUTE, false);
        loop {
            self.run_for(45 * SECOND);
            self.accept_any_loss();
            match obstacle(self) {
                None if was_clear => return,
                None => was_clear = true,
                Some(found) => {
                    assert!(self.now < deadline, "{promise}, but: {found}");
                    was_clear = false;
                }
            }
        }
    }

    fn run_for(&mut self, span: i64) {
        let (end, mut count) = (self.now + span, 0);
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), event) = next.remove_entry();
            self.now = at;
            count += 1;
            assert!(count < 200_000, "something never rests");
            match event {
                Event::Fault => self.strike(),
                Event::Request => self.request_at_random(),

                Event::IdleTick => self.check_idle(),
                Event::Resign => self.resign(),
                Event::Beacons => self.send_beacons(),
                Event::ReconcilerStarts(index) => self.start_reconciler(index),
                Event::ReconcilerWakes(index) => self.wake_reconciler(index),
                Event::ReconcilerResumes(index) => self.resume_reconciler(index),
                Event::ClockIsSetRight(index) => self.step_clock(index, 0),
                Event::SourceIsRead(index) => self.poll_source(index),
                Event::StreamsArePolled if self.reconcilers.len() == 1 => {}
                Event::StreamsArePolled => self.tell_reconcilers(|_| reconciler::Input::Stored),
                Event::BusHasRoom => self.limit_bus(false),
                Event::BusReturns => self.restore_bus(),
                Event::Host(index, event) => self.on_host(index, event),
            }
        }
        self.now = end;
    }

    pub fn schedule(&mut self, delay: i64, event: Event) {
        self.scheduled += 1;
        self.queue.insert((self.now + delay.max(0), self.scheduled), event);
    }

    pub fn wall(&self) -> Timestamp {
        instant(self.now)
    }

    /// Whether something goes wrong by chance.
    pub fn goes_wrong(&mut self, percent: u32) -> bool {
        self.has_faults && self.rng.percent(percent)
    }

    pub fn count(&mut self, what: &str) {
        match self.tally.get_mut(what) {
            Some(count) => *count += 1,
            None => drop(self.tally.insert(what.to_owned(), 1)),
        }
    }

    pub fn say(&self, what: impl Display) {
        if self.trace {
            println!("{:9.3}  {what}", self.now as f64 / 1000.0);
        }
    }
}
