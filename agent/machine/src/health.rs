//! Schedules the probes, and derives the host's health from their results. Nothing is saved.

use std::{sync::Arc, time::Duration};

use nixfleet_proto::{
    Closure, Text,
    probe::{Probe, ProbeMode},
    report::{Fault, Health, ProbeResult},
};

use crate::{
    Effect, Machine, ProbeId,
    report::brief,
    state::{Action, Checks, Goal, Step, seconds},
};

const UNITS_GATE: &str = "systemdFailedUnits";
const UNITS_INTERVAL: Duration = Duration::from_secs(30);
/// A probe that has never passed is retried this soon, as its service may still be starting.
const FIRST_PASS_RETRY: Duration = Duration::from_secs(1);

/// These limits keep the probe results well within the maximum size of a report.
const REPORTED_RESULTS: usize = 48;
const NAME_BYTES: usize = 128;
const FAILURE_BYTES: usize = 256;

/// The checks of the running closure.
#[derive(Debug, Default)]
pub(crate) struct HealthMonitor {
    subject: Option<(Closure, Arc<Checks>)>,
    tests: Vec<ScheduledCheck>,
    /// The uptime at which the soak ends and every check runs once more.
    last_round: Option<Duration>,
    last_id: u64,
}

#[derive(Debug)]
struct ScheduledCheck {
    kind: Kind,
    fail_after: Duration,
    /// The run in progress, and the uptime at which it started.
    running: Option<(ProbeId, Duration)>,
    last: Option<Run>,
    failing_since: Option<Duration>,
    has_passed: bool,
}

#[derive(Debug)]
enum Kind {
    Probe(Probe),
    Units { max: u32 },
}

#[derive(Debug)]
struct Run {
    started: Duration,
    ended: Duration,
    failure: Option<Text>,
}

/// How one check of an enforced probe ended. Times are uptimes.
pub(crate) struct CheckResult {
    pub started: Duration,
    pub ended: Duration,
    pub interval: Duration,
    pub fault: Option<Fault>,
}

impl Machine {
    /// Selects the checks of the running closure, or none while the host is switching.
    pub(crate) fn watch_running(&mut self) {
        let running = self.world.running.as_ref();
        let passed = || self.state.kept(running?)?.checks.as_ref();
        let change = self.state.open_change();
        let checks = match change.map(|change| (change, &change.goal)) {
            None => passed().or_else(|| self.borrowed_checks()),
            Some((change, Goal::Try { checks, .. })) if self.runs(&change.to) => {
                let on_trial =
                    matches!(change.step, Step::Soaking { .. } | Step::Failed(_) | Step::Deferred)
                        || change.action() == Some(Action::Commit);
                on_trial.then_some(checks)
            }
            Some((change, _)) => passed().filter(|_| !change.is_busy()),
        };
        let subject = running.cloned().zip(checks.cloned());
        self.health_monitor.last_round =
            change.and_then(|change| match (&change.step, &change.goal) {
                (Step::Soaking { until }, Goal::Try { soak, .. }) if soak.has_begun => Some(*until),
                _ => None,
            });
        self.health_monitor.point_at(subject);
    }

    pub(crate) fn run_due_checks(&mut self) {
        let (health_monitor, uptime) = (&mut self.health_monitor, self.world.uptime);
        let Some((closure, _)) = &health_monitor.subject else { return };
        for test in &mut health_monitor.tests {
            if test.due(health_monitor.last_round).is_some_and(|due| due <= uptime) {
                health_monitor.last_id += 1;
                let id = ProbeId(health_monitor.last_id);
                test.running = Some((id, uptime));
                self.effects.push(match test.kind {
                    Kind::Probe(ref probe) => Effect::Probe(id, probe.clone()),
                    Kind::Units { max } => Effect::CheckUnits { id, closure: closure.clone(), max },
                });
            }
        }
    }
}

impl HealthMonitor {
    /// Drops every result, and ignores those of the checks that are still running.
    pub fn forget(&mut self) {
        self.point_at(None);
    }

    fn point_at(&mut self, subject: Option<(Closure, Arc<Checks>)>) {
        if subject == self.subject {
            return;
        }
        self.tests.clear();
        if let Some((_, checks)) = &subject {
            let probes = checks.probes.iter().filter(|probe| probe.mode != ProbeMode::Disabled);
            let units = checks.max_failed_units.map(|max| Kind::Units { max });
            self.tests.extend(probes.cloned().map(Kind::Probe).chain(units).map(|kind| {
                ScheduledCheck {
                    kind,
                    fail_after: seconds(checks.fail_after_seconds),
                    running: None,
                    last: None,
                    failing_since: None,
                    has_passed: false,
                }
            }));
        }
        self.subject = subject;
    }

