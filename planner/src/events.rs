//! Tells a log entry as events. It needs no state, so any stretch of the log can be told.

use std::{collections::BTreeMap, fmt::Display};

use nixfleet_proto::{
    AnyState, Attempt, Digest, HostName, HostState, RolloutId, RolloutState, Text,
    command::{Action, Answer},
    log::{
        Alert, Aside, BudgetUse, Cause, Decision, Dispatch, Entry, Fact, Move, Names, OrderKind,
        Presence, Reason, Rejection, SourceProblem, Step,
    },
    report::Decline,
    time::{Span, Timestamp},
    view::{AlertChange, Event, EventKind as Kind},
};

/// The events of an entry, numbered from `first`.
pub fn events(entry: &Entry, first: u64) -> Vec<Event> {
    let facts = entry.facts.iter().filter_map(fact);
    let decisions = entry.decisions.iter().map(|made| decision(made, entry.at));
    let numbered = (first..).zip(facts.chain(decisions));
    numbered.map(|(seq, EventBuilder(event))| Event { seq, ts: entry.at, ..event }).collect()
}

/// How many events an entry has. Reports and commands have none: what follows from them does.
pub(crate) fn count(entry: &Entry) -> u64 {
    let told =
        entry.facts.iter().filter(|fact| !matches!(fact, Fact::Report(_) | Fact::Command(_)));
    (told.count() + entry.decisions.len()) as u64
}

/// The answers to commands, by nonce. The first answer for a nonce is the one that counts.
pub fn answers(entry: &Entry) -> Vec<(Digest, Answer)> {
    let given = entry.decisions.iter().filter_map(|decision| match decision {
        Decision::Answer { nonce, answer, .. } => Some((*nonce, answer.clone())),
        _ => None,
    });
    let rejected = entry.facts.iter().filter_map(|fact| match fact {
        Fact::Rejected(Rejection::Command { nonce, reason }) => {
            Some(((*nonce)?, Answer { done: false, message: reason.clone() }))
        }
        _ => None,
    });
    given.chain(rejected).collect()
}

fn fact(fact: &Fact) -> Option<EventBuilder> {
    Some(match fact {
        Fact::Report(_) | Fact::Command(_) => return None,
        Fact::Release(digest) => {
            tell(Kind::Release, format_args!("release {digest:.12} is in force"))
        }
        Fact::Renamed { from, to } => tell(Kind::Access, format_args!("{from} is renamed to {to}"))
            .hosts(&[from.clone(), to.clone()]),
        Fact::Source(None) => tell(Kind::Release, "the source serves the release in force"),
        Fact::Source(Some(SourceProblem::Unreadable(why))) => {
            tell(Kind::Release, format_args!("the source cannot be read: {why}"))
        }
        Fact::Source(Some(SourceProblem::Rejected(why))) => {
            tell(Kind::Rejection, format_args!("a release was rejected: {why}"))
        }
        Fact::Presence { host, presence } => match presence {
            Presence::Online => tell(Kind::Presence, "online"),
            Presence::Offline => tell(Kind::Presence, "offline"),
            Presence::Skewed { ahead_seconds } => tell(
                Kind::Presence,
                format_args!("online, with its clock {}", skew(*ahead_seconds)),
            ),
        }
        .host(host),
        Fact::Outage { since, grace_seconds } => tell(
            Kind::Presence,
            format_args!(
                "hosts may not have been heard since {since:.0}; deadlines wait {grace_seconds}s"
            ),
        ),
        Fact::Restored { witness: None, .. } => {
            tell(Kind::Presence, "the log was restored from a backup")
        }
        Fact::Restored { witness: Some(host), .. } => {
            tell(Kind::Presence, "it has seen an intent that the log has lost; a new epoch begins")
                .host(host)
        }
        Fact::Lost { evidence, witness, .. } => tell(
            Kind::Presence,
            format_args!("the log has lost its end: {evidence}; a new epoch begins"),
        )
        .hosts(witness.as_slice()),
        Fact::BusLimit(Some(cause)) => {
            tell(Kind::Presence, format_args!("the bus takes no new connections: {cause}"))
        }
        Fact::BusLimit(None) => tell(Kind::Presence, "the bus takes new connections again"),
        Fact::Takeover { reconciler } => {
            tell(Kind::Presence, format_args!("the reconciler {reconciler} takes over"))
        }
        Fact::Enrolment(enrolment) => {
            let (host, key) =
                (&enrolment.application.host, enrolment.application.key.fingerprint());
            tell(Kind::Access, format_args!("its token was used for key {key}")).host(host)
        }
        Fact::Anomaly { host, anomaly, detail } => {
            tell(Kind::Access, format_args!("{}: {detail}", anomaly.name())).host(host)
        }
        Fact::Rejected(Rejection::Enrolment { host, reason }) => {
            tell(Kind::Rejection, format_args!("an enrolment was rejected: {reason}")).host(host)
        }
        Fact::Rejected(Rejection::Report { host, reason }) => {
            tell(Kind::Rejection, format_args!("a report was rejected: {reason}")).host(host)
        }
        Fact::Rejected(Rejection::Command { reason, .. }) => {
            tell(Kind::Rejection, format_args!("a command was rejected: {reason}"))
        }
    })
}

