//! The steps of a change around its soak: switch or stage, reboot, confirm, commit.

use std::time::Duration;

use nixfleet_proto::{
    Closure, Text,
    report::{Decline, Fault, Stage},
};

use crate::{
    Effect, Machine, Operation, OperationId, OperationKind, Outcome,
    report::{DETAIL_BYTES, brief},
    soak::Soak,
    state::{Action, Candidate, Change, Confirmation, Goal, Step, seconds},
};

const BUSY_RETRY: Duration = Duration::from_secs(3);

impl Machine {
    pub(crate) fn with_change(&mut self, next: impl FnOnce(&mut Self, &mut Change)) {
        if let Some(mut change) = self.state.change.take() {
            next(self, &mut change);
            self.state.change = Some(change);
        }
    }

    /// Makes a fetched candidate the change.
    pub(crate) fn begin(&mut self, candidate: Candidate) {
        let Candidate { accepted, closure, soak_seconds, checks, way_back, .. } = candidate;
        let prior = self.last_good();
        if let Some(prior) = prior.as_ref().filter(|prior| **prior != closure) {
            self.state.keep(prior, None);
        }
        self.state.ahead.take_if(|ahead| *ahead == closure);
        let earlier = self.state.change.take();
        let staged = earlier.as_ref().filter(|it| it.is_staged()).map(|it| it.to.clone());
        // A closure that was switched live and is still on trial may owe a boot under any policy.
        let is_live = |it: &Change| {
            it.terms.switches_live
                && it.to == closure
                && it.step != Step::Done
                && self.runs(&closure)
        };
        let mut terms = accepted.terms;
        terms.switches_live |= earlier.as_ref().is_some_and(is_live);
        let mut change = Change {
            order: accepted.order,
            terms,
            to: closure,
            goal: Goal::Try { prior, soak_seconds, checks, soak: Soak::default(), way_back },
            step: Step::Done,
            reboot_reason: Text::default(),
            warning: None,
            reboots: Default::default(),
        };
        match staged {
            Some(staged) if staged != change.to && change.prior().is_some() => {
                self.state.displaced = earlier;
                self.act(&mut change, Action::Unstage);
            }
            None if self.runs_soundly(&change.to) => self.soak(&mut change),
            // The host has already soaked on this closure, but missed its reboot window.
            Some(_) if self.runs_soundly(&change.to) && self.owes_boot(&change) => {
                self.stage_after_soak(&mut change);
            }
            _ => {
                self.state.displaced = earlier;
                self.act(&mut change, Action::Switch);
            }
        }
        self.state.change = Some(change);
    }

    /// The closure to fall back to: the running one, unless it is unproven or being reverted.
    fn last_good(&self) -> Option<Closure> {
        let running = &self.world.running;
        let Some(change) = self.state.open_change() else { return running.clone() };
        let unsound = self.state.half_applied;
        match &change.goal {
            Goal::Try { prior, .. } if unsound || self.runs(&change.to) => prior.clone(),
            Goal::Restore { from, .. } if unsound || from == running => Some(change.to.clone()),
            _ => running.clone(),
        }
    }

    pub(crate) fn runs_soundly(&self, closure: &Closure) -> bool {
        self.runs(closure) && !self.state.half_applied
    }

    pub(crate) fn act(&mut self, change: &mut Change, action: Action) {
        let restores = change.restores();
        let (kind, closure) = match action {
            Action::Unstage => (OperationKind::Commit, change.prior().unwrap_or(&change.to)),
            Action::Switch => (OperationKind::Switch, &change.to),
            // A kept closure needs no trial, so it becomes the boot default at once.
            Action::Stage if restores => (OperationKind::Commit, &change.to),
            Action::Stage => (OperationKind::Stage, &change.to),
            Action::Reboot => (OperationKind::Reboot, &change.to),
            Action::Commit => (OperationKind::Commit, &change.to),
        };
        let restores = restores || action == Action::Unstage;
        let operation = self.new_operation(kind, closure.clone(), restores, &change.terms.policy);
        let operation =
            self.start(Operation { leaves_reboot: self.may_leave_reboot(change), ..operation });
        change.step = Step::Running(action, operation);
    }

    pub(crate) fn action_finished(&mut self, id: OperationId, outcome: Outcome) {
        let Some(change) = &self.state.change else { return };
        let Step::Running(action, ref operation) = change.step else { return };
        if operation.id != id {
            return;
        }
        let untouched = !change.restores() && matches!(action, Action::Unstage | Action::Switch);
        let displaced = self.state.displaced.take();
        if let (Outcome::Busy(detail), true) = (&outcome, untouched) {
            self.state.change = displaced;
            return self.decline(Decline::Busy(brief(detail, DETAIL_BYTES)));
        }
        self.with_change(|this, change| match outcome {
            Outcome::Busy(_) if action == Action::Reboot => this.reboot_if_allowed(change),
            Outcome::Busy(_) => {
                change.step = Step::Retrying(action, this.world.uptime + BUSY_RETRY)
            }
            Outcome::Done { warning } => {
                let warning = warning.map(|warning| brief(warning, DETAIL_BYTES));
                change.warning = warning.or(change.warning.take());
                this.action_done(change, action);
            }
            Outcome::NeedsReboot(reason) if action == Action::Switch => {
                // Use the prior closure instead, so the service is not down until a reboot.
                if let Some(prior) = change.reversion_mut().and_then(|it| it.or_else.take()) {
                    change.to = prior;
                    return this.restore(change);
                }
                change.reboot_reason = brief(reason, DETAIL_BYTES);
                this.act(change, Action::Stage);
            }
            Outcome::NeedsReboot(detail) => {
                this.action_failed(change, action, &detail, Text::default());
            }
            Outcome::Failed { detail, output } => {
                this.action_failed(change, action, &detail, output);
            }
        });
    }

