//! One step: take in the input, do what is due, and say what changed.

use std::time::Duration;

use nixfleet_manifests::Trust;
use nixfleet_proto::{
    Closure, FleetName, HostName, SshKey, Version,
    intent::{Download, Intent, Order, Position},
    plan::Policy,
    report::{Heartbeat, Report},
    time::Timestamp,
};

use crate::{
    Effect, Input, Job, JobId, Output, State, Task, World,
    download::Ahead,
    health::Watch,
    state::{Change, Phase, Step, seconds},
    tasks::Shift,
};

/// How long a job may wait to begin. Later, the reconciler may have given its slot away.
const START_WITHIN: Duration = Duration::from_secs(30);

/// The agent of one host, from its start to its crash.
#[derive(Debug)]
pub struct Machine {
    pub(crate) fleet: FleetName,
    /// The name that the agent was started with.
    pub(crate) host: HostName,
    /// The name under which it reports, which differs once a release has renamed the host.
    pub(crate) name: HostName,
    pub(crate) key: Option<SshKey>,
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
    /// The uptime that the last step asked to be woken at.
    pub(crate) wake_at: Option<Duration>,
    /// Whether it has seen what the host runs, and taken the saved change up from there.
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
            error: None,
            reboot_pending: None,
        };
        Self {
            fleet,
            name: host.clone(),
            host,
            key: None,
            wake_at: None,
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

    /// With its key, the host also takes a leaf of another name if CI signed that name for the key.
    pub fn set_key(&mut self, key: SshKey) {
        self.key = Some(key);
    }

    /// Has it report and take intents under the name that the bus knows its key by.
    pub fn set_name(&mut self, name: HostName) {
        self.name = name;
    }

    pub fn heartbeat(&self, wall: Timestamp) -> Heartbeat {
        let (intent, last_report) = (self.seen, self.state.last_report);
        Heartbeat { version: Version, at: wall, intent, last_report, instance: None }
    }

    pub fn step(&mut self, world: &World, input: Input) -> Output {
        let before = self.state.clone();
        let earlier = std::mem::replace(&mut self.world, world.clone());
        self.open_book();
        if self.reported.is_none() {
            // Each connection brings a report, so a start that changes nothing needs none.
            self.reported = Some(self.essence());
        }
        // Until the host has been seen once, nothing is known of what became of the saved change.
        let starting = !self.started && world.error.is_none();
        self.started |= starting;
        if self.started && self.state.boot != world.boot {
            self.recover_from_boot();
        } else if starting {
            self.ask_again_for_jobs();
            self.ask_again_for_reboot();
            self.discount_downtime();
        } else if self.started {
            self.discount_sleep(&earlier);
        }

        self.take_in(input);
        self.expire_candidate();
        if self.started {
            self.advance();
        } else {
            self.take_up_order();
        }
        self.update_roots();
        self.report_changes();
        if self.order.is_none() {
            self.state.intent = self.seen;
        }

        let effects = std::mem::take(&mut self.effects);
        self.wake_at = self.next_deadline();
        Output { save: self.state != before, effects, wake_at: self.wake_at }
    }

    fn advance(&mut self) {
        self.advance_change();
        self.take_up_order();
        self.watch_running();
        self.judge_soak();
        self.judge_revert();
        self.watch_running();
        self.advance_reboot_task();
        self.download_ahead();
        self.run_due_checks();
    }

    fn take_in(&mut self, input: Input) {
        match input {
            Input::Wake => {}
            Input::Connected => self.must_report = true,
            Input::Intent(intent) => self.read_intent(*intent),
            Input::Stored(sequence) => {
                self.note_bus_answered();
                self.acceptance_stored(sequence);
                if self.started {
                    self.news_stored(sequence);
                    self.reboot_news_stored(sequence);
                }
            }
            Input::Finished(id, outcome) => {
                self.download_finished(id, &outcome);
                self.fetch_finished(id, &outcome);
                self.reboot_request_finished(id, &outcome);
                self.action_finished(id, outcome);
            }
            Input::Probed(id, failure) => {
                if let Some(check) = self.watch.record(id, failure, self.world.uptime) {
                    self.count_check(&check);
                }
            }
            Input::Unconfirmed => self.give_up_confirming(),
            Input::TaskEnded(id, result) => self.task_ended(id, *result),
            Input::Drain => self.shift.draining = true,
        }
    }

    fn read_intent(&mut self, intent: Intent) {
        let outdated = self.seen.is_some_and(|seen| intent.position.is_before(seen));
        if outdated || intent.fleet != self.fleet || intent.host != self.name {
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
        let job = self.new_job(task, closure, restores, policy);
        self.start(job)
    }

    pub(crate) fn start(&mut self, job: Job) -> Job {
        self.effects.push(Effect::Run(job.clone()));
        job
    }

    pub(crate) fn new_job(
        &mut self,
        task: Task,
        closure: Closure,
        restores: bool,
        policy: &Policy,
    ) -> Job {
        // The clock keeps a new state from meeting the outcome of a lost state's job.
        let clock = self.world.wall.as_millisecond().try_into().unwrap_or(0);
        self.state.last_job = (self.state.last_job + 1).max(clock);
        Job {
            id: JobId(self.state.last_job),
            task,
            closure,
            restores,
            start_by: self.world.uptime + START_WITHIN,
            limit: seconds(policy.activate_seconds),
            tolerated_units: policy.max_failed_units.unwrap_or(0),
            fail_after: seconds(policy.fail_after_seconds),
            leaves_reboot: false,
        }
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
        let change = self.state.change.as_ref().filter(|_| self.started);
        let confirmation = change.and_then(Change::awaited_confirmation).map(|(_, until)| until);
        let step = change.and_then(|change| match change.step {
            Step::Retrying(_, until)
            | Step::Announcing { until, .. }
            | Step::AwaitingBoot { until } => Some(until),
            Step::Soaking { until } => Some(until).filter(|until| *until > self.world.uptime),
            _ => None,
        });
        [
            acceptance,
            confirmation.or(step),
            self.watch.next_due(),
            self.next_announcement(),
            self.reboot_task_deadline().filter(|_| self.started),
        ]
        .into_iter()
        .flatten()
        .min()
    }
}
