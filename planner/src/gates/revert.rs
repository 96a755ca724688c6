//! Which hosts are sent back, and in which order.

use nixfleet_proto::{
    Closure, RolloutState,
    log::{Aside, Failure, Step, Wait},
    report::Health,
};

use super::{
    availability, budget::BudgetUsage, capability, census, fleet, task, way_back::destination,
};
use crate::{
    State,
    state::{MemberRef, Rollout},
};

fn was_sent_back(member: MemberRef) -> bool {
    member.host.order_of(member.rollout.key).is_some_and(|order| order.is_revert() && !order.spent)
}

/// Where to send a host outside a rollback: an optional one that has failed after its soak, and
/// one that has a cancelled release staged, which it is to drop.
pub fn alone<'a>(state: &'a State, member: MemberRef<'a>) -> Option<&'a Closure> {
    let to = match (member.status.step, &member.status.failure) {
        (Step::Deferred, _)
            if member.rollout.state == RolloutState::Cancelled && !member.runs_target() =>
        {
            member.host.running()
        }
        (Step::Failed, Some(Failure::Fault(_)))
            if member.planned.optional && member.has_passed() =>
        {
            let obeys = capability::missing(member).next().is_none();
            destination(state, member).filter(|to| obeys && **to != member.planned.closure)
        }
        _ => None,
    };
    let is_able = || {
        availability::check(state, member)
            .and(fleet::check(state))
            .and(task::check(member.host))
            .is_ok()
    };
    let has_last_word = member.host.order_of(member.rollout.key).is_some() && !member.status.left;
    to.filter(|_| has_last_word && !was_sent_back(member) && is_able())
}

/// Whether the host is changed, or may be, and has yet to be told to go back.
pub fn is_owed(state: &State, member: MemberRef) -> bool {
    let Some(origin) = &member.status.origin else { return false };
    if member.status.left || was_sent_back(member) || census::has_moved_on(state, member) {
        return false;
    }
    let running = member.host.running();
    member.host.has_slot()
        || member.host.staged
        || (running != origin.0.as_ref() && running != destination(state, member))
}

/// Whether the rollback is still waiting for the host to go back.
pub fn is_missing(state: &State, member: MemberRef) -> bool {
    is_owed(state, member)
        || (!member.status.left && member.status.has_failed_revert())
        || (was_sent_back(member) && !member.status.left && member.status.step != Step::Reverted)
}

/// Whether another `rollback` would send the host back once more.
pub fn may_retry(state: &State, member: MemberRef) -> bool {
    member.status.has_failed_revert()
        && was_sent_back(member)
        && member.host.running() != destination(state, member)
}

/// What one rollback works out once for all its hosts.
pub struct Reverts {
    /// The last wave in which a host is going back, or is able to.
    wave: Option<u32>,
}

impl Reverts {
    pub fn new(state: &State, rollout: &Rollout) -> Self {
        let unsettled = state.members(rollout).filter(|member| is_unsettled(state, *member));
        Self { wave: unsettled.map(|member| member.planned.wave).max() }
    }

    /// Whether no host is going back, and none is able to.
    pub fn are_over(&self) -> bool {
        self.wave.is_none()
    }

    /// Whether [`Reverts::check`] must decide on this member. A host that is already reverting by
    /// itself gets no order.
    pub fn is_due(state: &State, member: MemberRef) -> bool {
        !matches!(member.status.step, Step::Reverting { .. }) && is_owed(state, member)
    }

    /// Where to send the host now, or the first reason not to.
    pub fn check(
        &self,
        state: &State,
        usage: &BudgetUsage,
        member: MemberRef,
    ) -> Result<Closure, Wait> {
        let to = check_able(state, member)?.clone();
        fleet::check(state)?;
        if is_urgent(member) {
            return task::check(member.host).map(|()| to);
        }
        let gated = member.rollout.layout.gated[member.index].iter();
        let mut gated = gated.map(|index| state.member(member.rollout, *index));
        let has_turn =
            self.wave <= Some(member.planned.wave) && !gated.any(|it| is_unsettled(state, it));
        if !has_turn && !has_failed_here(member) {
            return Err(Wait::RevertOrder);
        }
        task::check(member.host)?;
        usage.check(state, member.id).map(|()| to)
    }
}

/// Whether the host is down or in flight, so that it reverts regardless of order and budgets.
fn is_urgent(member: MemberRef) -> bool {
    member.status.step.is_in_flight()
        || matches!(member.host.health(), Health::Failed(_))
        || (has_failed_here(member) && member.host.is_sick())
}

fn has_failed_here(member: MemberRef) -> bool {
    let fault = member.status.failure.as_ref().and_then(Failure::fault);
    member.status.step == Step::Failed && fault.is_some() && member.runs_target()
}

/// Whether the host reverts out of turn. If its probes pass again, it still needs a slot.
pub fn goes_first(member: MemberRef) -> bool {
    is_urgent(member) || has_failed_here(member)
}

/// A host in flight is told to go back whether or not it is online, and despite an operator's
/// hold: it is being changed either way.
fn check_able<'a>(state: &'a State, member: MemberRef<'a>) -> Result<&'a Closure, Wait> {
    if !member.status.step.is_in_flight() {
        if member.status.aside == Some(Aside::Skipped) {
            return Err(Wait::SetAside);
        }
        availability::check_host(state, member.id)?;
    } else if member.host.is_held_by_owner() {
        return Err(Wait::Held);
    }
    destination(state, member).ok_or(Wait::NoWayBack)
}

fn is_unsettled(state: &State, member: MemberRef) -> bool {
    member.is_required()
        && (member.status.step.is_in_flight()
            || (is_owed(state, member) && check_able(state, member).is_ok()))
}
