//! Reverts: automatic ones after a fault, and authorised ones that the reconciler orders.

use std::sync::Arc;

use nixfleet_manifests::verify_seal;
use nixfleet_proto::{
    Closure, RolloutId, Signed, Text,
    command::{self, Command},
    intent::Revert,
    plan::OnHealthFailure,
    report::{Fault, Health, Stage},
    seal::Seal,
};

use crate::{
    Machine,
    admission::{Denial, refuse},
    state::{Accepted, Action, Change, Checks, Confirmation, Goal, Reversion, Step, Terms},
};

impl Machine {
    /// Turns a trial into the return to an earlier closure, if there is one.
    pub(crate) fn go_back(&mut self, change: &mut Change, fault: Fault) {
        self.note_fault(change, &fault);
        let Goal::Try { prior: Some(prior), way_back, checks, .. } = &change.goal else {
            return change.step = Step::Failed(fault);
        };
        if *prior == change.to {
            return change.step = Step::Failed(fault);
        }
        // After other faults the host may be cut off or already back, so it uses its prior.
        let is_verdict =
            matches!(fault, Fault::Activation { .. } | Fault::Probe { .. } | Fault::FailedUnits(_));
        let is_better = |it: &&Closure| {
            is_verdict && ![prior, &change.to].contains(it) && self.state.kept(it).is_some()
        };
        let better = way_back.as_ref().filter(is_better);
        let revert = Reversion {
            or_else: better.map(|_| prior.clone()),
            borrowed_checks: Some(checks.clone()),
            ..Reversion::default()
        };
        let from = std::mem::replace(&mut change.to, better.unwrap_or(prior).clone());
        change.reboots = Default::default();
        change.goal = Goal::Restore { from: Some(from), fault: Some(fault), revert };
        self.restore(change);
    }

    pub(crate) fn restore(&mut self, change: &mut Change) {
        if self.runs_soundly(&change.to) {
            self.arrive(change);
        } else {
            self.act(change, Action::Switch);
        }
    }

    pub(crate) fn give_up_confirming(&mut self) {
        self.with_change(|this, change| {
            if change.awaited_confirmation().is_some() {
                this.miss_confirmation(change);
            }
        });
    }

    /// Returns the host to the closure on which it last reached the bus.
    pub(crate) fn miss_confirmation(&mut self, change: &mut Change) {
        let Goal::Restore { from: Some(from), revert, .. } = &change.goal else {
            return self.go_back(change, Fault::Unconfirmed);
        };
        // The rollback is being undone, so the same command may be obeyed again.
        self.state.nonces.retain(|nonce, _| Some(*nonce) != revert.nonce);
        let left = std::mem::replace(&mut change.to, from.clone());
        let revert = Reversion {
            confirmation: Confirmation::Missed,
            borrowed_checks: revert.borrowed_checks.clone(),
            ..Reversion::default()
        };
        change.goal = Goal::Restore { from: Some(left), fault: Some(Fault::Unconfirmed), revert };
        self.restore(change);
    }

    pub(crate) fn end_undone_revert(&mut self, change: &mut Change) {
        if let Goal::Restore { from: Some(left), .. } = &change.goal {
            let detail =
                format!("it could not reach the bus on {left}, so it returned to {}", change.to);
            change.step = Step::Stuck(detail.into());
        }
    }

    /// The probes to wait for after a revert to a closure that has never been probed here.
    pub(crate) fn borrowed_checks(&self) -> Option<&Arc<Checks>> {
        let change = self.state.change.as_ref()?;
        let has_own = self.state.kept(&change.to).is_some_and(|kept| kept.checks.is_some());
        let revert = change.reversion().filter(|revert| revert.awaits_probes && !has_own)?;
        revert.borrowed_checks.as_ref()
    }

