//! Follows each order by the host's reports, and by the clock when there are none.

use std::{collections::BTreeMap, mem::discriminant, sync::Arc};

use nixfleet_proto::{
    Text,
    log::{Cause, Fact, Failure, Step},
    plan::Policy,
    report::{Decline, Fault, Report, Stage, Work},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after, seconds_between},
};

use super::failures;
use crate::{
    State,
    fold::Place,
    gates::census,
    state::{Order, Seat},
    tick::Tick,
};

/// How often a host that went back unconfirmed is tried again because the bus was down. A release
/// that itself takes the bus down must fail in the end.
const EXCUSES: u8 = 3;
const FIRST_BACKOFF_SECONDS: i64 = 5;
const LONGEST_BACKOFF_SECONDS: i64 = 600;

/// Where a host stands next.
struct Next(Step, Option<Failure>, Cause);

/// Takes the reports in order, so that the log shows every stage that a host went through.
pub fn follow_reports(tick: &mut Tick, before: &State, facts: &[Fact]) {
    let mut earlier: BTreeMap<_, &Report> = BTreeMap::new();
    for fact in facts {
        let Fact::Report(report) = fact else { continue };
        let Some(id) = tick.hosts.id(&report.host) else { continue };
        let logged =
            || (id.index() < before.hosts.len()).then(|| before.hosts[id].report.as_deref())?;
        let last = earlier.insert(id, report).or_else(logged);
        let Some(seat) = tick.ordered_seat(id) else { continue };
        let Some(order) = &seat.host.order else { continue };
        if last.is_some_and(|last| last.work == report.work) && !seat.host.silent {
            continue;
        }

        let work = report.work.as_ref().filter(|work| work.order == order.id);
        let next = match order.is_revert() {
            true => after_revert(seat, work, tick.now()),
            false => after_activation(seat, order, work, tick.now()),
        };
        if let Some(next) = next.filter(|next| is_news(seat, next)) {
            take(tick, seat.into(), next);
        }
    }
}

fn after_activation(
    seat: Seat,
    order: &Order,
    work: Option<&Work>,
    now: Timestamp,
) -> Option<Next> {
    let Some(work) = work else {
        let was_under_way = match seat.member.step {
            Step::Dispatched { .. } => false,
            step => step.is_in_flight() || step == Step::Deferred || seat.host.silent,
        };
        return was_under_way.then_some(Next(Step::Pending, None, Cause::Forgot));
    };
    let deadline = step_deadline(seat.rollout.policy(), now);
    let reported = |step| Next(step, None, Cause::Reported(work.warning.clone()));
    // A fault that is excused ends in a new try, once the host has come to rest.
    let faulted = |step: Step, fault: &Option<Fault>| match (excuse(seat, order, fault), step) {
        (Some(cause), Step::Failed | Step::Reverted) => Next(Step::Pending, None, cause),
        (Some(_), step) => reported(step),
        (None, step) => Next(step, shared(seat, fault).map(Failure::Fault), Cause::Reported(None)),
    };
    Some(match &work.stage {
        Stage::Refused(detail) => {
            Next(Step::Failed, Some(Failure::Refused(detail.clone())), Cause::Failure)
        }
        // One that was given up on has been put off already.
        Stage::Declined(_) if seat.member.step == Step::Pending && !seat.host.silent => {
            return None;
        }
        Stage::Declined(decline) => put_off(seat, Some(decline.clone()), now),
        Stage::Accepted => reported(Step::Downloading { deadline }),
        Stage::Switching => reported(Step::Switching { deadline }),
        Stage::Rebooting => reported(Step::Rebooting { deadline }),
        Stage::Deferred(why) => Next(Step::Deferred, None, Cause::Reported(Some(why.clone()))),
        Stage::Soaking { remaining_seconds } => {
            reported(Step::Soaking { until: after(now, *remaining_seconds) })
        }
        Stage::Converged => reported(Step::Converged),
        Stage::Failed(fault) => faulted(Step::Failed, &Some(fault.clone())),
        Stage::Reverting(fault) => faulted(Step::Reverting { deadline }, fault),
        Stage::RevertDeferred(fault) => faulted(Step::RevertDeferred, fault),
        Stage::Reverted(fault) => faulted(Step::Reverted, fault),
        Stage::RevertFailed { fault, detail } => revert_failed(shared(seat, fault), detail.clone()),
    })
}

fn after_revert(seat: Seat, work: Option<&Work>, now: Timestamp) -> Option<Next> {
    let earlier =
        seat.member.failure.clone().filter(|failure| *failure != Failure::RevertUnanswered);
    let fault = earlier.as_ref().and_then(Failure::fault).cloned();
    let reported = |step| Next(step, earlier.clone(), Cause::Reported(None));
    let going = reported(Step::Reverting { deadline: revert_deadline(seat.rollout.policy(), now) });
    let Some(work) = work else {
        // It is back from a silence, and has yet to see the order.
        return seat.host.order.as_ref().is_some_and(|order| order.open).then_some(going);
    };
    Some(match &work.stage {
        Stage::Refused(detail) | Stage::RevertFailed { detail, .. } => {
            revert_failed(fault, detail.clone())
        }
        Stage::Declined(decline) => revert_failed(fault, Text::new(decline)),
        Stage::RevertDeferred(_) => reported(Step::RevertDeferred),
        Stage::Reverted(_) => reported(Step::Reverted),
        _ => going,
    })
}

