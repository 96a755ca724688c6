//! Each wait of a host, with what ends it.

use nixfleet_proto::{
    HostName,
    command::Action,
    log::{Aside, Failure, Names, Presence, QueueWait, Step, Wait},
    report::{Decline, Health},
    view::WhyCode as Code,
};

use super::{
    Explainer, Link, Subject, command_line,
    host::{renamed, unobservable},
    link,
};
use crate::{
    events::{put_off_reason, skew},
    gates::{
        capability, census, quarantine,
        wave::{self, WaveStatus},
    },
    state::{Host, HostId, MemberRef},
};

/// How many of the hosts that fill a budget are named.
const NAMED: usize = 3;

impl<'a> Explainer<'a> {
    pub(super) fn wait(
        &self,
        member: MemberRef<'a>,
        wait: &Wait,
        failure: Option<&Failure>,
    ) -> Link<'a> {
        let (host, id) = (member.host, &member.rollout.attempt.id);
        let resume = || Action::Resume { rollout: id.clone(), skip_failed: false };
        match wait {
            Wait::Stale => {
                link(Code::Stale, format!("waits for a fresh signature of {id}; sign a release"))
            }
            Wait::Quarantined => link(
                Code::Quarantined,
                format!(
                    "will not be given {}, which {}; push a fix, or try it again",
                    member.planned.closure,
                    match quarantine::rolled_back_in(member) {
                        Some(id) => format!("an operator rolled back in {id}"),
                        None => "failed on it before".to_owned(),
                    }
                ),
            )
            .ended_by(resume()),
            Wait::SetAside if member.status.aside == Some(Aside::Failed) => {
                link(Code::Failed, format!("failed on {id} before, and is left out"))
                    .ended_by(resume())
            }
            Wait::SetAside => link(Code::Held, format!("is left out of {id} by `host skip`"))
                .ended_by(Action::Unhold(host.name.clone())),
            Wait::NotEnrolled | Wait::Revoked | Wait::Suspended => self.kept_out(host),
            Wait::OtherFlight => link(Code::InFlight, format!("is {}", self.occupant(member.id))),
            Wait::Silent => self.silent(member, failure),
            Wait::Offline | Wait::Unheard if host.former_name.is_some() => renamed(host),
            Wait::Offline => self.offline(member),
            Wait::Unheard => link(Code::Offline, "has not been heard from yet; start its agent"),
            Wait::Held => match &host.hold {
                Some(hold) => {
                    let reason = hold.reason.as_ref().map(|reason| format!(" ({reason})"));
                    link(
                        Code::Held,
                        format!("is held by {}{}", hold.by, reason.unwrap_or_default()),
                    )
                    .ended_by(Action::Unhold(host.name.clone()))
                }
                None => link(
                    Code::Held,
                    "is held by its owner; remove the file `hold` from its agent's state folder",
                ),
            },
            Wait::ClockSkew => {
                let by = match host.presence {
                    Some(Presence::Skewed { ahead_seconds }) => skew(ahead_seconds),
                    _ => "off".into(),
                };
                link(Code::ClockSkew, format!("has a clock that is {by}; {}", self.clock_advice()))
            }
            Wait::Unobservable => unobservable(host),
            Wait::OldAgent => old_agent(member),
            Wait::Unhealthy => self.bystander(member),
            Wait::Census => self.census(),
            Wait::LogLost => link(
                Code::LogLost,
                "gets no order, as the log has lost its end; see `nixfleet alerts`",
            )
            .ended_by(Action::AcceptLoss(self.now)),
            Wait::BusLimit => {
                let cause = self.state.bus_limit.clone().unwrap_or_default();
                link(
                    Code::BusLimit,
                    format!("gets no order, as the bus takes no new connections: {cause}"),
                )
            }
            Wait::Probing => {
                link(Code::InFlight, "runs its target, and waits for its first probe results")
            }
            Wait::Wave => self.earlier_wave(member),
            Wait::Approval => link(
                Code::Approval,
                format!("waits for wave {} of {id} to be approved", member.planned.wave),
            )
            .ended_by(Action::Approve(id.clone())),
            Wait::Window { opens: Some(opens) } => link(
                Code::Window,
                format!(
                    "waits for its window, which opens at {opens:.0} (in {})",
                    self.until(*opens)
                ),
            ),
            Wait::Window { opens: None } => {
                link(Code::Window, "has windows that never overlap; change them in the fleet file")
            }
            Wait::Edge { gate } | Wait::GateFailed { gate } => self.edge(member, gate),
            Wait::Backoff => self.backoff(member),
            Wait::Run => self.tasked(host),
            Wait::Budget { .. } => self.budget(member),
            Wait::DownloadSlot => link(
                Code::Download,
                format!(
                    "waits for a turn to download (maxDownloads = {})",
                    member.rollout.policy().max_downloads.unwrap_or_default()
                ),
            ),
            Wait::RevertOrder => {
                link(Code::Reverted, "waits for the hosts that came after it to go back first")
            }
            Wait::NoWayBack => link(Code::Reverted, "ran nothing before; push a fix"),
        }
    }

    fn bystander(&self, member: MemberRef<'a>) -> Link<'a> {
        let (host, id) = (member.host, &member.rollout.attempt.id);
        let fault = match host.health() {
            Health::Failing(fault) | Health::Failed(fault) => format!(": {fault}"),
            _ => String::new(),
        };
        let clause = format!("is unhealthy, though {id} has not changed it{fault}; repair it");
        match member.rollout.is_advancing() && member.is_required() {
            true => link(Code::Unhealthy, clause + ", or skip it")
                .ended_by(Action::Skip(host.name.clone())),
            false => link(Code::Unhealthy, clause),
        }
    }

    fn census(&self) -> Link<'a> {
        let awaited = self.state.hosts.iter().filter(|host| census::awaits(host));
        let names: Names = awaited.map(|host| &host.name).collect();
        link(
            Code::Offline,
            format!("waits for {names} to report or go offline, as the log was rebuilt"),
        )
    }

    fn silent(&self, member: MemberRef<'a>, failure: Option<&Failure>) -> Link<'a> {
        let name = &member.host.name;
        let earlier = self.state.ordered_member(member.id).unwrap_or(member);
        if member.host.optional {
            let id = &earlier.rollout.attempt.id;
            let clause =
                format!("went silent under {id}; it is optional, and goes on when it is back");
            return link(Code::Offline, clause);
        }
        let how =
            failure.or(earlier.status.failure.as_ref()).map(|failure| format!(" ({failure})"));
        let clause = format!(
            "went silent under {}{}, and keeps its slot until it reports or is skipped",
            earlier.rollout.attempt.id,
            how.unwrap_or_default()
        );
        let code = if failure.is_some() { Code::Failed } else { Code::Offline };
        link(code, clause).ended_by(Action::Skip(name.clone()))
    }

    fn offline(&self, member: MemberRef<'a>) -> Link<'a> {
        let since = self.since(member.host.presence_since);
        let clause = match member.host.report {
            Some(_) => format!("has been offline for {since}, and catches up when it is back"),
            None => "has never been heard from; start its agent".into(),
        };
        let offline = link(Code::Offline, clause);
        let gates_others =
            !member.rollout.layout.gated[member.index].is_empty() && !member.host.absent;
        if gates_others {
            offline.ended_by(Action::Skip(member.host.name.clone()))
        } else {
            offline
        }
    }

    fn earlier_wave(&self, member: MemberRef<'a>) -> Link<'a> {
        let (rollout, id) = (member.rollout, &member.rollout.attempt.id);
        let lead = format!(
            "is in wave {} of {id}, and waits for wave {}",
            member.planned.wave, rollout.passed
        );
        let rest = self.wave(rollout, wave::verdict(self.state, rollout));
        Link { code: Code::Wave, clause: format!("{lead}, which {}", rest.clause), ..rest }
    }

    /// What the current wave does.
    pub(super) fn wave(&self, rollout: &'a crate::state::Rollout, verdict: WaveStatus) -> Link<'a> {
        let waits_for = |code, index| {
            let member = self.state.member(rollout, index);
            link(code, format!("waits for {}", member.host.name)).then(Subject::MemberRef(member))
        };
        match verdict {
            WaveStatus::Passes { .. } | WaveStatus::Done => {
                link(Code::Wave, "passes at the next tick")
            }
            WaveStatus::Approval => link(Code::Approval, "waits to be approved")
                .ended_by(Action::Approve(rollout.attempt.id.clone())),
            WaveStatus::Host(index) => waits_for(Code::Wave, index),
            WaveStatus::Reboots(index) => waits_for(Code::NeedsReboot, index),
            WaveStatus::TooFewHealthy { healthy, needed } => {
                let lack = format!(
                    "has {healthy} of the {needed} healthy hosts that it needs (minHealthy)"
                );
                let is_unproven = |member: &MemberRef| {
                    member.is_required() && (!member.has_passed() || member.status.is_pending())
                };
                match self.state.wave(rollout, rollout.passed).find(is_unproven) {
                    Some(member) => {
                        let missing = waits_for(Code::Wave, member.index);
                        Link { clause: format!("{lack} and {}", missing.clause), ..missing }
                    }
                    None => link(Code::Wave, format!("{lack}; push a release with other waves")),
                }
            }
        }
    }

    fn edge(&self, member: MemberRef<'a>, gate: &HostName) -> Link<'a> {
        let (mut edges, aliases) = (member.rollout.plan().edges.iter(), &member.rollout.aliases);
        let edge =
            edges.find(|it| it.gated == member.planned.name && aliases.current(&it.gates) == gate);
        let reason = edge.and_then(|edge| edge.reason.as_ref()).map(|reason| format!(": {reason}"));
        let waits =
            link(Code::Edge, format!("waits for {gate} (edge{})", reason.unwrap_or_default()));
        match self.state.hosts.id(gate).and_then(|id| self.state.member_of(member.rollout, id)) {
            Some(gate) => waits.then(Subject::MemberRef(gate)),
            None => waits,
        }
    }

    fn backoff(&self, member: MemberRef<'a>) -> Link<'a> {
        let Some(backoff) = &member.status.backoff else {
            return link(Code::Busy, "is tried again soon");
        };
        let code = match backoff.decline {
            Some(Decline::Download(_)) => Code::Download,
            Some(Decline::Held) => Code::Held,
            Some(Decline::Clock) => Code::ClockSkew,
            Some(Decline::Busy(_) | Decline::Expired) | None => Code::Busy,
        };
        let why = put_off_reason(member.status.step, backoff.decline.as_ref());
        let (left, next) = (self.until(backoff.until), backoff.tries + 1);
        let clause = match member.status.step {
            Step::Deferred => format!("is tried again in {left}, as {why}"),
            _ => format!("gets try {next} in {left}, as {why}"),
        };
        link(code, clause).ended_by(Action::Nudge)
    }

    fn budget(&self, member: MemberRef<'a>) -> Link<'a> {
        let Some((budget, hosts)) = self.usage().occupied(self.state, member.id) else {
            return link(Code::Budget, "gets a slot at the next tick");
        };
        let name = |id: &HostId| format!("{}, {}", self.state.hosts[*id].name, self.occupant(*id));
        let mut named: Vec<_> = hosts.iter().take(NAMED).map(name).collect();
        named.extend((hosts.len() > NAMED).then(|| format!("and {} more", hosts.len() - NAMED)));
        let (used, cap) = (budget.used(), budget.cap);
        let waits = link(
            Code::Budget,
            format!(
                "waits for a slot in budget {} ({used}/{cap}: {})",
                budget.name,
                named.join("; ")
            ),
        );
        let needs_a_person = |host: &&Host| {
            host.is_lost()
                || (host.is_tasked() && host.is_offline())
                || host.channel.is_none()
                || (host.blocks_its_budgets() && !host.has_slot())
        };
        match hosts.iter().map(|id| &self.state.hosts[*id]).find(needs_a_person) {
            Some(occupant) => waits.ended_by(Action::Skip(occupant.name.clone())),
            None if budget.has_flights() => waits,
            None => self.repair(waits, &hosts),
        }
    }

    /// Explains a budget that stays full even when all hosts in flight finish. The fix for its
    /// unhealthy hosts may itself wait, behind a channel edge, for the host that they block.
    fn repair(&self, waits: Link<'a>, unhealthy: &[HostId]) -> Link<'a> {
        let mut channels = unhealthy.iter().filter_map(|id| self.state.hosts[*id].channel);
        let held_fix = channels.find_map(|channel| {
            self.state[channel].queue.last().filter(|offer| {
                matches!(offer.wait, Some(QueueWait::Edge(_) | QueueWait::EdgeStopped(_)))
            })
        });
        let way_out = match held_fix {
            Some(fix) => format!("let {} past its channel edge", fix.plan.id),
            None => "remove them from the fleet".to_owned(),
        };
        let clause = format!("{}; repair those hosts, or {way_out}", waits.clause);
        let command = held_fix.map(|fix| command_line(&Action::Approve(fix.plan.id.clone())));
        Link { clause, command, ..waits }
    }

    /// Why a host counts in a budget.
    fn occupant(&self, id: HostId) -> String {
        let host = &self.state.hosts[id];
        match self.state.ordered_member(id) {
            Some(member) if host.in_flight => self.flight(member),
            _ if host.is_lost() => "silent".into(),
            _ if host.stray && host.report.as_ref().is_some_and(|it| it.earlier_work.is_some()) => {
                "finishing an earlier order".into()
            }
            _ if host.stray => "in flight since before the log was rebuilt".into(),
            _ if host.is_tasked() => self.task(host).0,
            _ if host.blocks_its_budgets() => "down after a failed revert".into(),
            _ if host.is_offline() => "offline".into(),
            _ => "unhealthy".into(),
        }
    }
}

fn old_agent<'a>(member: MemberRef) -> Link<'a> {
    let id = &member.rollout.attempt.id;
    let missing: Vec<_> = capability::missing(member).map(|it| format!("`{it}`")).collect();
    let version = member.host.agent().map(|agent| agent.version).unwrap_or_default();
    let clause = format!(
        "is not given {id}, as its agent ({version}) would ignore {}; upgrade the agent with a \
         release that lacks that setting, or allow this one",
        missing.join(" and ")
    );
    link(Code::OldAgent, clause).ended_by(Action::AllowOldAgents(id.clone()))
}
