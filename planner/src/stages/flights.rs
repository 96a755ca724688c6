//! Follows each order by the host's reports, and by the clock when there are none.

use std::{collections::BTreeMap, mem::discriminant, sync::Arc};

use nixfleet_proto::{
    Text,
    log::{Cause, Fact, Failure, OrderKind, Step},
    plan::Policy,
    report::{Decline, Fault, Health, Report, Stage, Work},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};

use super::failures;
use crate::{
    State,
    fold::MemberKey,
    gates::census,
    state::{MemberRef, Order},
    tick::Tick,
};

/// How often a host that went back unconfirmed is tried again because the bus was down. A release
/// that itself takes the bus down must fail in the end.
const EXCUSES: u8 = 3;
const FIRST_BACKOFF_SECONDS: i64 = 5;
const LONGEST_BACKOFF_SECONDS: i64 = 600;

/// A host's next step, with its failure and the cause of the move.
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
        let Some(member) = tick.ordered_member(id) else { continue };
        let Some(order) = &member.host.order else { continue };
        // The end of a revert also depends on the host's health.
        let awaits_health = matches!(member.status.step, Step::Reverting { .. })
            || member.status.has_failed_revert();
        if last.is_some_and(|last| last.work == report.work)
            && !member.host.silent
            && !awaits_health
        {
            continue;
        }

        let work = report.work.as_ref().filter(|work| work.order == order.id);
        let next = match order.is_revert() {
            true => after_revert(member, order, report, work, tick.now()),
            false => after_activation(member, order, report, work, tick.now()),
        };
        if let Some(next) = next.filter(|next| is_news(member, next)) {
            let (at, is_interrupted) =
                (member.into(), next.2 == Cause::Forgot && member.host.has_slot());
            tick.interrupted.extend(is_interrupted.then_some(id));
            take(tick, at, next);
        }
    }
}

fn after_activation(
    member: MemberRef,
    order: &Order,
    report: &Report,
    work: Option<&Work>,
    now: Timestamp,
) -> Option<Next> {
    let Some(work) = work else {
        let was_under_way = match member.status.step {
            Step::Dispatched { .. } => false,
            step => step.is_in_flight() || step == Step::Deferred || member.host.silent,
        };
        return was_under_way.then_some(Next(Step::Pending, None, Cause::Forgot));
    };
    let deadline = step_deadline(member.rollout.policy(), now);
    let reported = |step| Next(step, None, Cause::Reported(work.warning.clone()));
    let going_back =
        Step::Reverting { deadline: after(deadline, member.rollout.policy().fail_after_seconds) };
    // After an excused fault, the host is tried again once it has finished reverting.
    let faulted = |step: Step, fault: &Option<Fault>| match (excuse(member, order, fault), step) {
        (Some(cause), Step::Failed | Step::Reverted) => Next(Step::Pending, None, cause),
        (Some(_), step) => reported(step),
        (None, step) => {
            Next(step, shared(member, fault).map(Failure::Fault), Cause::Reported(None))
        }
    };
    Some(match &work.stage {
        Stage::Refused(detail) => {
            Next(Step::Failed, Some(Failure::Refused(detail.clone())), Cause::Failure)
        }
        // A host whose dispatch timed out has already been put off.
        Stage::Declined(_) if member.status.step == Step::Pending && !member.host.silent => {
            return None;
        }
        Stage::Declined(decline) => put_off(member, Some(decline.clone()), now),
        Stage::Accepted => reported(Step::Downloading { deadline }),
        Stage::Switching => reported(Step::Switching { deadline }),
        Stage::Rebooting => reported(Step::Rebooting { deadline }),
        Stage::Deferred(why) => deferred(member, order, why, work.warning.as_ref(), now),
        Stage::Soaking { remaining_seconds } => reported(Step::Soaking {
            until: after(now, signed_soak(member).min(*remaining_seconds)),
        }),
        Stage::Converged => reported(Step::Converged),
        Stage::Failed(Fault::Probe { .. } | Fault::FailedUnits(_))
            if member.status.was_sick && !member.is_changed() && !member.status.stayed_sick =>
        {
            Next(Step::Pending, None, Cause::StillSick)
        }
        Stage::Failed(fault) => faulted(Step::Failed, &Some(fault.clone())),
        Stage::Reverting(fault) => faulted(going_back, fault),
        Stage::RevertDeferred(fault) => faulted(Step::RevertDeferred, fault),
        Stage::Reverted(fault) => match recovery(report) {
            Recovery::Done => faulted(Step::Reverted, fault),
            Recovery::Failed(detail) => revert_failed(shared(member, fault), detail, false),
            Recovery::Open if member.status.has_failed_revert() => return None,
            Recovery::Open => faulted(going_back, fault),
        },
        Stage::RevertFailed { fault, detail } => {
            revert_failed(shared(member, fault), detail.clone(), false)
        }
    })
}

