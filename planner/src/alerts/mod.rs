//! Raises an alert when its cause appears, and clears it when that is gone.

mod wording;

use std::collections::BTreeSet;

use nixfleet_proto::{
    HostName, RolloutState,
    log::{Alert, Decision, Failure, Presence, QueueWait, SourceProblem, Step, Wait},
    report::Health,
    time::Timestamp,
};

pub use self::wording::describe;
use crate::{
    State,
    explain::Explainer,
    gates::{self, approval, capability, revert, wave},
    stages::stall,
    state::{ChannelId, MemberRef, Rollout, Signing},
    tick::Tick,
};

pub fn update(tick: &mut Tick) {
    let mut causes =
        Causes { state: tick, now: tick.now(), alerts: BTreeSet::new(), wakes: Vec::new() };
    causes.of_source();
    tick.channel_order().into_iter().for_each(|channel| causes.of_channel(channel));
    tick.serving().into_iter().for_each(|key| causes.of_members(&tick[key]));
    causes.of_hosts();
    causes.of_access();
    causes.of_reboots();
    let Causes { alerts, wakes, .. } = causes;

    let gone = tick.alerts.keys().filter(|alert| !alerts.contains(alert));
    let mut decisions: Vec<_> =
        gone.map(|alert| Decision::Clear { alert: alert.clone() }).collect();
    let explainer = Explainer::new(tick, tick.now());
    for alert in alerts.into_iter().filter(|alert| !tick.alerts.contains_key(alert)) {
        let (message, _) = describe(tick, &explainer, &alert, tick.now());
        decisions.push(Decision::Raise { alert, message });
    }
    decisions.into_iter().for_each(|decision| tick.decide(decision));
    tick.wake_at(wakes);
}

struct Causes<'a> {
    state: &'a State,
    now: Timestamp,
    alerts: BTreeSet<Alert>,
    wakes: Vec<Timestamp>,
}