    /// Records a result, and returns it if the check is enforced.
    pub fn record(
        &mut self,
        id: ProbeId,
        failure: Option<Text>,
        ended: Duration,
    ) -> Option<CheckResult> {
        let is_running =
            |test: &&mut ScheduledCheck| test.running.is_some_and(|(running, _)| running == id);
        let test = self.tests.iter_mut().find(is_running)?;
        let (_, started) = test.running.take()?;
        let failure = failure.map(|failure| brief(failure, FAILURE_BYTES));
        test.has_passed |= failure.is_none();
        test.failing_since = failure.as_ref().and(test.failing_since.or(Some(started)));
        test.last = Some(Run { started, ended, failure });
        let result = CheckResult { started, ended, interval: test.interval(), fault: test.fault() };
        test.is_enforced().then_some(result)
    }

    pub fn checks(&self) -> Option<Arc<Checks>> {
        self.subject.as_ref().map(|(_, checks)| checks.clone())
    }

    /// Whether each enforced test has passed at some time.
    pub fn have_all_passed(&self) -> bool {
        self.subject.is_some() && self.enforced().all(|test| test.has_passed)
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.tests.iter().filter_map(|test| test.due(self.last_round)).min()
    }

    fn enforced(&self) -> impl Iterator<Item = &ScheduledCheck> {
        self.tests.iter().filter(|test| test.is_enforced())
    }

    pub fn health(&self) -> Health {
        if let Some(fault) =
            self.enforced().filter(|test| test.has_failed()).find_map(ScheduledCheck::fault)
        {
            Health::Failed(fault)
        } else if let Some(fault) = self.enforced().find_map(ScheduledCheck::fault) {
            Health::Failing(fault)
        } else if self.all_passed_since(Duration::ZERO) {
            Health::Passing
        } else {
            Health::Unknown
        }
    }

    /// Whether each enforced test passed its last run, and began that at `uptime` or later.
    pub fn all_passed_since(&self, uptime: Duration) -> bool {
        let passed = |run: &Run| run.started >= uptime && run.failure.is_none();
        self.subject.is_some() && self.enforced().all(|test| test.last.as_ref().is_some_and(passed))
    }

    pub fn results(&self) -> Vec<ProbeResult> {
        let result = |test: &ScheduledCheck| {
            let failure = test.last.as_ref()?.failure.clone();
            Some(ProbeResult { name: test.name(), enforced: test.is_enforced(), failure })
        };
        let mut results: Vec<_> = self.tests.iter().filter_map(result).collect();
        if results.len() > REPORTED_RESULTS {
            results.sort_by_key(|result| (result.failure.is_none(), !result.enforced));
            results.truncate(REPORTED_RESULTS);
        }
        results
    }
}

impl ScheduledCheck {
    fn name(&self) -> Text {
        match &self.kind {
            Kind::Probe(probe) => brief(&probe.name, NAME_BYTES),
            Kind::Units { .. } => UNITS_GATE.into(),
        }
    }

    fn is_enforced(&self) -> bool {
        !matches!(&self.kind, Kind::Probe(probe) if probe.mode != ProbeMode::Enforce)
    }

    fn fault(&self) -> Option<Fault> {
        let detail = self.last.as_ref()?.failure.clone()?;
        Some(match self.kind {
            Kind::Probe(_) => Fault::Probe { name: self.name(), detail },
            Kind::Units { .. } => Fault::FailedUnits(detail),
        })
    }

    /// Whether the check was still failing `fail_after` after it first failed.
    fn has_failed(&self) -> bool {
        let failing = self.failing_since.zip(self.last.as_ref());
        failing.is_some_and(|(since, run)| run.ended >= since + self.fail_after)
    }

    fn interval(&self) -> Duration {
        match &self.kind {
            Kind::Probe(probe) => seconds(probe.interval_seconds.max(1)),
            Kind::Units { .. } => UNITS_INTERVAL,
        }
    }

    fn due(&self, last_round: Option<Duration>) -> Option<Duration> {
        if self.running.is_some() {
            return None;
        }
        let Some(run) = &self.last else { return Some(Duration::ZERO) };

        let undecided = self.failing_since.filter(|_| self.is_enforced() && !self.has_failed());
        let verdict = undecided.map(|since| since + self.fail_after);
        let retry = undecided.filter(|_| !self.has_passed).map(|_| run.ended + FIRST_PASS_RETRY);
        let last_round = last_round.filter(|round| run.started < *round);
        [Some(run.ended + self.interval()), verdict, retry, last_round].into_iter().flatten().min()
    }
}
