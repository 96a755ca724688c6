//! The reboot of a change: whether it is due and allowed, and what follows if it does not happen.
//!
//! Under `whenRebootNeeded = "switch"` and `reboot = "auto"`, a host switches live, and reboots as
//! soon as its probes pass, so that it soaks on the new kernel. If it may not reboot then, it
//! soaks first. Either way it commits only after the boot, so a kernel that does not boot is undone.

use std::time::Duration;

use nixfleet_proto::{Text, plan::Reboot, report::Fault};
use serde::{Deserialize, Serialize};

use crate::{
    Machine,
    state::{Action, Change, Goal, Step},
};

/// How long to wait for the bus to store the report that announces a reboot.
pub(crate) const ANNOUNCE_FOR: Duration = Duration::from_secs(10);
pub(crate) const NEVER_CAME: &str = "the host was asked to reboot, and did not";

/// The pause before the next try, after so many requests to reboot have failed.
pub(crate) fn retry_after(failures: u32) -> Option<Duration> {
    [5, 15].get(failures.checked_sub(1)? as usize).copied().map(Duration::from_secs)
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reboots {
    trial: BootTrial,
    /// The requests that have failed in a row.
    failures: u32,
    error: Option<Text>,
}

/// How far a closure that was switched to live has come towards its first boot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum BootTrial {
    #[default]
    NotStaged,
    StagedBeforeSoak,
    StagedAfterSoak,
    /// The host does not reboot again even if a reboot still seems pending, to avoid a loop.
    Booted,
}

impl Reboots {
    pub fn note_boot(&mut self) {
        self.trial = BootTrial::Booted;
    }

    pub fn follows_live_switch(&self) -> bool {
        matches!(self.trial, BootTrial::StagedBeforeSoak | BootTrial::StagedAfterSoak)
    }

    pub fn add_error_to(&self, warning: Option<Text>) -> Option<Text> {
        let earlier = if self.trial == BootTrial::Booted { "at first, " } else { "" };
        match (warning, &self.error) {
            (Some(warning), Some(error)) => Some(format!("{warning}; {earlier}{error}").into()),
            (None, Some(error)) => Some(format!("{earlier}{error}").into()),
            (warning, None) => warning,
        }
    }
}

impl Machine {
    fn may_reboot(&self, change: &Change) -> bool {
        // A host that is cut off from the bus cannot be told to reboot, so it always may.
        let cut_off = matches!(change.goal, Goal::Restore { fault: Some(Fault::Unconfirmed), .. });
        let in_window = change.terms.reboot_by.is_none_or(|end| self.world.wall < end);
        cut_off || (change.terms.policy.reboot == Reboot::Auto && in_window && !self.world.held)
    }

    /// Whether to switch live even though part of the closure needs a boot. A host that reverts
    /// from the closure whose kernel it runs reboots instead, if it is allowed to.
    pub(crate) fn may_leave_reboot(&self, change: &Change) -> bool {
        let leaves_its_kernel = change.restores() && self.world.reboot_pending.is_none();
        change.terms.switches_live && !(leaves_its_kernel && self.may_reboot(change))
    }

    /// Whether the closure on trial has to boot before it is committed.
    pub(crate) fn owes_boot(&self, change: &Change) -> bool {
        change.terms.switches_live
            && change.terms.policy.reboot == Reboot::Auto
            && self.world.reboot_pending.is_some()
            && change.reboots.trial != BootTrial::Booted
    }

    pub(crate) fn boots_before_soak(&self, change: &Change) -> bool {
        change.reboots.trial == BootTrial::NotStaged
            && self.owes_boot(change)
            && self.may_reboot(change)
    }

    pub(crate) fn stage_before_soak(&mut self, change: &mut Change) {
        self.stage_running(change, BootTrial::StagedBeforeSoak);
    }

    pub(crate) fn stage_after_soak(&mut self, change: &mut Change) {
        self.stage_running(change, BootTrial::StagedAfterSoak);
    }

    fn stage_running(&mut self, change: &mut Change, trial: BootTrial) {
        let parts = self.world.reboot_pending.clone().unwrap_or_default();
        change.reboot_reason = format!("it changes {parts}").into();
        (change.reboots.trial, change.reboots.failures) = (trial, 0);
        self.act(change, Action::Stage);
    }

    /// Reports that the staged closure is about to be booted, or defers if a reboot is barred.
    pub(crate) fn announce_reboot(&mut self, change: &mut Change) {
        if !self.may_reboot(change) {
            return self.defer(change);
        }
        let report = self.next_report();
        change.step = Step::Announcing { report, until: self.world.uptime + ANNOUNCE_FOR };
    }

    pub(crate) fn reboot_if_allowed(&mut self, change: &mut Change) {
        if self.may_reboot(change) {
            self.act(change, Action::Reboot);
        } else {
            self.defer(change);
        }
    }

    pub(crate) fn reboot_failed(&mut self, change: &mut Change, detail: &Text) {
        change.reboots.failures += 1;
        change.reboots.error = Some(format!("the reboot failed: {detail}").into());
        match retry_after(change.reboots.failures) {
            Some(pause) => change.step = Step::Retrying(Action::Reboot, self.world.uptime + pause),
            None => self.defer(change),
        }
    }

    pub(crate) fn reboot_never_came(&mut self, change: &mut Change) {
        change.reboots.error = Some(NEVER_CAME.into());
        self.defer(change);
    }

    /// Puts the reboot off. A Deferred host holds no slot, so a running closure soaks first.
    fn defer(&mut self, change: &mut Change) {
        match change.reboots.trial {
            BootTrial::StagedBeforeSoak => self.soak(change),
            _ => change.step = Step::Deferred,
        }
    }
}
