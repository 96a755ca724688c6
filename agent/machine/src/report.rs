//! Builds the host's reports, and decides when to send one.

use std::{fmt::Display, time::Duration};

use nixfleet_proto::{
    Text, Version,
    capability::AgentInfo,
    report::{Fault, Health, Report, Stage, Work},
    time::Timestamp,
};

use crate::{
    Effect, Machine,
    state::{Action, Change, Confirmation, Goal, Step, seconds},
};

pub(crate) const DETAIL_BYTES: usize = 1024;

/// The highest sequence that a clock or an intent can jump to, which leaves room to count on.
const MAX_SEQUENCE_JUMP: u64 = Report::MAX_SEQUENCE - (1 << 40);
/// How far above the log's last report an agent that has lost count goes on.
const SEQUENCE_MARGIN: u64 = 1_000_000;

/// One line of at most about `bytes`.
pub(crate) fn brief(text: impl Display, bytes: usize) -> Text {
    let mut line = Text::new(text).to_string();
    if line.len() > bytes {
        let end = (0..=bytes).rfind(|end| line.is_char_boundary(*end)).unwrap_or(0);
        line.truncate(end);
        line.push('…');
    }
    line.into()
}

impl Machine {
    /// The host's condition at the last step, under the sequence of the last report.
    pub fn condition(&self) -> Report {
        let (state, world) = (&self.state, &self.world);
        let settled = state.open_change().is_none() && state.committed == world.running;
        let kept = world.running.as_ref().and_then(|running| state.kept(running));
        // Checks borrowed from another closure do not prove this closure's health.
        let is_borrowed = self.borrowed_checks().is_some();
        Report {
            version: Version,
            fleet: self.fleet.clone(),
            host: self.name.clone(),
            sequence: state.last_report,
            at: world.wall,
            boot: world.boot.clone(),
            running: world.running.clone(),
            passed: kept.filter(|_| settled).and_then(|kept| Some(kept.checks.as_ref()?.hash)),
            kept: state.kept.iter().map(|kept| kept.closure.clone()).collect(),
            held: world.held,
            health: if is_borrowed { Health::Unknown } else { self.health_monitor.health() },
            probes: if is_borrowed { Vec::new() } else { self.health_monitor.results() },
            work: state.work(world.uptime),
            download: state.downloaded.clone(),
            failed: state.failures.known.clone(),
            floor: state.accepted.as_ref().map(|accepted| accepted.signed_at),
            worker: self.worker(),
            agent: Some(AgentInfo::current()),
            observation_error: world.error.as_ref().map(|error| brief(error, DETAIL_BYTES)),
            earlier_work: state.earlier_work(world.uptime),
            reboot_pending: world.reboot_pending.as_ref().map(|parts| brief(parts, DETAIL_BYTES)),
        }
    }

    /// The report without timestamps and failure texts, whose changes need no new report.
    pub(crate) fn stable_report(&self) -> Report {
        let mut report =
            Report { sequence: 0, at: Timestamp::UNIX_EPOCH, floor: None, ..self.condition() };
        report.worker.iter_mut().for_each(|worker| worker.tasks.clear());
        for work in report.work.iter_mut().chain(&mut report.earlier_work) {
            if let Stage::Soaking { remaining_seconds } = &mut work.stage {
                *remaining_seconds = 0;
            }
        }
        report.observation_error.iter_mut().for_each(|error| *error = Text::default());
        if let Health::Failing(fault) | Health::Failed(fault) = &mut report.health
            && let Fault::Probe { detail, .. } | Fault::FailedUnits(detail) = fault
        {
            *detail = Text::default();
        }
        for failure in report.probes.iter_mut().filter_map(|probe| probe.failure.as_mut()) {
            *failure = Text::default();
        }
        report
    }

    /// Forces a report at the end of this step, and returns the lowest sequence it can have.
    pub(crate) fn next_report(&mut self) -> u64 {
        self.must_report = true;
        self.state.last_report + 1
    }

    /// Continues the sequence above the log's last report, if the agent has lost count.
    pub(crate) fn count_from(&mut self, logged: u64) {
        if logged > self.state.last_report && logged <= MAX_SEQUENCE_JUMP {
            // The intent may be older than the log's last report. A report with that very number
            // would be dropped, and no heartbeat would show it.
            self.state.last_report = logged + SEQUENCE_MARGIN;
            self.must_report = true;
        }
    }

    pub(crate) fn report_changes(&mut self) {
        let stable_report = Some(self.stable_report());
        self.must_report |= self.tasks_need_report();
        if !std::mem::take(&mut self.must_report) && stable_report == self.reported {
            return;
        }
        self.reported = stable_report;
        self.note_tasks_told();
        let clock = u64::try_from(self.world.wall.as_microsecond()).ok();
        let clock = clock.filter(|clock| *clock < MAX_SEQUENCE_JUMP / 2).unwrap_or(0);
        self.state.last_report = (self.state.last_report + 1).max(clock);
        self.effects.push(Effect::Report(Box::new(self.condition())));
    }
}

impl Change {
    pub(crate) fn work(&self, uptime: Duration) -> Work {
        let failed_checks = match (&self.goal, &self.step) {
            (Goal::Try { soak, .. }, Step::Done) => Some(soak.failed_checks),
            _ => None,
        };
        Work {
            warning: self.reboots.add_error_to(self.warning.clone()),
            failed_checks,
            unconfirmed: self.confirmation() == Confirmation::Missed,
            ..Work::new(self.order, self.stage(uptime))
        }
    }

    fn stage(&self, uptime: Duration) -> Stage {
        let soaking = |left: Duration| Stage::Soaking {
            remaining_seconds: left.as_millis().div_ceil(1000).try_into().unwrap_or(u32::MAX),
        };
        match &self.goal {
            Goal::Restore { fault, revert, .. } => match (&self.step, fault.clone()) {
                (Step::Done, fault) if !revert.awaits_probes => Stage::Reverted(fault),
                (Step::Deferred, fault) => Stage::RevertDeferred(fault),
                (Step::Stuck(detail), fault) => {
                    Stage::RevertFailed { fault, detail: detail.clone() }
                }
                (_, fault) => Stage::Reverting(fault),
            },
            Goal::Try { soak_seconds, soak, .. } => match (&self.step, self.action()) {
                (Step::Done, _) => Stage::Converged,
                (Step::Failed(fault), _) => Stage::Failed(fault.clone()),
                (Step::Deferred, _) => Stage::Deferred(self.reboot_reason.clone()),
                (Step::Soaking { until }, _) if soak.has_begun => {
                    soaking(until.saturating_sub(uptime))
                }
                (Step::Confirming { .. } | Step::Soaking { .. }, _) => {
                    soaking(seconds(*soak_seconds))
                }
                (_, Some(Action::Commit)) => soaking(Duration::ZERO),
                (Step::Announcing { .. } | Step::AwaitingBoot { .. }, _)
                | (_, Some(Action::Reboot)) => Stage::Rebooting,
                (_, Some(Action::Stage)) if self.reboots.follows_live_switch() => Stage::Rebooting,
                _ => Stage::Switching,
            },
        }
    }
}
