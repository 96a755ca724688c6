//! The soak of a closure. Only time that was seen to be healthy counts towards it.

use std::time::Duration;

use nixfleet_proto::{
    Text,
    plan::OnHealthFailure,
    report::{Fault, Health},
};
use serde::{Deserialize, Serialize};

use crate::{
    Machine, World,
    health::CheckResult,
    state::{Action, Change, Goal, Step, seconds},
};

/// An agent that misses a deadline by more than this was suspended, and ran no checks.
const SUSPENDED_AFTER: Duration = Duration::from_secs(5);
/// `checked_at` advances only in steps of this size, as each change is a write to disk.
const CHECKED_AT_STEP: Duration = Duration::from_secs(5);

/// What the checks of a soak have shown so far. Times are uptimes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Soak {
    /// Whether each enforced probe has passed once. Until then the soak's clock stands still.
    pub has_begun: bool,
    pub failed_checks: u32,
    /// The total time spent unhealthy. Overlapping failures of several probes count once.
    unhealthy: Duration,
    unhealthy_until: Duration,
    /// How many failed checks did not overlap an earlier one.
    blips: u32,
    checked_at: Duration,
    /// Set once the failed checks add up to `failAfterSeconds`.
    fault: Option<Fault>,
}

impl Soak {
    /// Counts a failed check, and gives the unhealthy time that it adds.
    fn count(&mut self, check: &CheckResult, fault: &Fault, fail_after: Duration) -> Duration {
        // A probe that fails is asked again after `fail_after` at the latest.
        let until = check.ended + check.interval.min(fail_after);
        let added = until.saturating_sub(check.started.max(self.unhealthy_until));
        self.blips += u32::from(check.started >= self.unhealthy_until);
        self.failed_checks = self.failed_checks.saturating_add(1);
        self.unhealthy += added;
        self.unhealthy_until = self.unhealthy_until.max(until);
        // One isolated failure never fails a host, even if its interval exceeds `fail_after`.
        if self.unhealthy >= fail_after && self.blips > 1 && self.fault.is_none() {
            self.fault = Some(with_count(fault, self.failed_checks));
        }
        added
    }
}

fn with_count(fault: &Fault, failed_checks: u32) -> Fault {
    let counted =
        |detail| Text::new(format!("{detail} ({failed_checks} failed checks in the soak)"));
    match fault {
        Fault::Probe { name, detail } => {
            Fault::Probe { name: name.clone(), detail: counted(detail) }
        }
        Fault::FailedUnits(units) => Fault::FailedUnits(counted(units)),
        other => other.clone(),
    }
}

impl Machine {
    /// Starts the soak's time afresh. Checks that have failed in it still count.
    pub(crate) fn soak(&mut self, change: &mut Change) {
        if let Goal::Try { soak_seconds, soak, .. } = &mut change.goal {
            self.health_monitor.forget();
            (soak.has_begun, soak.unhealthy_until) = (false, Duration::ZERO);
            change.step = Step::Soaking { until: self.world.uptime + seconds(*soak_seconds) };
        }
    }

    pub(crate) fn count_check(&mut self, check: &CheckResult) {
        let Some(Change {
            goal: Goal::Try { soak, checks, .. },
            step: Step::Soaking { until },
            ..
        }) = &mut self.state.change
        else {
            return;
        };
        if !soak.has_begun {
            return;
        }
        if check.ended >= soak.checked_at + CHECKED_AT_STEP {
            soak.checked_at = check.ended;
        }
        if let Some(fault) = &check.fault {
            let added = soak.count(check, fault, seconds(checks.fail_after_seconds));
            *until = check.started.max(*until) + added;
        }
    }

    /// Extends the soak by the time since the previous agent process last ran a check.
    pub(crate) fn discount_downtime(&mut self) {
        if let Some(Change {
            goal: Goal::Try { soak, checks, .. },
            step: Step::Soaking { until },
            ..
        }) = &mut self.state.change
            && soak.has_begun
            && checks.enforces_any()
        {
            *until += self.world.uptime.saturating_sub(soak.checked_at);
            soak.checked_at = self.world.uptime;
        }
    }

    /// Discounts the time for which the host was suspended since the step that saw `earlier`.
    pub(crate) fn discount_sleep(&mut self, earlier: &World) {
        let elapsed = self.world.uptime.saturating_sub(earlier.uptime);
        let is_late = self.wake_at.is_some_and(|due| self.world.uptime > due + SUSPENDED_AFTER);
        // On Linux the uptime stands still in a suspend, and only the wall clock shows it.
        let wall = Duration::try_from(self.world.wall.duration_since(earlier.wall));
        if !is_late && !wall.is_ok_and(|wall| wall > elapsed + SUSPENDED_AFTER) {
            return;
        }
        self.with_change(|this, change| {
            let Step::Soaking { until } = &mut change.step else { return };
            this.must_report = true;
            if change.terms.optional {
                this.soak(change);
            } else if is_late {
                *until += elapsed;
            }
        });
    }

    pub(crate) fn judge_soak(&mut self) {
        // Wait: a newer order will replace this soak, unless it is declined.
        if self.state.candidate.is_some() {
            return;
        }
        let uptime = self.world.uptime;
        self.with_change(|this, change| {
            let (Goal::Try { soak, soak_seconds, .. }, Step::Soaking { until }) =
                (&mut change.goal, &mut change.step)
            else {
                return;
            };
            if !soak.has_begun && this.health_monitor.have_all_passed() {
                (soak.has_begun, soak.checked_at) = (true, uptime);
                // With no soak time, the checks that have just passed are the last round.
                if *soak_seconds > 0 {
                    *until = uptime + seconds(*soak_seconds);
                }
            }
            let has_begun = soak.has_begun;
            let is_over =
                has_begun && uptime >= *until && this.health_monitor.all_passed_since(*until);
            let goes_back = change.terms.optional
                || change.terms.policy.on_health_failure == OnHealthFailure::RollbackAndHalt;
            let fault = match this.health_monitor.health() {
                Health::Failed(fault) => Some(fault),
                _ => soak.fault.clone(),
            };
            match fault {
                Some(fault) if goes_back => this.go_back(change, fault),
                Some(fault) => this.fail(change, fault),
                None if has_begun && this.boots_before_soak(change) => {
                    this.stage_before_soak(change)
                }
                None if is_over && this.owes_boot(change) => this.stage_after_soak(change),
                None if is_over => this.act(change, Action::Commit),
                None => {}
            }
        });
    }
}
