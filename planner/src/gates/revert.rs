//! Which hosts are sent back, and in which order.

use nixfleet_proto::{
    Closure, RolloutState,
    log::{Aside, Failure, Step, Wait},
    report::Health,
};

use super::{availability, budget::Ledger, capability, census, task, way_back::destination};
use crate::{
    State,
    state::{Rollout, Seat},
};

fn was_sent_back(seat: Seat) -> bool {
    seat.host.order_of(seat.rollout.key).is_some_and(|order| order.is_revert() && !order.spent)
}

/// Where to send a host outside a rollback: an optional one that has failed after its soak, and
/// one that has a cancelled release staged, which it is to drop.
pub fn alone<'a>(state: &'a State, seat: Seat<'a>) -> Option<&'a Closure> {
    let to = match (seat.member.step, &seat.member.failure) {
        (Step::Deferred, _)
            if seat.rollout.state == RolloutState::Cancelled && !seat.runs_target() =>
        {
            seat.host.running()
        }
        (Step::Failed, Some(Failure::Fault(_))) if seat.planned.optional && seat.has_passed() => {
            let obeys = capability::missing(seat).next().is_none();
            destination(state, seat).filter(|to| obeys && **to != seat.planned.closure)
        }
        _ => None,
    };
    let is_able = || {
        availability::check(state, seat)
            .and(census::check(state))
            .and(task::check(seat.host))
            .is_ok()
    };
    let has_last_word = seat.host.order_of(seat.rollout.key).is_some() && !seat.member.left;
    to.filter(|_| has_last_word && !was_sent_back(seat) && is_able())
}

/// Whether the host is changed, or may be, and has yet to be told to go back.
pub fn is_owed(state: &State, seat: Seat) -> bool {
    let Some(origin) = &seat.member.origin else { return false };
    if seat.member.left || was_sent_back(seat) || census::has_moved_on(state, seat) {
        return false;
    }
    let running = seat.host.running();
    seat.host.has_slot()
        || seat.host.staged
        || (running != origin.0.as_ref() && running != destination(state, seat))
}

/// Whether the rollback has yet to see the host back.
pub fn is_missing(state: &State, seat: Seat) -> bool {
    is_owed(state, seat)
        || (!seat.member.left && seat.member.has_failed_revert())
        || (was_sent_back(seat) && !seat.member.left && seat.member.step != Step::Reverted)
}

/// Whether another `rollback` would send the host back once more.
pub fn may_retry(state: &State, seat: Seat) -> bool {
    seat.member.has_failed_revert()
        && was_sent_back(seat)
        && seat.host.running() != destination(state, seat)
}

/// What one rollback works out once for all its hosts.
pub struct Reverts {
    /// The last wave in which a host is going back, or is able to.
    wave: Option<u32>,
}

impl Reverts {
    pub fn new(state: &State, rollout: &Rollout) -> Self {
        let unsettled = state.seats(rollout).filter(|seat| is_unsettled(state, *seat));
        Self { wave: unsettled.map(|seat| seat.planned.wave).max() }
    }

    /// Whether no host is going back, and none is able to.
    pub fn are_over(&self) -> bool {
        self.wave.is_none()
    }

    /// Whether the member is one that [`Reverts::check`] has to judge. One that is going back by
    /// itself is left to it.
    pub fn is_due(state: &State, seat: Seat) -> bool {
        !matches!(seat.member.step, Step::Reverting { .. }) && is_owed(state, seat)
    }

    /// Where to send the host now, or the first reason not to.
    pub fn check(&self, state: &State, ledger: &Ledger, seat: Seat) -> Result<Closure, Wait> {
        let to = check_able(state, seat)?.clone();
        census::check(state)?;
        if is_urgent(seat) {
            return task::check(seat.host).map(|()| to);
        }
        let gated = seat.rollout.layout.gated[seat.index].iter();
        let mut gated = gated.map(|index| state.seat(seat.rollout, *index));
        let has_turn =
            self.wave <= Some(seat.planned.wave) && !gated.any(|it| is_unsettled(state, it));
        if !has_turn && !has_failed_here(seat) {
            return Err(Wait::RevertOrder);
        }
        task::check(seat.host)?;
        ledger.check(state, seat.id).map(|()| to)
    }
}

/// A host that is down or in flight has nothing to lose, so neither order nor budget holds it.
fn is_urgent(seat: Seat) -> bool {
    seat.member.step.is_in_flight()
        || matches!(seat.host.health(), Health::Failed(_))
        || (has_failed_here(seat) && seat.host.is_sick())
}

fn has_failed_here(seat: Seat) -> bool {
    let fault = seat.member.failure.as_ref().and_then(Failure::fault);
    seat.member.step == Step::Failed && fault.is_some() && seat.runs_target()
}

/// Whether the host does not wait for its turn. One whose probes pass again still needs a slot.
pub fn goes_first(seat: Seat) -> bool {
    is_urgent(seat) || has_failed_here(seat)
}

/// A host in flight is told to go back whether or not it is online, and despite an operator's
/// hold: it is being changed either way.
fn check_able<'a>(state: &'a State, seat: Seat<'a>) -> Result<&'a Closure, Wait> {
    if !seat.member.step.is_in_flight() {
        if seat.member.aside == Some(Aside::Skipped) {
            return Err(Wait::SetAside);
        }
        availability::check_host(state, seat.id)?;
    } else if seat.host.is_held_by_owner() {
        return Err(Wait::Held);
    }
    destination(state, seat).ok_or(Wait::NoWayBack)
}

fn is_unsettled(state: &State, seat: Seat) -> bool {
    seat.is_required()
        && (seat.member.step.is_in_flight()
            || (is_owed(state, seat) && check_able(state, seat).is_ok()))
}
