//! Where a host stands: against the newest release, and within one rollout.

use nixfleet_proto::{
    RolloutState,
    capability::Capability,
    command::Action,
    log::{Aside, Failure, Step, Wait},
    plan::ChannelPlan,
    report::Health,
    time::Span,
    view::WhyCode as Code,
};

use super::{Explainer, Explanation, Link, Subject, link};
use crate::{
    State,
    gates::{
        Gates, availability, edge,
        revert::{self, Reverts},
    },
    stages::flights,
    state::{ChannelId, Host, HostId, MemberRef, Rollout},
};

impl<'a> Explainer<'a> {
    /// Why a listed host has, or has not, upgraded.
    pub fn host(&self, id: HostId, channel: ChannelId) -> Explanation {
        self.follow(self.state.hosts[id].name.as_str(), self.first_link(id, channel))
    }

    /// Why a host that is not trusted is kept out, whatever else it waits for.
    pub fn standing(&self, host: &Host) -> Explanation {
        self.follow(host.name.as_str(), self.kept_out(host))
    }

    /// What to do about a host that is down after a revert.
    pub fn after_revert(&self, id: HostId) -> Explanation {
        self.follow(self.state.hosts[id].name.as_str(), self.failed_revert(id))
    }

    pub fn observation_error(&self, host: &Host) -> Explanation {
        self.follow(host.name.as_str(), unobservable(host))
    }

