//! Folds the decisions about a host within a rollout.

use std::sync::Arc;

use nixfleet_proto::{
    RolloutId, RolloutState,
    log::{Cause, Dispatch, Failure, Move, OrderKind, Step, Wait},
    time::Timestamp,
};

use super::{Fold, FoldError, MemberKey};
use crate::state::{Backoff, Download, MemberStatus, Order, Origin};

impl Fold<'_> {
    pub(super) fn status(&mut self, at: MemberKey) -> &mut MemberStatus {
        &mut self.state[at.rollout].members[at.index]
    }

    pub(super) fn dispatch(&mut self, dispatch: &Dispatch) -> Result<(), FoldError> {
        self.dispatch_at(self.place(self.key(&dispatch.rollout)?, &dispatch.host)?, dispatch);
        Ok(())
    }

    pub fn dispatch_at(&mut self, at: MemberKey, dispatch: &Dispatch) {
        let id = self.next_intent(at.host);
        let signed_at = self.state[at.rollout].signing.signed_at;
        let host = &mut self.state.hosts[at.host];
        let (step, activation) = match dispatch.order {
            OrderKind::Activate { start_by, .. } => (Step::Dispatched { start_by }, id),
            OrderKind::Revert { deadline } => (
                Step::Reverting { deadline },
                host.order.as_ref().map_or(id, |last| last.activation),
            ),
        };
        host.order = Some(Arc::new(Order {
            id,
            rollout: at.rollout,
            kind: dispatch.order,
            closure: dispatch.closure.clone(),
            activation,
            open: true,
            met_outage: false,
            forgiven: false,
            spent: false,
        }));
        host.in_flight = true;
        host.floor = host.floor.max(signed_at);
        let running = host.running().cloned();

        self.end_wait(at);
        let status = self.status(at);
        status.step = step;
        status.origin.get_or_insert(Origin(running));
    }

    pub(super) fn move_member(&mut self, step: &Move) -> Result<(), FoldError> {
        self.move_at(self.place(self.key(&step.rollout)?, &step.host)?, step);
        Ok(())
    }

    pub fn move_at(&mut self, at: MemberKey, change: &Move) {
        if let Cause::Replaced(by) = &change.cause {
            self.hand_over_origin(at, by);
        }
        self.end_wait(at);
        let rollout = &mut self.state[at.rollout];
        let status = &mut rollout.members[at.index];
        status.step = change.step;
        status.failure = change.failure.clone();
        match &change.cause {
            Cause::PutOff { decline, until } => {
                let tries = status.backoff.as_ref().map_or(0, |backoff| backoff.tries) + 1;
                let backoff = Backoff { until: *until, tries, decline: decline.clone() };
                status.backoff = Some(Arc::new(backoff));
            }
            Cause::StillSick => status.stayed_sick = true,
            Cause::Outage => status.excuses = status.excuses.saturating_add(1),
            _ => {}
        }
        if is_progress(change.step) && !matches!(change.cause, Cause::PutOff { .. }) {
            status.backoff = None;
            rollout.progress_at = self.now;
        }

        let signed_at = rollout.signing.signed_at;
        // A host found already on its target proves that closure only if the rollout succeeded.
        let is_proof =
            change.cause != Cause::AlreadyThere || rollout.state == RolloutState::Terminal;
        if change.step == Step::Converged && is_proof && !rollout.discredited {
            self.prove(at);
        }
        let host = &mut self.state.hosts[at.host];
        match (change.step, &change.failure) {
            (Step::Failed, Some(Failure::RevertFailed { refused: false, .. })) => {
                host.revert_failed = true
            }
            (Step::Converged | Step::Reverted, _) => host.revert_failed = false,
            _ => {}
        }
        if change.cause != Cause::Retry {
            host.failed_in = (change.step == Step::Failed).then_some(at.rollout);
        }
        let Some(order) = host.order.as_mut().filter(|order| order.rollout == at.rollout) else {
            return;
        };
        let order = Arc::make_mut(order);
        // A revert does not expire, so it stays open until the host reports its end.
        let stands = order.is_revert()
            && (matches!(change.step, Step::Reverting { .. }) || change.cause == Cause::Silence);
        let withdrawn = order.open && change.step == Step::Pending;
        order.open &= stands;
        order.forgiven |= change.cause == Cause::Retry;
        order.spent |= change.cause == Cause::Outage && order.is_revert();
        host.in_flight = change.step.is_in_flight();
        // The order may have carried a proof that was renewed after the dispatch.
        host.floor = host.floor.max(signed_at);
        host.silent = match change.cause {
            Cause::Silence => true,
            Cause::Retry => host.silent,
            _ => false,
        };
        match change.step {
            Step::Deferred | Step::Rebooting { .. } => host.staged = true,
            Step::Soaking { .. } | Step::Converged | Step::Reverted if !host.silent => {
                host.staged = false;
            }
            _ => {}
        }
        if withdrawn {
            self.next_intent(at.host);
        }
    }

    /// Passes the host's origin to the next rollout, which must not revert to an unproven closure.
    fn hand_over_origin(&mut self, at: MemberKey, to: &RolloutId) {
        let acting = self.state.channel_id(&to.channel).and_then(|it| self.state.acting(it));
        let next =
            acting.and_then(|acting| self.state.member_of(acting, at.host)).map(MemberKey::from);
        let origin = self.status(at).origin.clone();
        if let Some(next) = next.map(|next| self.status(next)).filter(|it| it.origin.is_none()) {
            next.origin = origin;
        }
    }

    pub(super) fn wait(&mut self, at: MemberKey, wait: &Wait, skipped: bool) {
        self.end_wait(at);
        let status = self.status(at);
        status.wait = Some(wait.clone());
        status.skipped = skipped;
    }

    fn end_wait(&mut self, at: MemberKey) {
        let rollout = &mut self.state[at.rollout];
        let status = &mut rollout.members[at.index];
        status.skipped = false;
        // Time spent waiting for a window does not count towards a stall.
        if matches!(status.wait.take(), Some(Wait::Window { .. })) {
            rollout.progress_at = self.now;
        }
    }

    pub(super) fn download(&mut self, at: MemberKey, deadline: Timestamp) {
        let id = self.next_intent(at.host);
        self.state.hosts[at.host].download =
            Some(Download { id, rollout: at.rollout, deadline, fetched: None });
    }

    pub(super) fn rejoin(&mut self, at: MemberKey) {
        let status = self.status(at);
        if !status.step.is_in_flight() {
            *status = MemberStatus { origin: status.origin.take(), ..MemberStatus::default() };
        }
        status.left = false;
    }

    pub(super) fn end_backoff(&mut self) {
        for rollout in self.state.serving() {
            for index in 0..self.state[rollout].members.len() {
                if let Some(backoff) = &mut self.state[rollout].members[index].backoff {
                    Arc::make_mut(backoff).until = self.now;
                }
            }
        }
    }
}

fn is_progress(step: Step) -> bool {
    !matches!(step, Step::Pending | Step::Downloading { .. } | Step::Switching { .. })
}
