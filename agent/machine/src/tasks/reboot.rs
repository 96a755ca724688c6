//! The task of `nixfleet host reboot`. It ends once the host is back and its probes pass.

use std::time::Duration;

use nixfleet_proto::{
    Closure, Text,
    plan::Policy,
    report::Health,
    runs::{Ending, RebootTerms, TaskId},
};
use serde::{Deserialize, Serialize};

use crate::{
    Effect, Machine, Operation, OperationId, OperationKind, Outcome,
    reboot::{ANNOUNCE_FOR, NEVER_CAME, retry_after},
    report::{DETAIL_BYTES, brief},
    state::{Step, seconds},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RebootTask {
    pub id: TaskId,
    timeout: Duration,
    policy: Policy,
    /// The boot to which the uptimes of `phase` belong.
    boot: Text,
    /// What the host should run after the boot, if that is known.
    expected: Option<Closure>,
    /// The requests that have failed.
    failures: u32,
    phase: Phase,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Phase {
    /// Waits for the bus to store `report`, so that the log knows why the host goes offline.
    Announcing {
        report: u64,
        until: Duration,
    },
    Requesting(Operation),
    Retrying {
        at: Duration,
    },
    AwaitingBoot {
        until: Duration,
    },
    Probing {
        until: Duration,
    },
}

impl RebootTask {
    pub fn new(id: TaskId, terms: RebootTerms, policy: Policy, boot: Text) -> Self {
        let (timeout, phase) =
            (seconds(terms.timeout_seconds), Phase::Retrying { at: Duration::ZERO });
        Self { id, timeout, policy, boot, expected: None, failures: 0, phase }
    }
}

fn failure(detail: impl std::fmt::Display) -> Ending {
    Ending::Unrunnable(brief(detail, DETAIL_BYTES))
}

impl Machine {
    pub(super) fn begin_reboot_task(&mut self, mut task: RebootTask) {
        task.expected = match self.state.open_change() {
            Some(change) => (change.step == Step::Deferred).then(|| change.to.clone()),
            None => self.world.running.clone(),
        };
        task.phase = Phase::Announcing {
            report: self.next_report(),
            until: self.world.uptime + ANNOUNCE_FOR,
        };
        self.state.tasks.reboot = Some(task);
    }

    /// Applies `next` to the reboot task, if any, and ends the task if it returns an ending.
    fn with_reboot_task(
        &mut self,
        next: impl FnOnce(&mut Self, &mut RebootTask) -> Option<Ending>,
    ) {
        let Some(mut task) = self.state.tasks.reboot.take() else { return };
        if task.boot != self.world.boot {
            task.boot = self.world.boot.clone();
            task.phase = Phase::Probing { until: self.world.uptime + task.timeout };
        }
        match next(self, &mut task) {
            Some(ending) => {
                let mut open = self.state.tasks.open.iter_mut();
                if let Some(open) = open.find(|open| open.id == task.id) {
                    open.result = Some(ending.into());
                }
            }
            None => self.state.tasks.reboot = Some(task),
        }
    }

    pub(crate) fn advance_reboot_task(&mut self) {
        let uptime = self.world.uptime;
        self.with_reboot_task(|this, task| match task.phase {
            Phase::Announcing { until: at, .. } | Phase::Retrying { at } if uptime >= at => {
                this.request_reboot(task)
            }
            Phase::AwaitingBoot { until } if uptime >= until => Some(failure(NEVER_CAME)),
            Phase::Probing { until } => {
                this.verdict_after_boot(task).or((uptime >= until).then_some(Ending::TimedOut))
            }
            _ => None,
        });
    }

    pub(crate) fn reboot_report_stored(&mut self, sequence: u64) {
        self.with_reboot_task(|this, task| match task.phase {
            Phase::Announcing { report, .. } if sequence >= report => this.request_reboot(task),
            _ => None,
        });
    }

    fn request_reboot(&mut self, task: &mut RebootTask) -> Option<Ending> {
        if self.world.held {
            return Some(failure("the host's owner holds it"));
        }
        let Some(closure) = task.expected.clone().or_else(|| self.world.running.clone()) else {
            return Some(failure(self.what_runs()));
        };
        task.phase =
            Phase::Requesting(self.run(OperationKind::Reboot, closure, false, &task.policy));
        None
    }

    pub(crate) fn ask_again_for_reboot(&mut self) {
        if let Some(RebootTask { phase: Phase::Requesting(operation), boot, .. }) =
            &self.state.tasks.reboot
            && *boot == self.world.boot
        {
            self.effects.push(Effect::Run(operation.clone()));
        }
    }

    pub(crate) fn reboot_request_finished(&mut self, id: OperationId, outcome: &Outcome) {
        let uptime = self.world.uptime;
        self.with_reboot_task(|_, task| {
            if !matches!(&task.phase, Phase::Requesting(operation) if operation.id == id) {
                return None;
            }
            task.phase = match outcome {
                Outcome::Done { .. } => Phase::AwaitingBoot { until: uptime + task.timeout },
                Outcome::Busy(detail)
                | Outcome::NeedsReboot(detail)
                | Outcome::Failed { detail, .. } => {
                    task.failures += 1;
                    let Some(pause) = retry_after(task.failures) else {
                        return Some(failure(format!(
                            "the reboot failed {} times: {detail}",
                            task.failures
                        )));
                    };
                    Phase::Retrying { at: uptime + pause }
                }
            };
            None
        });
    }

    /// How the task ends, once known. A staged closure then soaks in its rollout's slot.
    fn verdict_after_boot(&self, task: &RebootTask) -> Option<Ending> {
        if self.is_busy() {
            return None;
        }
        if let Some(expected) = task.expected.as_ref().filter(|expected| !self.runs(expected)) {
            return Some(failure(format!(
                "after the boot {}, and not {expected}",
                self.what_runs()
            )));
        }
        match self.health_monitor.health() {
            Health::Passing => Some(Ending::Exited(0)),
            Health::Unknown if self.health_monitor.checks().is_none() => Some(Ending::Exited(0)),
            Health::Unknown | Health::Failing(_) => None,
            Health::Failed(fault) => Some(failure(format!("after the boot, {fault}"))),
        }
    }

    /// Cancels the task, unless the reboot was already requested: then the host keeps its slot.
    pub(super) fn stop_reboot_task(&mut self, id: TaskId) {
        self.with_reboot_task(|_, task| {
            let is_unasked =
                matches!(task.phase, Phase::Announcing { .. } | Phase::Retrying { .. });
            (task.id == id && is_unasked).then_some(Ending::Stopped)
        });
    }

    pub(crate) fn reboot_task_deadline(&self) -> Option<Duration> {
        match self.state.tasks.reboot.as_ref()?.phase {
            Phase::Announcing { until, .. }
            | Phase::Retrying { at: until }
            | Phase::AwaitingBoot { until }
            | Phase::Probing { until } => Some(until),
            Phase::Requesting(_) => None,
        }
    }
}