impl Causes<'_> {
    fn raise_if(&mut self, holds: bool, alert: impl FnOnce() -> Alert) {
        if holds {
            self.alerts.insert(alert());
        }
    }

    fn is_past(&mut self, instant: Timestamp) -> bool {
        self.wakes.push(instant);
        instant <= self.now
    }

    fn of_source(&mut self) {
        self.raise_if(self.state.loss.is_some(), || Alert::LogLost);
        self.raise_if(self.state.bus_limit.is_some(), || Alert::BusLimit);
        self.alerts.extend(self.state.source_problem.as_ref().map(|problem| match problem {
            SourceProblem::Rejected(_) => Alert::ReleaseRejected,
            SourceProblem::Unreadable(_) => Alert::SourceUnreadable,
        }));
    }

    fn of_channel(&mut self, id: ChannelId) {
        let (state, channel) = (self.state, &self.state[id]);
        if !channel.listed {
            return;
        }
        if let Some(signing) = watched_signing(state, id) {
            let (is_stale, is_old) =
                (self.is_past(signing.fresh_until), self.is_past(signing.ages_at()));
            self.raise_if(is_stale, || Alert::Stale(channel.name.clone()));
            self.raise_if(is_old && !is_stale, || Alert::Expiring(channel.name.clone()));
        }
        if let Some(offer) = channel.queue.last() {
            let is_held = matches!(offer.wait, Some(QueueWait::EdgeStopped(_)));
            self.raise_if(is_held, || Alert::ChannelHeld(offer.plan.id.clone()));
        }
        if let Some(latest) = channel.latest.map(|key| &state[key]) {
            self.raise_if(latest.state == RolloutState::Failed, || {
                Alert::Noncompliant(latest.attempt.clone())
            });
        }
        if let Some(acting) = state.acting(id) {
            self.of_rollout(acting);
        }
    }

    fn of_rollout(&mut self, rollout: &Rollout) {
        let (state, attempt) = (self.state, || rollout.attempt.clone());
        self.raise_if(rollout.state == RolloutState::Halted, || Alert::Halted(attempt()));
        self.raise_if(approval::is_awaited(rollout), || Alert::Approval(attempt()));
        let is_stalled =
            stall::stalls_at(state, rollout).is_some_and(|instant| self.is_past(instant));
        self.raise_if(is_stalled, || Alert::Stalled(attempt()));
        if let Some(rollback) = rollout.rollback.as_ref().filter(|_| rollout.is_reverting()) {
            // After an operator's own rollback, alert only if some hosts did not go back.
            let is_news = rollback.command.is_none()
                || (!rollout.state.is_live()
                    && state
                        .members(rollout)
                        .filter(MemberRef::is_required)
                        .any(|member| revert::is_missing(state, member)));
            self.raise_if(is_news, || Alert::RolledBack(attempt()));
        }
        for &wave in rollout.unverified.iter().filter(|_| rollout.is_delivering()) {
            let is_proved =
                state.wave(rollout, wave).any(|member| member.status.step == Step::Converged);
            self.raise_if(!is_proved, || Alert::Unverified(attempt(), wave));
        }
    }

    fn of_members(&mut self, rollout: &Rollout) {
        let state = self.state;
        let has_old_agents = rollout.is_delivering() && state.members(rollout).any(has_old_agent);
        self.raise_if(has_old_agents, || Alert::OldAgents(rollout.attempt.clone()));
        let is_at_rest =
            |member: &MemberRef| member.status.step != Step::Pending && !member.host.has_slot();
        for member in
            state.members(rollout).filter(is_at_rest).filter(|member| state.covers(*member))
        {
            let name = || member.host.name.clone();
            self.raise_if(needs_a_reboot(member), || Alert::NeedsReboot(rollout.attempt.clone()));
            match &member.status.failure {
                _ if member.status.aside.is_some() || member.host.is_down_after_revert() => {}
                Some(Failure::Refused(_)) => self.raise_if(true, || Alert::Refused(name())),
                Some(Failure::RevertFailed { .. }) => {
                    self.raise_if(true, || Alert::HostFailed(name()))
                }
                // In the remaining cases, the rollout's own alert names the host.
                Some(_) => {
                    let is_alone = member.planned.optional && !rollout.is_reverting();
                    self.raise_if(
                        rollout.is_delivering() || is_alone,
                        || Alert::HostFailed(name()),
                    );
                }
                None if member.status.step == Step::Converged && rollout.rollback.is_none() => {
                    let has_drifted = !member.runs_target() && !member.host.is_unobservable();
                    self.raise_if(has_drifted, || Alert::Drifted(name()));
                }
                None => {}
            }
        }
    }

    fn of_reboots(&mut self) {
        let runs = &self.state.runs;
        let stays_away = |host: &&HostName| {
            runs.reboot_task(host).is_some_and(|assigned_task| assigned_task.lost)
        };
        self.alerts
            .extend(runs.assigned.keys().filter(stays_away).cloned().map(Alert::RebootFailed));
    }

    fn of_access(&mut self) {
        let access = &self.state.access;
        self.alerts.extend(access.suspended.keys().cloned().map(Alert::Suspended));
        let pending = access.applicants.keys().filter(|host| access.pending_key(host).is_some());
        self.alerts.extend(pending.cloned().map(Alert::PendingApproval));
        for (host, seen) in &access.anomalies {
            self.alerts.extend(seen.keys().map(|anomaly| Alert::Anomaly(host.clone(), *anomaly)));
        }
    }

    fn of_hosts(&mut self) {
        let state = self.state;
        for (id, host) in state.hosts.ids().zip(state.hosts.iter()) {
            let Some(channel) = host.channel else { continue };
            let name = || host.name.clone();
            self.raise_if(host.is_lost() && !host.optional, || Alert::Silent(name()));
            self.raise_if(host.is_unobservable(), || Alert::Unobservable(name()));
            let is_down = host.is_down_after_revert();
            self.raise_if(is_down && !host.has_slot(), || Alert::RevertFailed(name()));
            self.raise_if(matches!(host.presence, Some(Presence::Skewed { .. })), || {
                Alert::ClockSkew(name())
            });
            if matches!(host.health(), Health::Failed(_)) && !host.has_slot() && !is_down {
                let member = state.acting(channel).and_then(|acting| state.member_of(acting, id));
                let is_known = member.is_some_and(|member| member.status.step == Step::Failed);
                self.raise_if(!is_known, || Alert::Unhealthy(name()));
            }
        }
    }
}

fn has_old_agent(member: MemberRef) -> bool {
    member.status.wait == Some(Wait::OldAgent)
        && member.status.is_pending()
        && capability::check(member).is_err()
}

fn needs_a_reboot(member: MemberRef) -> bool {
    // Do not ask anyone to reboot into a release that was cancelled.
    if member.status.step == Step::Deferred && member.rollout.state == RolloutState::Cancelled {
        return false;
    }
    let reboots_itself = || {
        gates::reboot_due_at(member).is_some()
            && member.status.backoff.is_none()
            && member.rollout.is_delivering()
    };
    member.status.step == Step::RevertDeferred || (wave::awaits_reboot(member) && !reboots_itself())
}

/// The signature that a channel's next dispatch would rest on.
pub fn watched_signing(state: &State, id: ChannelId) -> Option<&Signing> {
    let advancing = state.live(id).filter(|live| live.is_advancing()).map(|live| &live.signing);
    let newest = state[id].queue.last().map(|offer| &offer.signing);
    advancing.or(newest).or_else(|| Some(&state[state[id].latest?].signing))
}