fn deferred(
    member: MemberRef,
    order: &Order,
    why: &Text,
    warning: Option<&Text>,
    now: Timestamp,
) -> Next {
    // The host's clock may have closed its window a little early.
    let is_in_window = matches!(order.kind, OrderKind::Activate { reboot_by, .. }
        if reboot_by.is_none_or(|end| after(now, CLOCK_TOLERANCE_SECONDS) < end));
    let cause = match warning {
        _ if member.reboots_itself() && is_in_window => {
            let decline = warning.map_or(Decline::Held, |warning| Decline::Busy(warning.clone()));
            Cause::PutOff { decline: Some(decline), until: after(now, LONGEST_BACKOFF_SECONDS) }
        }
        Some(warning) => Cause::Reported(Some(format!("{why}; {warning}").into())),
        None => Cause::Reported(Some(why.clone())),
    };
    Next(Step::Deferred, None, cause)
}

fn after_revert(
    member: MemberRef,
    order: &Order,
    report: &Report,
    work: Option<&Work>,
    now: Timestamp,
) -> Option<Next> {
    let fault = member.status.failure.as_ref().and_then(Failure::fault).cloned();
    let earlier = match &member.status.failure {
        Some(Failure::RevertUnanswered | Failure::RevertFailed { .. }) => {
            fault.clone().map(Failure::Fault)
        }
        other => other.clone(),
    };
    let reported =
        |step| Next(step, earlier.clone(), Cause::Reported(work.and_then(|it| it.warning.clone())));
    let going =
        reported(Step::Reverting { deadline: revert_deadline(member.rollout.policy(), now) });
    let Some(work) = work else {
        // The host is back after a silence, and has not seen the order yet.
        return order.open.then_some(going);
    };
    let is_excused = work.unconfirmed && order.met_outage && member.status.excuses < EXCUSES;
    // A host that only drops a staged closure is not disturbed, so its health is not checked.
    let is_unstaging = member.rollout.rollback.is_none() && member.status.failure.is_none();
    Some(match &work.stage {
        Stage::Refused(detail) => revert_failed(fault, detail.clone(), true),
        Stage::Declined(decline) => revert_failed(fault, Text::new(decline), true),
        Stage::RevertFailed { .. } if is_excused && report.health == Health::Passing => {
            Next(Step::Pending, earlier, Cause::Outage)
        }
        Stage::RevertFailed { detail, .. } => revert_failed(fault, detail.clone(), false),
        Stage::RevertDeferred(_) => reported(Step::RevertDeferred),
        Stage::Reverted(_) if is_unstaging => reported(Step::Reverted),
        // Agent 0.1.0 wrongly reports this if it takes over while a revert is being undone.
        Stage::Reverted(_) if report.running.as_ref() != Some(&order.closure) => {
            revert_failed(fault, format!("it does not run {}", order.closure).into(), false)
        }
        Stage::Reverted(_) => match recovery(report) {
            Recovery::Done => reported(Step::Reverted),
            Recovery::Failed(detail) => revert_failed(fault, detail, false),
            Recovery::Open if member.status.has_failed_revert() => return None,
            Recovery::Open => going,
        },
        _ => going,
    })
}

/// Whether the service of a host that has gone back is up again.
enum Recovery {
    Open,
    Done,
    Failed(Text),
}

/// Uses the health alone, because agent 0.1.0 reports a revert as done before it has probed.
fn recovery(report: &Report) -> Recovery {
    match &report.health {
        Health::Passing => Recovery::Done,
        // The agent knows no probes for that closure.
        Health::Unknown if report.passed.is_none() => Recovery::Done,
        Health::Unknown | Health::Failing(_) => Recovery::Open,
        Health::Failed(fault) => {
            Recovery::Failed(format!("it went back, but there {fault}").into())
        }
    }
}

fn revert_failed(fault: Option<Arc<Fault>>, detail: Text, refused: bool) -> Next {
    Next(Step::Failed, Some(Failure::RevertFailed { fault, detail, refused }), Cause::Failure)
}

fn shared(member: MemberRef, fault: &Option<Fault>) -> Option<Arc<Fault>> {
    let known = member.status.failure.as_ref().and_then(Failure::fault);
    fault.clone().map(Arc::new).or_else(|| known.cloned())
}

fn excuse(member: MemberRef, order: &Order, fault: &Option<Fault>) -> Option<Cause> {
    if order.forgiven {
        return Some(Cause::Reported(Some("it is tried again, as an operator asked".into())));
    }
    let by_outage = *fault == Some(Fault::Unconfirmed) && order.met_outage;
    (by_outage && member.status.excuses < EXCUSES).then_some(Cause::Outage)
}

fn put_off(member: MemberRef, decline: Option<Decline>, now: Timestamp) -> Next {
    let tries = member.status.backoff.as_ref().map_or(0, |backoff| backoff.tries);
    let seconds = (FIRST_BACKOFF_SECONDS << tries.min(16)).min(LONGEST_BACKOFF_SECONDS);
    Next(Step::Pending, None, Cause::PutOff { decline, until: after(now, seconds) })
}

