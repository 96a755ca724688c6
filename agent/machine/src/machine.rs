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
    Effect, Input, Operation, OperationId, OperationKind, Output, State, World,
    download::Prefetch,
    health::HealthMonitor,
    state::{Change, Phase, Step, seconds},
    tasks::RunningTasks,
};

/// How long an operation may wait to begin. After that, the host may have lost its slot.
const START_WITHIN: Duration = Duration::from_secs(30);

/// The agent's state machine. Each agent process makes a new one from the saved state.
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
    /// The position of the newest intent. It is saved only once its order has been handled, so that
    /// after a crash the heartbeat asks for the intent again.
    seen: Option<Position>,
    /// The order and the download of the newest intent, until they are handled.
    pub(crate) order: Option<Order>,
    pub(crate) download: Option<Download>,
    pub(crate) ahead: Option<Prefetch>,
    pub(crate) health_monitor: HealthMonitor,
    pub(crate) running_tasks: RunningTasks,
    /// The last report without its volatile fields, to tell whether a new report is needed.
    pub(crate) reported: Option<Report>,
    pub(crate) must_report: bool,
    roots: Vec<Closure>,
    /// The uptime that the last step asked to be woken at.
    pub(crate) wake_at: Option<Duration>,
    /// Whether this process has observed the host and resumed the saved change.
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
            health_monitor: HealthMonitor::default(),
            running_tasks: RunningTasks::default(),
            reported: None,
            must_report: false,
            roots: Vec::new(),
            started: false,
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Replaces the trusted release keys for all later orders.
    pub fn set_trust(&mut self, trust: Trust) {
        self.trust = trust;
    }

    /// Lets the agent accept a leaf for another host name, if CI signed that name for `key`.
    pub fn set_key(&mut self, key: SshKey) {
        self.key = Some(key);
    }

    /// Sets the name used in reports and intents: the one that the bus knows the key by.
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
            // Each new connection sends a report, so a start that changes nothing needs none.
            self.reported = Some(self.stable_report());
        }
        // The saved change cannot be resumed until the host has been observed once.
        let starting = !self.started && world.error.is_none();
        self.started |= starting;
        if self.started && self.state.boot != world.boot {
            self.recover_from_boot();
        } else if starting {
            self.ask_again_for_operations();
            self.ask_again_for_reboot();
            self.discount_downtime();
        } else if self.started {
            self.discount_sleep(&earlier);
        }

        self.handle_input(input);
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

    fn handle_input(&mut self, input: Input) {
        match input {
            Input::Wake => {}
            Input::Connected => self.must_report = true,
            Input::Intent(intent) => self.read_intent(*intent),
            Input::Stored(sequence) => {
                self.note_bus_answered();
                self.acceptance_stored(sequence);
                if self.started {
                    self.change_report_stored(sequence);
                    self.reboot_report_stored(sequence);
                }
            }
            Input::Finished(id, outcome) => {
                self.download_finished(id, &outcome);
                self.fetch_finished(id, &outcome);
                self.reboot_request_finished(id, &outcome);
                self.action_finished(id, outcome);
            }
            Input::Probed(id, failure) => {
                if let Some(check) = self.health_monitor.record(id, failure, self.world.uptime) {
                    self.count_check(&check);
                }
            }
            Input::Unconfirmed => self.give_up_confirming(),
            Input::TaskEnded(id, result) => self.task_ended(id, *result),
            Input::Drain => self.running_tasks.draining = true,
        }
    }

    fn read_intent(&mut self, intent: Intent) {
        let outdated = self.seen.is_some_and(|seen| intent.position.is_before(seen));
        if outdated || intent.fleet != self.fleet || intent.host != self.name {
            return;
        }
        // A log that is new to this agent may have missed its reports.
        let is_new = self.seen.is_none_or(|seen| seen.epoch != intent.position.epoch);
        // A log that saw this host's key leave the fleet has dropped its reports.
        self.must_report |= is_new || intent.last_report == 0;
        self.seen = Some(intent.position);
        self.withdraw_unless_wanted(&intent);
        self.count_from(intent.last_report);
        self.order = intent.order;
        self.download = intent.download;
        self.read_tasks(intent.tasks);
    }

    pub(crate) fn run(
        &mut self,
        kind: OperationKind,
        closure: Closure,
        restores: bool,
        policy: &Policy,
    ) -> Operation {
        let operation = self.new_operation(kind, closure, restores, policy);
        self.start(operation)
    }

    pub(crate) fn start(&mut self, operation: Operation) -> Operation {
        self.effects.push(Effect::Run(operation.clone()));
        operation
    }

    pub(crate) fn new_operation(
        &mut self,
        kind: OperationKind,
        closure: Closure,
        restores: bool,
        policy: &Policy,
    ) -> Operation {
        // IDs follow the clock, so that an agent that lost its state does not reuse one.
        let clock = self.world.wall.as_millisecond().try_into().unwrap_or(0);
        self.state.last_operation = (self.state.last_operation + 1).max(clock);
        Operation {
            id: OperationId(self.state.last_operation),
            kind,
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
            self.health_monitor.next_due(),
            self.next_announcement(),
            self.reboot_task_deadline().filter(|_| self.started),
        ]
        .into_iter()
        .flatten()
        .min()
    }
}
