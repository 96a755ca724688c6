//! Which hosts a rollback sends back, to what, and in which order.

use nixfleet_proto::{
    Closure,
    log::{Aside, Step, Wait},
    report::Health,
};

use super::{availability, budget::Ledger, census, task};
use crate::{
    State,
    state::{Order, Rollout, Seat},
};

/// The closure of the channel's last Terminal rollout if the host has kept it, or else what it ran
/// before it was changed.
pub fn destination<'a>(state: &'a State, seat: Seat<'a>) -> Option<&'a Closure> {
    let terminal = state[seat.rollout.channel].last_terminal();
    let terminal = terminal.and_then(|key| state.seat_of(&state[key], seat.id));
    // To run it on trial is not enough: only a soak that passes makes it a way back.
    let is_settled = |closure: &Closure| !seat.host.has_slot() && *closure != seat.planned.closure;
    let has = |closure: &&Closure| {
        (seat.host.runs(closure) && is_settled(closure))
            || seat.host.report.as_ref().is_some_and(|report| report.kept.contains(closure))
    };
    let before = seat.member.origin.as_ref()?.0.as_ref();
    terminal.map(|there| &there.planned.closure).filter(has).or(before)
}

fn was_sent_back(seat: Seat) -> bool {
    seat.host.order_of(seat.rollout.key).is_some_and(Order::is_revert)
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
        || (was_sent_back(seat) && !seat.member.left && seat.member.step != Step::Reverted)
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
        if self.wave > Some(seat.planned.wave) || gated.any(|other| is_unsettled(state, other)) {
            return Err(Wait::RevertOrder);
        }
        task::check(seat.host)?;
        ledger.check(state, seat.id).map(|()| to)
    }
}

/// A host that is down or in flight has nothing to lose, so neither order nor budget holds it.
pub fn is_urgent(seat: Seat) -> bool {
    let has_failed_here = seat.member.step == Step::Failed && seat.runs_target();
    has_failed_here
        || seat.member.step.is_in_flight()
        || matches!(seat.host.health(), Health::Failed(_))
}

/// A host in flight is told to go back whether or not it is online, and despite an operator's
/// hold: it is being changed either way.
fn check_able<'a>(state: &'a State, seat: Seat<'a>) -> Result<&'a Closure, Wait> {
    if !seat.member.step.is_in_flight() {
        if seat.member.aside == Some(Aside::Skipped) {
            return Err(Wait::SetAside);
        }
        availability::check_host(seat.host)?;
    } else if seat.host.is_held_by_owner() {
        return Err(Wait::Held);
    }
    destination(state, seat).ok_or(Wait::NoWayBack)
}

fn is_unsettled(state: &State, seat: Seat) -> bool {
    seat.member.step.is_in_flight() || (is_owed(state, seat) && check_able(state, seat).is_ok())
}