    fn action_done(&mut self, change: &mut Change, action: Action) {
        let uptime = self.world.uptime;
        match action {
            Action::Unstage if change.restores() => {
                self.state.answer = Some(Stage::Reverted(None));
                change.step = Step::Stuck(self.what_runs().into());
            }
            Action::Unstage if self.runs_soundly(&change.to) => self.soak(change),
            Action::Unstage => self.act(change, Action::Switch),
            Action::Switch if !self.runs(&change.to) => {
                let detail = format!("the switch ended well, but {}", self.what_runs());
                self.action_failed(change, action, &detail.into(), Text::default());
            }
            Action::Switch => self.arrive(change),
            Action::Stage => self.announce_reboot(change),
            Action::Reboot => {
                let until = uptime + seconds(change.terms.policy.activate_seconds);
                change.step = Step::AwaitingBoot { until };
            }
            Action::Commit => {
                let passed = match &change.goal {
                    Goal::Try { checks, .. } => Some(checks.clone()),
                    Goal::Restore { .. } => None,
                };
                self.note_commit(change);
                self.state.keep(&change.to, passed);
                self.state.committed = Some(change.to.clone());
                change.reversion_mut().into_iter().for_each(|revert| revert.awaits_probes = true);
                change.step = Step::Done;
            }
        }
    }

    fn action_failed(&mut self, change: &mut Change, action: Action, detail: &Text, output: Text) {
        let detail = brief(detail, DETAIL_BYTES);
        self.state.half_applied |= action == Action::Switch;
        match action {
            Action::Reboot => self.reboot_failed(change, &detail),
            _ if change.restores() => change.step = Step::Stuck(detail),
            Action::Switch => self.go_back(change, Fault::Activation { detail, output }),
            Action::Unstage | Action::Stage | Action::Commit => {
                self.go_back(change, Fault::Commit(detail));
            }
        }
    }

    /// Continues the change once the host runs the new closure, after a switch or a boot.
    pub(crate) fn arrive(&mut self, change: &mut Change) {
        self.state.half_applied = false;
        if change.confirmation() == Confirmation::Missed {
            return self.end_undone_revert(change);
        }
        if change.restores() && !change.needs_confirmation() {
            return self.act(change, Action::Commit);
        }
        self.effects.push(Effect::Reconnect);
        let report = self.next_report();
        let until = self.world.uptime + seconds(change.terms.policy.confirm_seconds);
        change.step = match change.reversion_mut() {
            Some(revert) => {
                revert.confirmation = Confirmation::Awaited { report, until };
                Step::Retrying(Action::Commit, Duration::ZERO)
            }
            None => Step::Confirming { report, until },
        };
    }

    fn confirm(&mut self, change: &mut Change) {
        let Some(revert) = change.reversion_mut() else { return self.soak(change) };
        revert.confirmation = Confirmation::NotNeeded;
        self.act(change, Action::Commit);
    }

    pub(crate) fn change_report_stored(&mut self, sequence: u64) {
        let uptime = self.world.uptime;
        let is_in_time = |(report, until)| sequence >= report && uptime < until;
        self.with_change(|this, change| match change.step {
            Step::Announcing { report, .. } if sequence >= report => this.reboot_if_allowed(change),
            _ if change.awaited_confirmation().is_some_and(is_in_time) => this.confirm(change),
            _ => {}
        });
    }

    /// Acts on deadlines, and on a host that something else has switched.
    pub(crate) fn advance_change(&mut self) {
        let uptime = self.world.uptime;
        self.with_change(|this, change| match change.step {
            Step::Retrying(Action::Commit, _) | Step::Confirming { .. } | Step::Soaking { .. }
                if !this.runs(&change.to) =>
            {
                this.leave_to_owner(change);
            }
            _ if change.awaited_confirmation().is_some_and(|(_, until)| uptime >= until) => {
                this.miss_confirmation(change);
            }
            Step::Retrying(Action::Reboot, at) if uptime >= at => this.reboot_if_allowed(change),
            Step::Retrying(action, at)
                if uptime >= at && change.awaited_confirmation().is_none() =>
            {
                this.act(change, action)
            }
            Step::Announcing { until, .. } if uptime >= until => this.reboot_if_allowed(change),
            Step::AwaitingBoot { until } if uptime >= until => this.reboot_never_came(change),

            _ => {}
        });
    }

    /// Ends the change when something else has switched the host. The agent does not undo that.
    pub(crate) fn leave_to_owner(&mut self, change: &mut Change) {
        let detail = Text::new(format!("something else switched the host: {}", self.what_runs()));
        if change.restores() {
            change.step = Step::Stuck(detail);
        } else if change.prior().is_some_and(|prior| self.runs(prior)) {
            self.go_back(change, Fault::Interrupted(detail));
        } else {
            self.fail(change, Fault::Interrupted(detail));
        }
    }

    /// Marks the change as failed, without reverting the host.
    pub(crate) fn fail(&mut self, change: &mut Change, fault: Fault) {
        self.note_fault(change, &fault);
        change.step = Step::Failed(fault);
    }

    pub(crate) fn what_runs(&self) -> String {
        match &self.world.running {
            Some(running) => format!("the host runs {running}"),
            None => "the host runs no known closure".to_owned(),
        }
    }
}
