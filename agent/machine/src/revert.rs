//! Going back: unasked after a fault, or on an order whose authority holds.

use nixfleet_manifests::verify_seal;
use nixfleet_proto::{
    Closure, Signed, Text,
    command::{self, Command},
    intent::Revert,
    plan::OnHealthFailure,
    report::{Fault, Stage},
    seal::Seal,
};

use crate::{
    Machine,
    admission::{Denial, refuse},
    state::{Accepted, Action, Change, Goal, Step, Terms},
};

impl Machine {
    /// Turns a trial into the return to its prior, if there is one.
    pub(crate) fn go_back(&mut self, change: &mut Change, fault: Fault) {
        self.note_fault(change, &fault);
        match change.prior().filter(|prior| **prior != change.to).cloned() {
            Some(prior) => {
                let from = std::mem::replace(&mut change.to, prior);
                change.goal = Goal::Restore { from: Some(from), fault: Some(fault) };
                self.restore(change);
            }
            None => change.step = Step::Failed(fault),
        }
    }

    pub(crate) fn restore(&mut self, change: &mut Change) {
        let there = self.runs_soundly(&change.to);
        self.act(change, if there { Action::Commit } else { Action::Switch });
    }

    pub(crate) fn give_up_confirming(&mut self) {
        self.with_change(|this, change| {
            if matches!(change.step, Step::Confirming { .. }) {
                this.go_back(change, Fault::Unconfirmed);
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
        } else if !self.needs_commit(&revert.to, authority.is_ok()) {
            // The soak goes on, so the host is not back.
            if self.is_on_trial() {
                authority?;
            }
            self.state.answer = Some(Stage::Reverted(None));
            return Ok(());
        }
        self.note_revert(revert);
        let mut change = Change {
            order: revert.id,
            terms: accepted.map_or_else(Terms::default, |accepted| accepted.terms),
            to: revert.to.clone(),
            goal: Goal::Restore { from: self.world.running.clone(), fault: None },
            step: Step::Done,
            reboot_reason: Text::default(),
            warning: None,
        };
        self.restore(&mut change);
        self.state.change = Some(change);
        Ok(())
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
        if policies.any(|policy| policy.on_health_failure == OnHealthFailure::RollbackAndHalt) {
            return Ok(());
        }
        let Some(command) = &revert.command else {
            return refuse("the signed policy is `halt`, and no operator signed a rollback");
        };
        self.check_command(command, accepted, carried.as_ref())?;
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
