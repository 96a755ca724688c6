//! Obeys operators' commands, or refuses them with the reason.

mod access;
mod approve;
mod host;
mod resume;
mod rollback;
mod stop;

use nixfleet_proto::{
    OperatorName, RolloutId, Signed, Text,
    command::{Action, Answer, Command},
    log::{Alert, Decision, Fact},
};

use crate::{
    State, runs,
    stages::{failures, review},
    state::Rollout,
    tick::Tick,
};

/// What was done, or why not. A refusal comes before any decision.
type Outcome = Result<String, String>;

struct Request<'a> {
    by: OperatorName,
    command: &'a Signed<Command>,
}

pub fn obey(tick: &mut Tick, facts: &[Fact]) {
    let commands = facts.iter().filter_map(|fact| match fact {
        Fact::Command(command) => Some(command),
        _ => None,
    });
    let (stops, others): (Vec<_>, Vec<_>) =
        commands.partition(|command| stopped(&command.action).is_some());
    for command in stops.iter().chain(&others) {
        let Some(by) = signer(tick, command) else { continue };
        let request = Request { by, command };
        let beaten = match &command.action {
            Action::Approve(id) | Action::Resume { rollout: id, .. } => {
                stops.iter().find(|stop| stopped(&stop.action) == Some(id))
            }
            _ => None,
        };
        let outcome = match beaten {
            Some(stop) => Err(format!("`{}` came at the same time, and a stop wins", stop.action)),
            None => carry_out(tick, &request),
        };
        tick.decide(Decision::Answer {
            nonce: command.nonce,
            by: request.by,
            action: command.action.clone(),
            reason: command.reason.clone(),
            answer: Answer {
                done: outcome.is_ok(),
                message: Text::new(outcome.unwrap_or_else(|refusal| refusal)),
            },
        });
    }
}

fn carry_out(tick: &mut Tick, request: &Request) -> Outcome {
    let Request { by, command } = request;
    let is_about_runs = matches!(
        command.action,
        Action::Run(_) | Action::CancelRun(_) | Action::CancelJob(_) | Action::RetryJob(_)
    );
    if stopped(&command.action).is_none() && !is_about_runs {
        // First apply this tick's reports, so that no command acts on an outdated view.
        review::review_hosts(tick);
        failures::judge_waves(tick);
    }
    match &request.command.action {
        Action::Pause(id) => stop::pause(tick, request, id),
        Action::Cancel(id) => stop::cancel(tick, request, id),
        Action::Rollback(id) => rollback::roll_back(tick, request, id),
        Action::Resume { rollout, skip_failed } => {
            resume::resume(tick, request, rollout, *skip_failed)
        }
        Action::Approve(id) => approve::approve(tick, id),
        Action::AllowOldAgents(id) => approve::allow_old_agents(tick, id),
        Action::Hold(name) => host::hold(tick, request, name),
        Action::Unhold(name) => host::unhold(tick, name),
        Action::Skip(name) => host::skip(tick, name),
        Action::Invite { host, token, expires_at } => {
            access::invite(tick, host, *token, *expires_at)
        }
        Action::Admit { host, key } => access::admit(tick, host, *key),
        Action::Revoke(name) => access::revoke(tick, name),
        Action::Clear(name) => access::clear(tick, name),
        Action::Run(asked) => runs::commands::open(tick, by, command, asked),
        Action::CancelRun(id) | Action::CancelJob(id) => runs::commands::cancel(tick, by, *id),
        Action::RetryJob(id) => runs::commands::retry(tick, command, *id),
        Action::AcceptLoss(found_at)
            if tick.alerts.get(&Alert::LogLost) != Some(found_at) || tick.loss.is_none() =>
        {
            Err("that loss of the log does not wait to be accepted; see `nixfleet alerts`".into())
        }
        Action::AcceptLoss(_) => {
            tick.decide(Decision::AcceptLoss);
            Ok("the loss is accepted; orders go on once the hosts have reported".into())
        }
        Action::Nudge => {
            tick.decide(Decision::EndBackoff);
            Ok("the source is read again, and hosts that were put off are tried now".into())
        }
    }
}

fn stopped(action: &Action) -> Option<&RolloutId> {
    match action {
        Action::Pause(id) | Action::Cancel(id) | Action::Rollback(id) => Some(id),
        _ => None,
    }
}

fn signer(state: &State, command: &Command) -> Option<OperatorName> {
    let mut operators = state.release.as_ref()?.operators.iter();
    operators.find(|(_, operator)| operator.pubkey == command.key).map(|(name, _)| name.clone())
}

fn find<'a>(state: &'a State, id: &RolloutId) -> Result<&'a Rollout, String> {
    let acting = state.channel_id(&id.channel).and_then(|channel| state.acting(channel));
    let acting = acting.filter(|acting| acting.attempt.id == *id);
    acting.or_else(|| state.rollout(id)).ok_or_else(|| {
        let mut queued = state.channels.iter().flat_map(|channel| &channel.queue);
        match queued.any(|offer| offer.plan.id == *id) {
            true => format!("{id} is queued and has not opened; push a newer ref to replace it"),
            false => format!("there is no rollout {id}; see `nixfleet rollout list`"),
        }
    })
}