    /// Ends a revert once its probes pass, or have failed for `failAfterSeconds`.
    pub(crate) fn judge_revert(&mut self) {
        let is_borrowed = self.borrowed_checks().is_some();
        self.with_change(|this, change| {
            let is_there = this.runs(&change.to);
            let Some(revert) = change.reversion_mut().filter(|it| it.awaits_probes) else { return };
            let health = this.health_monitor.health();
            let is_open = matches!(health, Health::Unknown | Health::Failing(_));
            revert.awaits_probes = is_open && is_there && this.health_monitor.checks().is_some();
            if let (Health::Failed(fault), true) = (health, is_borrowed) {
                let warning =
                    format!("it has no probes of its own, and on it the release's {fault}");
                change.warning = Some(warning.into());
            }
        });
    }

    pub(crate) fn obey_revert(&mut self, revert: &Revert) -> Result<(), Denial> {
        let accepted = self.state.accepted.clone();
        if accepted.as_ref().is_some_and(|latest| revert.undoes.is_before(latest.order)) {
            return refuse("it undoes an attempt older than the latest that this host accepted");
        }
        let there = self.runs_soundly(&revert.to);
        let authority = match accepted.as_ref().filter(|_| self.state.kept(&revert.to).is_some()) {
            Some(accepted) => self.authorise(revert, accepted),
            None => refuse(format!("{} is not a closure that this host kept", revert.to)),
        };
        if !there {
            authority?;
        } else if self.unstage_only(revert) {
            return Ok(());
        } else if !self.needs_commit(&revert.to, authority.is_ok()) {
            // Without authority the soak continues, so do not report the host as reverted.
            if self.is_on_trial() {
                authority?;
            }
            self.state.answer = Some(Stage::Reverted(None));
            return Ok(());
        }
        self.note_revert(revert);
        // An outage of the bus must not bring back a closure that is on trial, or has failed.
        let confirms = !there && self.world.running.is_some() && !self.runs_doubtful_closure();
        let reversion = Reversion {
            confirmation: if confirms { Confirmation::Needed } else { Confirmation::NotNeeded },
            nonce: revert.command.as_ref().map(|command| command.nonce),
            borrowed_checks: self.latest_checks().filter(|_| !there),
            ..Reversion::default()
        };
        let mut change = Change {
            order: revert.id,
            terms: accepted.map_or_else(Terms::default, |accepted| accepted.terms),
            to: revert.to.clone(),
            goal: Goal::Restore {
                from: self.world.running.clone(),
                fault: None,
                revert: reversion,
            },
            step: Step::Done,
            reboot_reason: Text::default(),
            warning: None,
            reboots: Default::default(),
        };
        self.restore(&mut change);
        self.state.change = Some(change);
        Ok(())
    }

    /// The checks of the running closure, or else of the last closure that the host tried.
    fn latest_checks(&self) -> Option<Arc<Checks>> {
        self.health_monitor.checks().or_else(|| match &self.state.change.as_ref()?.goal {
            Goal::Try { checks, .. } => Some(checks.clone()),
            Goal::Restore { revert, .. } => revert.borrowed_checks.clone(),
        })
    }

    fn runs_doubtful_closure(&self) -> bool {
        let is_unproven = |change: &Change| match &change.goal {
            Goal::Try { .. } => self.runs(&change.to),
            Goal::Restore { from, fault, .. } => fault.is_some() && *from == self.world.running,
        };
        self.state.half_applied
            || self.state.open_change().is_some_and(is_unproven)
            || matches!(self.health_monitor.health(), Health::Failed(_))
    }

    /// If the host runs an unproven closure, which must not become the boot default, only undoes
    /// the staging of the next one. Returns whether that was the case.
    fn unstage_only(&mut self, revert: &Revert) -> bool {
        let staged = self.state.change.as_ref().filter(|change| change.is_staged());
        let prior = staged.and_then(Change::prior).filter(|prior| **prior != revert.to).cloned();
        let Some(prior) = prior else { return false };
        self.with_change(|this, change| {
            let from = Some(revert.to.clone());
            change.goal = Goal::Restore { from, fault: None, revert: Reversion::default() };
            (change.order, change.to) = (revert.id, prior);
            this.act(change, Action::Unstage);
        });
        true
    }