fn revert_failed(fault: Option<Arc<Fault>>, detail: Text) -> Next {
    Next(Step::Failed, Some(Failure::RevertFailed { fault, detail }), Cause::Failure)
}

fn shared(seat: Seat, fault: &Option<Fault>) -> Option<Arc<Fault>> {
    let known = seat.member.failure.as_ref().and_then(Failure::fault);
    fault.clone().map(Arc::new).or_else(|| known.cloned())
}

fn excuse(seat: Seat, order: &Order, fault: &Option<Fault>) -> Option<Cause> {
    if order.forgiven {
        return Some(Cause::Reported(Some("it is tried again, as an operator asked".into())));
    }
    let by_outage = *fault == Some(Fault::Unconfirmed) && order.met_outage;
    (by_outage && seat.member.excuses < EXCUSES).then_some(Cause::Outage)
}

fn put_off(seat: Seat, decline: Option<Decline>, now: Timestamp) -> Next {
    let tries = seat.member.backoff.as_ref().map_or(0, |backoff| backoff.tries);
    let seconds = (FIRST_BACKOFF_SECONDS << tries.min(16)).min(LONGEST_BACKOFF_SECONDS);
    Next(Step::Pending, None, Cause::PutOff { decline, until: after(now, seconds) })
}

/// A report of the same stage again moves no deadline, or a host could stay in flight for ever.
fn is_news(seat: Seat, Next(step, failure, _): &Next) -> bool {
    seat.host.silent
        || seat.member.failure != *failure
        || match (seat.member.step, *step) {
            (Step::Soaking { until }, Step::Soaking { until: later }) => {
                seconds_between(until, later).abs() > CLOCK_TOLERANCE_SECONDS
            }
            (was, is) => discriminant(&was) != discriminant(&is),
        }
}

fn take(tick: &mut Tick, at: Place, Next(step, failure, cause): Next) {
    // A host that fails and goes back by itself is Failed on the way.
    let fails_now = failure.is_some() && tick.at(at).member.failure.is_none();
    if fails_now && step != Step::Failed && cause != Cause::Silence {
        failures::record(tick, at, Step::Failed, failure.clone(), Cause::Failure);
    }
    let cause = if fails_now && step == Step::Failed && cause != Cause::Silence {
        Cause::Failure
    } else {
        cause
    };
    failures::record(tick, at, step, failure, cause);
}

pub fn judge_deadlines(tick: &mut Tick) {
    let now = tick.now();
    let with_slots = tick.hosts.ids().zip(tick.hosts.iter()).filter(|(_, host)| host.has_slot());
    for id in with_slots.map(|(id, _)| id).collect::<Vec<_>>() {
        let Some(seat) = tick.ordered_seat(id) else { continue };
        let deadline = deadline(tick, seat.member.step);
        let failure = |otherwise| seat.member.failure.clone().or(Some(otherwise));
        let next = match seat.member.step {
            _ if seat.host.channel.is_none() => Next(Step::Pending, None, Cause::Removed),
            Step::Soaking { .. } if seat.host.is_offline() => {
                Next(Step::Failed, failure(Failure::WentOffline), Cause::Silence)
            }
            // What a restored log knows of it is out of date.
            _ if tick.census.is_some() && census::awaits(seat.host) => continue,
            _ if deadline.is_none_or(|deadline| now < deadline) => {
                tick.wake_at(deadline);
                continue;
            }
            Step::Dispatched { .. } => put_off(seat, None, now),
            Step::Reverting { .. } if seat.host.order.as_deref().is_some_and(Order::is_revert) => {
                Next(Step::Failed, failure(Failure::RevertUnanswered), Cause::Silence)
            }
            // Its agent goes back unasked.
            _ => Next(Step::Reverted, failure(Failure::Silent), Cause::Silence),
        };
        take(tick, seat.into(), next);
    }
}

/// When a host that says nothing more at this step is given up on.
pub fn deadline(state: &State, step: Step) -> Option<Timestamp> {
    let deadline = match step {
        Step::Dispatched { start_by } => after(start_by, CLOCK_TOLERANCE_SECONDS),
        Step::Downloading { deadline }
        | Step::Switching { deadline }
        | Step::Rebooting { deadline }
        | Step::Reverting { deadline } => deadline,
        _ => return None,
    };
    Some(deadline.max(state.grace_until))
}

fn step_deadline(policy: &Policy, now: Timestamp) -> Timestamp {
    after(after(now, policy.activate_seconds), policy.confirm_seconds)
}

/// The host may first have to finish the step that it is in.
pub fn revert_deadline(policy: &Policy, now: Timestamp) -> Timestamp {
    step_deadline(policy, step_deadline(policy, now))
}
