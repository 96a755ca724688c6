//! One step: take in the input, do what is due, and say what changed.

use std::time::Duration;

use nixfleet_manifests::Trust;
use nixfleet_proto::{
    Closure, FleetName, HostName, Version,
    intent::{Download, Intent, Order, Position},
    plan::Policy,
    report::{Heartbeat, Report},
    time::Timestamp,
};

use crate::{
    Effect, Input, Job, JobId, Output, State, Task, World,
    download::Ahead,
    health::Watch,
    state::{Phase, Step, seconds},
    tasks::Shift,
};

/// How long a job may wait to begin. Later, the reconciler may have given its slot away.
const START_WITHIN: Duration = Duration::from_secs(30);

/// The agent of one host, from its start to its crash.
#[derive(Debug)]
pub struct Machine {
    pub(crate) fleet: FleetName,
    pub(crate) host: HostName,
    pub(crate) trust: Trust,
    pub(crate) state: State,
    pub(crate) world: World,
    pub(crate) effects: Vec<Effect>,
    /// The newest intent. The state names it only once its order is taken up, so that after a crash
    /// the heartbeat asks for it again.
    seen: Option<Position>,
    /// From the newest intent, until they are taken up.
    pub(crate) order: Option<Order>,
    pub(crate) download: Option<Download>,
    pub(crate) ahead: Option<Ahead>,
    pub(crate) watch: Watch,
    pub(crate) shift: Shift,
    /// What the last report said, without what changes all the time.
    pub(crate) reported: Option<Report>,
    pub(crate) must_report: bool,
    roots: Vec<Closure>,
    started: bool,
}

impl Machine {
    pub fn new(fleet: FleetName, host: HostName, trust: Trust, state: State) -> Self {
        let world = World {
            wall: Timestamp::UNIX_EPOCH,
            uptime: Duration::ZERO,
            boot: state.boot.clone(),
            running: None,
            held: false,
        };
        Self {
            fleet,
            host,
            trust,
            seen: state.intent,
            state,
            world,
            effects: Vec::new(),
            order: None,
            download: None,
            ahead: None,
            watch: Watch::default(),
            shift: Shift::default(),
            reported: None,
            must_report: false,
            roots: Vec::new(),
            started: false,
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Pins other release keys, for the orders to come.
    pub fn set_trust(&mut self, trust: Trust) {
        self.trust = trust;
    }

    pub fn heartbeat(&self, wall: Timestamp) -> Heartbeat {
        let (intent, last_report) = (self.seen, self.state.last_report);
        Heartbeat { version: Version, at: wall, intent, last_report, instance: None }
    }

    pub fn step(&mut self, world: &World, input: Input) -> Output {
        let before = self.state.clone();
        self.world = world.clone();
        self.open_book();
        let starting = !std::mem::replace(&mut self.started, true);
        if starting {
            // Each connection brings a report, so a start that changes nothing needs none.
            self.reported = Some(self.essence());
        }
        if self.state.boot != world.boot {
            self.recover_from_boot();
        } else if starting {
            self.ask_again_for_jobs();
        }

        self.take_in(input);
        self.expire_candidate();
        self.advance_change();
        self.take_up_order();
        self.watch_running();
        self.judge_soak();
        self.watch_running();
        self.download_ahead();
        self.run_due_checks();
        self.update_roots();
        self.report_changes();
        if self.order.is_none() {
            self.state.intent = self.seen;
        }

        let effects = std::mem::take(&mut self.effects);
        Output { save: self.state != before, effects, wake_at: self.next_deadline() }
    }

    fn take_in(&mut self, input: Input) {
        match input {
            Input::Wake => {}
            Input::Connected => self.must_report = true,
            Input::Intent(intent) => self.read_intent(*intent),
            Input::Stored(sequence) => {
                self.note_bus_answered();
                self.acceptance_stored(sequence);
                self.news_stored(sequence);
            }
            Input::Finished(id, outcome) => {
                self.download_finished(id, &outcome);
                self.fetch_finished(id, &outcome);
                self.action_finished(id, outcome);
            }
            Input::Probed(id, failure) => self.watch.record(id, failure, self.world.uptime),
            Input::Unconfirmed => self.give_up_confirming(),
            Input::TaskEnded(id, result) => self.task_ended(id, *result),
            Input::Drain => self.shift.draining = true,
        }
    }

    fn read_intent(&mut self, intent: Intent) {
        let outdated = self.seen.is_some_and(|seen| intent.position.is_before(seen));
        if outdated || intent.fleet != self.fleet || intent.host != self.host {
            return;
        }
        // A log that is new to this agent may have missed its reports.
        let is_new = self.seen.is_none_or(|seen| seen.epoch != intent.position.epoch);
        // One that saw its key leave the fleet has forgotten them.
        self.must_report |= is_new || intent.last_report == 0;
        self.seen = Some(intent.position);
        self.withdraw_unless_wanted(&intent);
        self.count_from(intent.last_report);
        self.order = intent.order;
        self.download = intent.download;
        self.read_tasks(intent.tasks);
    }

    /// Asks for a new job.
    pub(crate) fn run(
        &mut self,
        task: Task,
        closure: Closure,
        restores: bool,
        policy: &Policy,
    ) -> Job {
        // The clock keeps a new state from meeting the outcome of a lost state's job.
        let clock = self.world.wall.as_millisecond().try_into().unwrap_or(0);
        self.state.last_job = (self.state.last_job + 1).max(clock);
        let job = Job {
            id: JobId(self.state.last_job),
            task,
            closure,
            restores,
            start_by: self.world.uptime + START_WITHIN,
            limit: seconds(policy.activate_seconds),
            tolerated_units: policy.max_failed_units.unwrap_or(0),
        };
        self.effects.push(Effect::Run(job.clone()));
        job
    }

    pub(crate) fn runs(&self, closure: &Closure) -> bool {
        self.world.running.as_ref() == Some(closure)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.state.change.as_ref().is_some_and(|change| change.is_busy())
    }

    fn update_roots(&mut self) {
        let state = &self.state;
        let changes = || state.open_change().into_iter().chain(&state.displaced);
        let mut roots: Vec<_> = (state.kept.iter().map(|kept| &kept.closure))
            .chain(changes().map(|change| &change.to))
            .chain(changes().filter_map(|change| change.prior()))
            .chain(state.candidate.iter().map(|candidate| &candidate.closure))
            .chain(&state.ahead)
            .cloned()
            .collect();
        roots.sort();
        roots.dedup();
        if roots != self.roots {
            self.roots.clone_from(&roots);
            self.effects.insert(0, Effect::Keep(roots));
        }
    }

    fn next_deadline(&self) -> Option<Duration> {
        let acceptance = self.state.candidate.as_ref().and_then(|it| match it.phase {
            Phase::Accepting { until, .. } => Some(until),
            Phase::Fetching(_) => None,
        });
        let change = self.state.change.as_ref().and_then(|change| match change.step {
            Step::Retrying(_, until)
            | Step::Announcing { until, .. }
            | Step::AwaitingBoot { until }
            | Step::Confirming { until, .. } => Some(until),
            Step::Soaking { until } => Some(until).filter(|until| *until > self.world.uptime),
            _ => None,
        });
        [acceptance, change, self.watch.next_due(), self.next_announcement()]
            .into_iter()
            .flatten()
            .min()
    }
}