pub(crate) fn skew(ahead_seconds: i64) -> String {
    let way = if ahead_seconds < 0 { "behind" } else { "ahead" };
    format!("{} {way}", Span(ahead_seconds.unsigned_abs()))
}

fn decision(decision: &Decision, now: Timestamp) -> EventBuilder {
    use Decision as D;
    let of_rollout = |reason: &dyn Display| tell(Kind::Rollout, reason);
    let of_hosts = |rollout, hosts, reason: &str| tell(Kind::Host, reason).of(rollout).hosts(hosts);
    match decision {
        D::Queue { id, .. } => of_rollout(&"queued").id(id),
        D::Renew { id, .. } => tell(Kind::Release, "signed again").id(id),
        D::Delay { id, wait, .. } => tell(Kind::Wait, wait).id(id),
        D::Waive { id, .. } => of_rollout(&"let past its channel edges").id(id),
        D::Drop { rollout, reason, .. } => {
            of_rollout(reason).of(rollout).going(&RolloutState::Opening, &RolloutState::Superseded)
        }
        D::Open { rollout, restores: true, .. } => {
            of_rollout(&"opens, and needs no approval: it brings the last good release back")
                .of(rollout)
        }
        D::Open { rollout, .. } => {
            of_rollout(&format_args!("opens: {}", Reason::Verified)).of(rollout)
        }
        D::State { rollout, from, to, reason, budgets } => {
            of_rollout(reason).of(rollout).going(from, to).using(budgets)
        }
        D::RollBack { rollout, quarantined, .. } if !quarantined.is_empty() => {
            let names: Names = quarantined.iter().collect();
            of_rollout(&format_args!(
                "its hosts are sent back, and its closures are quarantined on {names}"
            ))
            .of(rollout)
        }
        D::RollBack { rollout, .. } => of_rollout(&"its hosts are sent back").of(rollout),
        D::Prune { rollout, from } => {
            of_rollout(&"only its summary is kept").of(rollout).going(from, &RolloutState::Pruned)
        }
        D::ForgetRollout { rollout } => of_rollout(&"it is no longer listed").of(rollout),
        D::ForgetHosts { hosts } => {
            tell(Kind::Host, "removed from the fleet, and now forgotten").hosts(hosts)
        }
        D::Pass { rollout, wave, hosts, healthy } => {
            let reason = format!("wave {wave} passed, with {healthy} of {hosts} hosts healthy");
            tell(Kind::Wave, reason).of(rollout).wave(*wave)
        }
        D::Rewind { rollout, wave } => {
            tell(Kind::Wave, format_args!("wave {wave} must pass again")).of(rollout).wave(*wave)
        }
        D::Approve { rollout, wave } => {
            tell(Kind::Wave, format_args!("wave {wave} is approved")).of(rollout).wave(*wave)
        }
        D::AllowOldAgents { rollout } => {
            of_rollout(&"it may go to hosts with old agents").of(rollout)
        }
        D::Dispatch(dispatch) => dispatched(dispatch),
        D::Move(change) => moved(change, now),
        D::Wait { rollout, wave, hosts, wait, skipped } => {
            let lead = if *skipped { "skipped: " } else { "" };
            tell(Kind::Wait, format_args!("{lead}{wait}")).of(rollout).wave(*wave).hosts(hosts)
        }
        D::Download { rollout, hosts, .. } => {
            tell(Kind::Download, "told to download ahead").of(rollout).hosts(hosts)
        }
        D::Leave { rollout, hosts } => of_hosts(rollout, hosts, "no longer in this channel"),
        D::Rejoin { rollout, hosts } => of_hosts(rollout, hosts, "back in this channel"),
        D::SetAside { rollout, hosts, aside } => of_hosts(
            rollout,
            hosts,
            match aside {
                Some(Aside::Skipped) => "left out by `host skip`",
                Some(Aside::Failed) => "left out by `resume --skip-failed`",
                None => "no longer left out",
            },
        ),
        D::Quarantine { rollout, host } => {
            tell(Kind::Host, "its target is quarantined").of(rollout).host(host)
        }
        D::Recall { host, failed } => {
            let reason =
                format!("{} is quarantined, as the host knows it to have failed", failed.closure);
            tell(Kind::Host, reason).host(host)
        }
        D::Census { open: true } => tell(
            Kind::Presence,
            "hosts tell of an earlier log, so orders wait until all have reported",
        ),
        D::Census { open: false } => {
            tell(Kind::Presence, "orders no longer wait for hosts to report")
        }
        D::Lift { rollout, hosts, .. } => of_hosts(rollout, hosts, "the quarantine is lifted"),
        D::Hold { host, hold: Some(_) } => tell(Kind::Host, "held").host(host),
        D::Hold { host, hold: None } => tell(Kind::Host, "no longer held").host(host),
        D::GiveUp { host, .. } => tell(Kind::Host, "no longer waited for").host(host),
        D::Access { host, change } => tell(Kind::Access, change).host(host),
        D::Run(change) => {
            let (told, hosts, budgets) = crate::runs::tell(change);
            tell(Kind::Run, told).hosts(hosts).using(budgets)
        }
        D::AcceptLoss => tell(Kind::Command, "the loss of the log is accepted"),
        D::EndBackoff => tell(Kind::Command, "every backoff ends"),
        D::Answer { by, action, reason, answer, .. } => {
            let reason = reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
            let refused = if answer.done { "" } else { "refused: " };
            let told = format!("{by} ran `{action}`{reason}: {refused}{}", answer.message);
            tell(Kind::Command, told).about(action)
        }
        D::Raise { alert, message } => {
            tell(Kind::Alert, format_args!("{}: {message}", alert.kind()))
                .alert(alert, Some(message))
        }
        D::Clear { alert } => {
            tell(Kind::Alert, format_args!("{}: cleared", alert.kind())).alert(alert, None)
        }
    }
}

