//! What each alert says, and the command that deals with it.

use nixfleet_proto::{
    ChannelName, HostName, Text,
    command::Action,
    log::{Alert, Names, Presence, Reason, SourceProblem},
    report::Health,
    time::{Span, Timestamp},
};

use super::{has_old_agent, needs_a_reboot, watched_signing};
use crate::{
    State,
    events::skew,
    explain::{Explainer, Explanation, Subject, command_line, reboot_command},
    gates::revert,
    state::{MemberRef, Rollout},
};

type Wording = (Text, Option<Text>);

pub fn describe<'a>(
    state: &'a State,
    explainer: &Explainer<'a>,
    alert: &Alert,
    now: Timestamp,
) -> Wording {
    let wording = match (alert.attempt(), alert.host()) {
        (Some(attempt), _) => {
            state.attempt(attempt).map(|rollout| of_rollout(state, explainer, alert, rollout, now))
        }
        (_, Some(host)) => of_host(state, explainer, alert, host),
        _ => of_source(state, explainer, alert, now),
    };
    wording.unwrap_or_else(|| (alert.kind().into(), None))
}

fn plain(message: String) -> Wording {
    (message.into(), None)
}

fn told(Explanation { sentence, command, .. }: Explanation) -> Wording {
    (sentence, command)
}

fn of_rollout<'a>(
    state: &'a State,
    explainer: &Explainer<'a>,
    alert: &Alert,
    rollout: &'a Rollout,
    now: Timestamp,
) -> Wording {
    let id = &rollout.attempt.id;
    let names = |is_one: &dyn Fn(MemberRef) -> bool| -> Names {
        state
            .members(rollout)
            .filter(|member| is_one(*member))
            .map(|member| &member.host.name)
            .collect()
    };
    match (alert, &rollout.reason) {
        (Alert::RolledBack(_), Reason::RolledBack { after, .. }) => {
            let missing = names(&|member| revert::is_missing(state, member));
            let reason = Reason::RolledBack { after: after.clone(), missing };
            let resume = Action::Resume { rollout: id.clone(), skip_failed: false };
            let message = format!("{id} was rolled back: {reason}; push a fix, or resume it.");
            (message.into(), Some(command_line(&resume)))
        }
        (Alert::Stalled(_), _) => {
            let (cause, command) = told(explainer.explain(Subject::Rollout(rollout)));
            let quiet = Span::between(rollout.progress_at, now);
            (format!("No progress for {quiet}: {cause}").into(), command)
        }
        (Alert::NeedsReboot(_), _) => {
            let message = format!("{id} waits for a reboot of {}.", names(&needs_a_reboot));
            let hosts = state.members(rollout).filter(|member| needs_a_reboot(*member));
            (message.into(), reboot_command(state, hosts.map(|member| member.id)))
        }
        (Alert::OldAgents(_), _) => {
            let message = format!(
                "{id} is not given to {}, as an old agent would ignore settings that protect its \
                 host; allow that, if this release upgrades the agents.",
                names(&has_old_agent)
            );
            (message.into(), Some(command_line(&Action::AllowOldAgents(id.clone()))))
        }
        (Alert::Unverified(_, wave), _) => plain(format!(
            "Wave {wave} of {id} passed with no host verified; set minHealthy to forbid that."
        )),
        _ => told(explainer.explain(Subject::Rollout(rollout))),
    }
}

fn of_host<'a>(
    state: &'a State,
    explainer: &Explainer<'a>,
    alert: &Alert,
    name: &HostName,
) -> Option<Wording> {
    let id = state.hosts.id(name)?;
    let host = &state.hosts[id];
    let member = match (alert, host.presence, host.health()) {
        (Alert::ClockSkew(_), Some(Presence::Skewed { ahead_seconds }), _) => {
            let (by, advice) = (skew(ahead_seconds), explainer.clock_advice());
            return Some(plain(format!(
                "The clock of {name} is {by}, so it gets no release; {advice}."
            )));
        }
        (Alert::Unhealthy(_), _, Health::Failed(fault)) => {
            return Some(plain(format!("{name} is unhealthy: {fault}")));
        }
        (Alert::Suspended(_) | Alert::PendingApproval(_), ..) => {
            return Some(told(explainer.standing(host)));
        }
        (Alert::Anomaly(_, anomaly), ..) => {
            let detail = &state.access.sighting(name, *anomaly)?.detail;
            let message = format!("{name} is suspect: {detail}; revoke it, or clear it.");
            return Some((message.into(), Some(command_line(&Action::Clear(name.clone())))));
        }
        (Alert::RebootFailed(_), ..) => return Some(told(explainer.busy_host(host))),
        (Alert::RevertFailed(_), ..) => return Some(told(explainer.after_revert(id))),
        (Alert::Unobservable(_), ..) => return Some(told(explainer.observation_error(host))),
        (Alert::Silent(_), ..) if host.silent => state.ordered_member(id)?,
        _ => {
            let serving = state.serving().into_iter().map(|key| &state[key]);
            serving
                .filter_map(|rollout| state.member_of(rollout, id))
                .find(|member| state.covers(*member))?
        }
    };
    Some(told(explainer.explain(Subject::MemberRef(member))))
}

fn of_source<'a>(
    state: &'a State,
    explainer: &Explainer<'a>,
    alert: &Alert,
    now: Timestamp,
) -> Option<Wording> {
    let fresh_until =
        |name: &ChannelName| Some(watched_signing(state, state.channel_id(name)?)?.fresh_until);
    let stays = if state.release.is_some() { " The last good release stays in force." } else { "" };
    Some(match (alert, &state.source_problem) {
        (Alert::LogLost, _) => {
            let message = format!(
                "The log has lost its end: {}. Pauses, holds, cancels and revocations may be lost with \
         it, so no order is given. Restore a backup, or repeat what is missing and accept the loss.",
                state.loss.as_ref()?
            );
            (message.into(), Some(command_line(&Action::AcceptLoss(now))))
        }
        (Alert::BusLimit, _) => plain(format!(
            "No host is switched, as the bus takes no new connections: {}.",
            state.bus_limit.as_ref()?
        )),
        (Alert::Stale(channel), _) => plain(format!(
            "The signature of channel {channel} went stale at {:.0}, so no host is dispatched; \
             sign a release.",
            fresh_until(channel)?
        )),
        (Alert::Expiring(channel), _) => plain(format!(
            "The signature of channel {channel} goes stale in {}; check that CI still signs.",
            Span::between(now, fresh_until(channel)?)
        )),
        (Alert::ChannelHeld(id), _) => {
            let channel = state.channel_id(&id.channel)?;
            told(explainer.explain(Subject::Offer(channel, state[channel].queue.last()?)))
        }
        (_, Some(SourceProblem::Rejected(why))) => {
            plain(format!("A release was rejected: {why}.{stays}"))
        }
        (_, Some(SourceProblem::Unreadable(why))) => {
            plain(format!("The release source cannot be read: {why}.{stays}"))
        }
        (_, None) => return None,
    })
}