/// Whether the move changes anything. A repeated stage must not extend the deadline for ever.
fn is_news(member: MemberRef, Next(step, failure, _): &Next) -> bool {
    let has_failed_again =
        member.status.has_failed_revert() && matches!(failure, Some(Failure::RevertFailed { .. }));
    member.host.silent
        || (member.status.failure != *failure && !has_failed_again)
        || discriminant(&member.status.step) != discriminant(step)
}

fn take(tick: &mut Tick, at: MemberKey, Next(step, failure, cause): Next) {
    // A host that fails and reverts by itself is first logged as Failed.
    let fails_now = failure.is_some() && tick.at(at).status.failure.is_none();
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
    let hosts = tick.hosts.ids().zip(tick.hosts.iter());
    let with_slots = hosts.filter(|(_, host)| host.has_slot() || host.silent);
    for id in with_slots.map(|(id, _)| id).collect::<Vec<_>>() {
        let Some(member) = tick.ordered_member(id) else { continue };
        let deadline = deadline(tick, member.status.step);
        let failure = |otherwise| member.status.failure.clone().or(Some(otherwise));
        let is_asleep =
            member.planned.optional && member.host.in_flight && member.host.is_offline();
        let next = match member.status.step {
            _ if member.host.channel.is_none() => match removal_deadline(tick, member) {
                Some(deadline) if now < deadline => {
                    tick.wake_at([deadline]);
                    continue;
                }
                _ => Next(Step::Pending, None, Cause::Removed),
            },
            // The reconciler of 0.1.0 took a silent host for one that had gone back.
            Step::Reverted if member.host.silent => {
                Next(Step::Failed, failure(Failure::Silent), Cause::Silence)
            }
            Step::Dispatched { .. } if is_asleep => put_off(member, None, now),
            _ if is_asleep => {
                let failure = member.status.failure.clone();
                Next(
                    if failure.is_some() { Step::Failed } else { Step::Pending },
                    failure,
                    Cause::Silence,
                )
            }
            Step::Soaking { .. } if member.host.is_offline() => {
                Next(Step::Failed, failure(Failure::WentOffline), Cause::Silence)
            }
            // A restored log's deadlines are out of date until the host has reported.
            _ if tick.census.is_some() && census::awaits(member.host) => continue,
            // The host may be among those that the bus does not let in.
            _ if tick.bus_limit.is_some() => continue,
            _ if deadline.is_none_or(|deadline| now < deadline) => {
                tick.wake_at(deadline);
                continue;
            }
            Step::Dispatched { .. } => put_off(member, None, now),
            Step::Reverting { .. }
                if member.host.order.as_deref().is_some_and(Order::is_revert) =>
            {
                Next(Step::Failed, failure(Failure::RevertUnanswered), Cause::Silence)
            }
            // The agent should revert by itself, but only a report can confirm that.
            _ => Next(Step::Failed, failure(Failure::Silent), Cause::Silence),
        };
        take(tick, member.into(), next);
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

/// When a host that was removed in flight has had the time to finish, or to go back by itself.
pub fn removal_deadline(state: &State, member: MemberRef) -> Option<Timestamp> {
    let policy = member.rollout.policy();
    let end = match member.status.step {
        Step::Soaking { until } => latest_soak_end(policy, until),
        step => deadline(state, step)?,
    };
    Some(after(step_deadline(policy, end), policy.fail_after_seconds))
}

pub fn signed_soak(member: MemberRef) -> u32 {
    member.rollout.plan().waves[member.planned.wave as usize].soak_seconds
}

/// The latest end of a soak first due at `until`. The wait for the first pass, the failed checks
/// and the last failed check can each add up to `failAfterSeconds`.
pub fn latest_soak_end(policy: &Policy, until: Timestamp) -> Timestamp {
    after(until, 3 * i64::from(policy.fail_after_seconds))
}

/// When the host's soak ends by its last report, though never later than was signed.
pub fn soak_end(member: MemberRef, until: Timestamp) -> Timestamp {
    let work = member.host.report.as_ref().and_then(|report| report.work.as_ref());
    match work.map(|work| &work.stage) {
        Some(Stage::Soaking { remaining_seconds }) => {
            let claimed =
                after(member.host.reported_at, signed_soak(member).min(*remaining_seconds));
            claimed.min(latest_soak_end(member.rollout.policy(), until))
        }
        _ => until,
    }
}

fn step_deadline(policy: &Policy, now: Timestamp) -> Timestamp {
    after(after(now, policy.activate_seconds), policy.confirm_seconds)
}

/// The deadline of a revert, which allows the host to finish its current step first.
pub fn revert_deadline(policy: &Policy, now: Timestamp) -> Timestamp {
    after(step_deadline(policy, step_deadline(policy, now)), policy.fail_after_seconds)
}