fn dispatched(dispatch: &Dispatch) -> EventBuilder {
    let Dispatch { rollout, host, wave, from, order, closure, budgets } = dispatch;
    let verb =
        if matches!(order, OrderKind::Revert { .. }) { "sent back to" } else { "dispatched to" };
    let builder = tell(Kind::Host, format_args!("{verb} {closure}")).of(rollout).host(host);
    builder.wave(*wave).going(from, &HostState::Activating).using(budgets)
}

fn moved(change: &Move, now: Timestamp) -> EventBuilder {
    let Move { rollout, host, wave, from, step, failure, cause, budgets, failed_checks } = change;
    let failure = failure.as_ref().map(ToString::to_string).unwrap_or_default();
    let doing = match step {
        Step::Soaking { until } => format!("confirmed; soaking for {}", Span::between(now, *until)),
        Step::Downloading { .. } => "accepted; downloading".into(),
        step => match failed_checks {
            Some(1) => format!("{step}, with 1 failed check"),
            Some(count) => format!("{step}, with {count} failed checks"),
            None => step.to_string(),
        },
    };
    let reason = match cause {
        Cause::Reported(None) => doing,
        Cause::Reported(Some(remark)) => format!("{doing}: {remark}"),
        Cause::Failure => failure,
        Cause::Silence if failure.is_empty() => {
            "it went offline, and goes on when it is back".into()
        }
        Cause::Silence => format!("{failure}; it keeps its slot until it reports"),
        Cause::AlreadyThere => "it already runs its target, and has passed on it".into(),
        Cause::PutOff { decline, until } => {
            let why = put_off_reason(*step, decline.as_ref());
            format!("{why}; next try in {}", Span::between(now, *until))
        }
        Cause::Outage => "it could not confirm while the bus was down, and is tried again".into(),
        Cause::Retry => "an operator has it tried again".into(),
        Cause::Forgot => "its agent has no record of this, so it is tried again".into(),
        Cause::Drifted(Some(running)) => format!("it has drifted to {running}"),
        Cause::Drifted(None) => "it has drifted, and runs nothing".into(),
        Cause::Removed => "it is no longer in the fleet".into(),
        Cause::Replaced(by) => format!("{by} replaces its soak"),
        Cause::StillSick => {
            "its probes fail as they did before this release, which is not to blame".into()
        }
    };
    let builder = tell(Kind::Host, reason).of(rollout).host(host).wave(*wave);
    EventBuilder(Event {
        failed_checks: *failed_checks,
        ..builder.going(from, &step.state()).using(budgets).0
    })
}

