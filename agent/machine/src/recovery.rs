//! Going on after a restart of the agent, or a boot of the host.

use nixfleet_proto::{
    Text,
    report::{Decline, Fault},
};

use crate::{
    Effect, Machine,
    state::{Action, Change, Phase, Step},
};

impl Machine {
    pub(crate) fn ask_again_for_operations(&mut self) {
        if let Some(Phase::Fetching(operation)) = self.state.candidate.as_ref().map(|it| &it.phase)
        {
            self.effects.push(Effect::Run(operation.clone()));
        }
        if let Some(Step::Running(_, operation)) = self.state.change.as_ref().map(|it| &it.step) {
            self.effects.push(Effect::Run(operation.clone()));
        }
    }

    /// Resumes after a boot, which invalidates all saved operations and uptimes.
    pub(crate) fn recover_from_boot(&mut self) {
        self.state.boot = self.world.boot.clone();
        self.health_monitor.forget();
        self.ahead = None;
        if self.state.candidate.is_some() {
            self.decline(Decline::Busy("it restarted before the switch".into()));
        }
        let staged = self.state.displaced.take().filter(Change::is_staged);
        self.with_change(|this, change| {
            if staged.is_some_and(|it| it.to == change.to) {
                // This order was for the closure already staged, and would only have restaged it.
                change.step = Step::Deferred;
            }
            if let Step::Running(Action::Switch, _) = change.step {
                this.state.half_applied = true;
            }
            match change.step {
                Step::Done | Step::Failed(_) | Step::Stuck(_) => {}
                _ if change.restores() => this.restore_after_boot(change),
                _ => this.try_after_boot(change),
            }
        });
    }

    fn restore_after_boot(&mut self, change: &mut Change) {
        match (awaits_boot(change), self.runs(&change.to)) {
            (true, true) => self.arrive(change),
            // Give up, because asking for another boot could loop for ever.
            (true, false) => {
                change.step = Step::Stuck(format!("after a boot, {}", self.what_runs()).into());
            }
            (false, _) => self.restore(change),
        }
    }

    fn try_after_boot(&mut self, change: &mut Change) {
        let there = self.runs(&change.to);
        let staged = awaits_boot(change) || change.action() == Some(Action::Stage);
        let on_prior = change.prior().is_some_and(|prior| self.runs(prior));
        let no_way_back = change.prior().is_none_or(|prior| *prior == change.to);
        change.reboots.note_boot();
        match change.step {
            _ if there && staged => self.arrive(change),
            _ if there && change.action() == Some(Action::Commit) => {
                self.act(change, Action::Commit);
            }
            Step::Confirming { .. } | Step::Soaking { .. } if there && no_way_back => {
                self.arrive(change);
            }
            Step::Deferred if !on_prior => self.leave_to_owner(change),
            _ => {
                let detail = match staged {
                    true => format!("{} did not boot, and {}", change.to, self.what_runs()),
                    false => "the host restarted before the commit".to_owned(),
                };
                self.go_back(change, Fault::Interrupted(Text::new(detail)));
            }
        }
    }
}

fn awaits_boot(change: &Change) -> bool {
    matches!(change.step, Step::Announcing { .. } | Step::AwaitingBoot { .. } | Step::Deferred)
        || change.action() == Some(Action::Reboot)
}