    fn failed_revert(&self, id: HostId) -> Link<'a> {
        let (host, member) = (&self.state.hosts[id], self.state.ordered_member(id));
        let member = member.filter(|member| member.status.has_failed_revert());
        let what = match member.and_then(|member| Some((member, member.status.failure.as_ref()?))) {
            Some((member, failure)) => {
                format!("has not recovered from {}: {failure}", member.rollout.attempt.id)
            }
            None => "has not recovered since its revert failed".to_owned(),
        };
        match host.optional {
            true => link(Code::Failed, format!("{what}; repair it, or push a fix")),
            false => link(
                Code::Failed,
                format!(
                    "{what}; no healthy host of its budgets is changed until its probes pass, so \
                     repair it, or skip it to go on without it"
                ),
            )
            .ended_by(Action::Skip(host.name.clone())),
        }
    }

    fn first_link(&self, id: HostId, channel: ChannelId) -> Link<'a> {
        let (state, host) = (self.state, &self.state.hosts[id]);
        if let Some(flying) = state.ordered_member(id).filter(|_| host.in_flight) {
            return self.member(flying);
        }
        if state.runs.reboot_task(&host.name).is_some() {
            return self.tasked(host);
        }
        if !host.is_trusted() && !host.silent {
            return self.kept_out(host);
        }
        if host.former_name.is_some() && !host.is_online() {
            return renamed(host);
        }
        if host.is_unobservable() && host.is_online() {
            return unobservable(host);
        }
        let member = state.acting(channel).and_then(|acting| state.member_of(acting, id));
        let member = member.filter(|member| !member.status.left);
        let is_in_hand = |member: &MemberRef| {
            member.rollout.state.is_live() && member.status.step != Step::Converged
        };
        if let Some(member) = member.filter(is_in_hand) {
            return self.member(member);
        }

        // Mention a newer release only if it would change the host, or the host is in no rollout.
        let matters = |plan: &ChannelPlan| {
            member.is_none()
                || plan.host(&host.name).is_some_and(|planned| !host.has_passed(planned))
        };
        let latest = state[channel].latest.map(|key| &state[key]);
        let blocked = latest.filter(|latest| latest.state == RolloutState::Failed);
        match (state[channel].queue.last(), blocked, member) {
            (Some(offer), ..) if matters(&offer.plan) => {
                let code = self.offer(channel, offer).code;
                link(code, format!("waits for {}", offer.plan.id))
                    .then(Subject::Offer(channel, offer))
            }
            (None, Some(blocked), _) if matters(blocked.plan()) => self.stopped_by(blocked),
            (.., Some(member)) => self.member(member),
            (.., None) => link(Code::Queued, "is in no rollout yet; sign a release to start one"),
        }
    }

    pub(super) fn member(&self, member: MemberRef<'a>) -> Link<'a> {
        let (rollout, id) = (member.rollout, &member.rollout.attempt.id);
        let is_owed = rollout.is_reverting() && Reverts::is_due(self.state, member);
        if is_owed && !member.status.step.is_in_flight() {
            return self.owed_revert(member);
        }
        match member.status.step {
            step if step.is_in_flight() => link(
                Code::InFlight,
                format!("is {} ({id}){}", self.flight(member), warning(member)),
            ),
            Step::Deferred | Step::RevertDeferred => self.deferred(member),
            _ if member.host.silent => {
                self.wait(member, &Wait::Silent, member.status.failure.as_ref())
            }
            Step::Failed if member.host.is_down_after_revert() => self.failed_revert(member.id),
            Step::Failed | Step::Reverted => self.failed(member),
            Step::Converged => self.converged(member),
            _ if rollout.is_delivering() => self.gated(member),
            _ => self.stopped_by(rollout),
        }
    }

    /// Describes a host in flight, such as `soaking, 4m left`.
    pub(super) fn flight(&self, member: MemberRef) -> String {
        let step = member.status.step;
        if member.host.channel.is_none() {
            let left = flights::removal_deadline(self.state, member).map(|end| self.until(end));
            return format!("removed while {step}, for {} more", left.unwrap_or(Span(0)));
        }
        let step = match step {
            Step::Soaking { until } => Step::Soaking { until: flights::soak_end(member, until) },
            step => step,
        };
        match (step, member.host.health(), flights::deadline(self.state, step)) {
            (Step::Reverting { .. }, Health::Failing(fault), _) => {
                format!("going back, and waiting for its probes: {fault}")
            }
            (Step::Soaking { .. }, Health::Failing(fault) | Health::Failed(fault), _) => {
                format!("soaking, but {fault}")
            }
            (Step::Soaking { until }, ..) if until > self.now => {
                format!("soaking, {} left", self.until(until))
            }
            (Step::Soaking { .. }, ..) => "soaking, waiting for its probes".into(),
            (_, _, Some(deadline)) => format!("{step}, {} to its deadline", self.until(deadline)),
            _ => step.to_string(),
        }
    }

    pub(super) fn gated(&self, member: MemberRef<'a>) -> Link<'a> {
        // Reuse a logged edge wait: building the gates for each link of a chain is quadratic.
        let known = member.status.wait.clone().filter(|wait| matches!(wait, Wait::Edge { .. }));
        let gates = || Gates::new(self.state, member.rollout, self.now);
        match known.or_else(|| gates().check(self.state, self.usage(), member).err()) {
            Some(wait) => self.wait(member, &wait, None),
            None => link(Code::Queued, "is dispatched at the next tick"),
        }
    }

    fn owed_revert(&self, member: MemberRef<'a>) -> Link<'a> {
        let id = &member.rollout.attempt.id;
        let cause = match Reverts::new(self.state, member.rollout).check(
            self.state,
            self.usage(),
            member,
        ) {
            Ok(_) => link(Code::Reverted, "is sent back at the next tick"),
            Err(wait) => self.wait(member, &wait, None),
        };
        Link {
            code: Code::Reverted,
            clause: format!("has yet to go back from {id}: it {}", cause.clause),
            ..cause
        }
    }

    fn failed(&self, member: MemberRef<'a>) -> Link<'a> {
        let (rollout, id) = (member.rollout, &member.rollout.attempt.id);
        let Some(failure) = &member.status.failure else {
            if rollout.rollback.is_none() && rollout.state == RolloutState::Cancelled {
                return self.stopped_by(rollout);
            }
            return self.resumable(
                rollout,
                link(Code::Reverted, format!("went back from {id}: {}", rollout.reason)),
            );
        };
        if rollout.is_reverting() && revert::may_retry(self.state, member) {
            let clause =
                format!("has not gone back from {id}: {failure}; push a fix, or send it again");
            return link(Code::Failed, clause).ended_by(Action::Rollback(id.clone()));
        }
        let (code, what) = match (failure, member.status.step) {
            (Failure::Quarantined | Failure::RolledBack(_), _) => {
                (Code::Quarantined, format!("is not given {id}"))
            }
            (_, Step::Reverted) => (Code::Reverted, format!("failed on {id} and went back")),
            _ => (Code::Failed, format!("failed on {id}")),
        };
        let left_out =
            if member.status.aside == Some(Aside::Failed) { "it is left out; " } else { "" };
        self.resumable(
            rollout,
            link(code, format!("{what}: {failure}; {left_out}push a fix, or try it again")),
        )
    }

    fn resumable(&self, rollout: &Rollout, link: Link<'a>) -> Link<'a> {
        match rollout.state.is_live() && rollout.rollback.is_some() {
            true => link,
            false => link.ended_by(Action::Resume {
                rollout: rollout.attempt.id.clone(),
                skip_failed: false,
            }),
        }
    }

    fn converged(&self, member: MemberRef<'a>) -> Link<'a> {
        let (host, target, id) = (member.host, &member.planned.closure, &member.rollout.attempt.id);
        if host.is_unobservable() {
            return unobservable(host);
        }
        if self.state.shares_key(host)
            && member.rollout.is_advancing()
            && !edge::is_given_up(member)
        {
            let clause = "counts towards no wave, as two machines use its key; give one of them a \
                          new key, and then clear it";
            return link(Code::SharedKey, clause).ended_by(Action::Clear(host.name.clone()));
        }
        if !host.runs(target) {
            let running = host.running().map_or("nothing".into(), ToString::to_string);
            return link(
                Code::Drifted,
                format!(
                    "has drifted: it runs {running}, not {target} of {id}; switch it back, push a \
                 release, or set onDrift = \"correct\""
                ),
            );
        }
        if member.rollout.rollback.is_some() {
            return link(Code::UpToDate, format!("runs {target}, which {id} did not change"));
        }
        let up_to_date = |remark: &str| {
            self.with_pending_reboot(
                member,
                link(Code::UpToDate, format!("runs {target} of {id}{remark}{}", warning(member))),
            )
        };
        let skip = Action::Skip(host.name.clone());
        match host.health() {
            Health::Passing => up_to_date(&offline_remark(self.state, member.id)),
            Health::Unknown if !member.rollout.state.is_live() => {
                up_to_date(&offline_remark(self.state, member.id))
            }
            Health::Unknown => up_to_date(", but has no probe results yet").ended_by(skip),
            Health::Failing(fault) | Health::Failed(fault) => up_to_date(&format!(", but {fault}")),
        }
    }

    /// Explains a host that a stopped rollout has not reached.
    fn stopped_by(&self, rollout: &'a Rollout) -> Link<'a> {
        let clause = if rollout.state.is_live() { "waits for" } else { "was not given" };
        link(self.rollout(rollout).code, format!("{clause} {}", rollout.attempt.id))
            .then(Subject::Rollout(rollout))
    }
}

/// The end of a clause, if the host's agent has warned of something.
pub(super) fn warning(member: MemberRef) -> String {
    member.warning().map(|warning| format!("; warning: {warning}")).unwrap_or_default()
}

pub(super) fn unobservable<'a>(host: &Host) -> Link<'a> {
    let error = host.report.as_ref().and_then(|report| report.observation_error.clone());
    let clause = format!(
        "takes no order, as its agent cannot tell what it runs: {}; repair that on the host",
        error.unwrap_or_default()
    );
    link(Code::Unobservable, clause)
}

/// Explains a host that has not been heard from since a release renamed it.
pub(super) fn renamed<'a>(host: &Host) -> Link<'a> {
    let (name, was) = (&host.name, host.former_name.as_ref().unwrap_or(&host.name));
    let clause = match host.report.is_none() || host.has_capability(&Capability::rename()) {
        true => {
            format!("was {was}, and has not been heard from under its new name; check its agent")
        }
        false => format!(
            "was {was}, and its agent is too old to follow a rename; start that with \
             `--host {name}`, or rename it back until it is upgraded"
        ),
    };
    link(Code::Offline, clause)
}

fn offline_remark(state: &State, id: HostId) -> String {
    match availability::check_host(state, id) {
        Err(Wait::Offline) => ", as far as is known: it is offline".into(),
        _ => String::new(),
    }
}