    /// Whether a revert to the running closure has anything left to do. Without authority it may
    /// end a trial of something else, but never commit the closure that is on trial.
    fn needs_commit(&self, running: &Closure, authorised: bool) -> bool {
        match self.state.open_change() {
            Some(change) if change.restores() => authorised || change.to == *running,
            Some(change) => authorised || change.prior() == Some(running),
            None => authorised && self.state.committed.as_ref() != Some(running),
        }
    }

    fn authorise(&mut self, revert: &Revert, accepted: &Accepted) -> Result<(), Denial> {
        let carried = self.carried_seal(revert, accepted);
        let mut policies = carried.iter().map(|seal| seal.policy).chain([accepted.terms.policy]);
        if accepted.terms.optional
            || policies.any(|policy| policy.on_health_failure == OnHealthFailure::RollbackAndHalt)
        {
            return Ok(());
        }
        let Some(command) = &revert.command else {
            return refuse("the signed policy is `halt`, and no operator signed a rollback");
        };
        self.check_command(command, accepted, carried.as_ref())?;
        self.check_rollout(command, revert, accepted)?;
        self.state.nonces.insert(command.nonce, command.expires_at);
        Ok(())
    }

    /// The seal that came with a revert, if it counts. It need not be fresh: CI may be down.
    fn carried_seal(&self, revert: &Revert, accepted: &Accepted) -> Option<Seal> {
        let verified = verify_seal(revert.seal.as_ref()?, &self.trust, self.world.wall).ok()?;
        let seal = verified.seal();
        let counts = seal.fleet == self.fleet
            && seal.channel == accepted.rollout.id.channel
            && seal.signed_at >= accepted.signed_at;
        counts.then(|| seal.clone())
    }

    /// A rollback counts if it names the host's latest rollout. It also counts if it names one that
    /// is no older than what the host runs, as a rollout undoes the changes that it has inherited.
    fn check_rollout(
        &self,
        command: &Command,
        revert: &Revert,
        accepted: &Accepted,
    ) -> Result<(), Denial> {
        let names = |id: &RolloutId| command.action == command::Action::Rollback(id.clone());
        let since = match self.state.committed.as_ref().filter(|it| self.runs(it)) {
            Some(committed) => self.state.kept(committed).and_then(|kept| kept.signed_at),
            None => Some(accepted.signed_at),
        };
        let carried =
            revert.seal.as_ref().and_then(|it| verify_seal(it, &self.trust, self.world.wall).ok());
        let covers = |seal: &Seal| {
            seal.fleet == self.fleet && names(&seal.rollout()) && Some(seal.signed_at) >= since
        };
        match carried {
            _ if names(&accepted.rollout.id) => Ok(()),
            Some(verified) if covers(verified.seal()) => Ok(()),
            Some(_) => refuse(format!("`{}` is not about what this host runs", command.action)),
            None => refuse(format!(
                "`{}` has no trusted seal; correct `trust.json`, and run it again",
                command.action
            )),
        }
    }

    fn check_command(
        &self,
        command: &Signed<Command>,
        accepted: &Accepted,
        carried: Option<&Seal>,
    ) -> Result<(), Denial> {
        let channel = &accepted.rollout.id.channel;
        let carried = carried.into_iter().flat_map(|seal| seal.operators.values());
        let listed = (accepted.operators.values().chain(carried))
            .any(|it| it.pubkey == command.key && it.has(command.action.role()));
        let undoes_channel =
            matches!(&command.action, command::Action::Rollback(id) if id.channel == *channel);
        if !listed {
            refuse(format!("no seal lists {} as an operator", command.key.fingerprint()))
        } else if command.verify(&command.key).is_err() {
            refuse("the command's signature does not match its key")
        } else if command.fleet != self.fleet || !undoes_channel {
            refuse(format!("the command is no rollback of {channel} in fleet {}", self.fleet))
        } else if command.expires_at < accepted.at {
            refuse("the command had expired before this host accepted its latest attempt")
        } else if self.state.nonces.contains_key(&command.nonce) {
            refuse("the command was obeyed before; run `nixfleet rollout rollback` again")
        } else {
            Ok(())
        }
    }
}