/// An event that has yet to get its number and time.
struct EventBuilder(Event);

fn tell(kind: Kind, reason: impl Display) -> EventBuilder {
    EventBuilder(Event {
        seq: 0,
        ts: Timestamp::UNIX_EPOCH,
        kind,
        rollout: None,
        attempt: None,
        wave: None,
        host: None,
        hosts: Vec::new(),
        transition: None,
        from: None,
        to: None,
        alert: None,
        reason: Text::new(reason),
        budgets: BTreeMap::new(),
        failed_checks: None,
    })
}

impl EventBuilder {
    fn id(self, id: &RolloutId) -> Self {
        Self(Event { rollout: Some(id.clone()), ..self.0 })
    }

    fn of(self, attempt: &Attempt) -> Self {
        Self(Event { attempt: Some(attempt.number), ..self.id(&attempt.id).0 })
    }

    fn wave(self, wave: u32) -> Self {
        Self(Event { wave: Some(wave), ..self.0 })
    }

    fn host(self, host: &HostName) -> Self {
        Self(Event { host: Some(host.clone()), ..self.0 })
    }

    fn hosts(self, hosts: &[HostName]) -> Self {
        match hosts {
            [host] => self.host(host),
            _ => Self(Event { hosts: hosts.to_vec(), ..self.0 }),
        }
    }

    fn going<S: Into<AnyState> + Copy>(self, from: &S, to: &S) -> Self {
        let (from, to): (AnyState, AnyState) = ((*from).into(), (*to).into());
        let transition = Some(format!("{from} -> {to}"));
        if from == to {
            self
        } else {
            Self(Event { transition, from: Some(from), to: Some(to), ..self.0 })
        }
    }

    /// A budget over tags goes by its tags alone.
    fn using(self, budgets: &[BudgetUse]) -> Self {
        let budgets = budgets.iter().map(|BudgetUse { name, used, cap }| {
            let name = name.as_str().strip_prefix("tags=").unwrap_or(name.as_str());
            (name.to_owned(), format!("{used}/{cap} in flight"))
        });
        Self(Event { budgets: budgets.collect(), ..self.0 })
    }

    fn alert(self, alert: &Alert, message: Option<&Text>) -> Self {
        Self(Event {
            alert: Some(AlertChange { kind: alert.kind().into(), message: message.cloned() }),
            rollout: alert.rollout().cloned(),
            attempt: alert.attempt().map(|attempt| attempt.number),
            host: alert.host().cloned(),
            ..self.0
        })
    }

    fn about(self, action: &Action) -> Self {
        match action {
            Action::Pause(id)
            | Action::Resume { rollout: id, .. }
            | Action::Cancel(id)
            | Action::Rollback(id)
            | Action::AllowOldAgents(id)
            | Action::Approve(id) => self.id(id),
            Action::Hold(host) | Action::Unhold(host) | Action::Skip(host) => self.host(host),
            Action::Invite { host, .. }
            | Action::Admit { host, .. }
            | Action::Revoke(host)
            | Action::Clear(host) => self.host(host),
            Action::Nudge
            | Action::AcceptLoss(_)
            | Action::Run(_)
            | Action::CancelRun(_)
            | Action::CancelJob(_)
            | Action::RetryJob(_) => self,
        }
    }
}

/// Why a host at this step is left alone for a while.
pub(crate) fn put_off_reason(step: Step, decline: Option<&Decline>) -> String {
    match (step, decline) {
        (Step::Deferred, Some(Decline::Busy(warning))) => warning.to_string(),
        (_, Some(decline)) => decline.to_string(),
        (_, None) => "it did not accept in time".into(),
    }
}
