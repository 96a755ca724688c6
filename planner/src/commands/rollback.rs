//! `rollout rollback`.

use nixfleet_proto::{RolloutId, RolloutState, log::Reason};

use super::{Outcome, Request, find};
use crate::{State, gates::revert, stages::rollback, state::Rollout, tick::Tick};

pub fn roll_back(tick: &mut Tick, request: &Request, id: &RolloutId) -> Outcome {
    let rollout = find(tick, id)?;
    check(tick, rollout)?;
    let key = rollout.key;
    let (by, reason) = (request.by.clone(), request.command.reason.clone());
    rollback::start(tick, key, Reason::RollbackAsked { by, reason }, Some(request.command.clone()));
    Ok(match tick.members(&tick[key]).filter(|member| revert::is_owed(tick, *member)).count() {
        0 => format!("{id} is rolled back; it had changed no host"),
        1 => format!("{id} is being rolled back; 1 host goes back"),
        count => format!("{id} is being rolled back; {count} hosts go back"),
    })
}

/// Whether any host's revert failed and can be ordered again.
fn has_hosts_to_retry(state: &State, rollout: &Rollout) -> bool {
    state[rollout.channel].acting == Some(rollout.key)
        && state.members(rollout).any(|member| revert::may_retry(state, member))
}

fn check(state: &State, rollout: &Rollout) -> Result<(), String> {
    let (id, channel) = (&rollout.attempt.id, &state[rollout.channel]);
    match rollout.state {
        _ if rollout.is_reverting() && has_hosts_to_retry(state, rollout) => Ok(()),
        _ if rollout.is_reverting() => Err(format!("{id} is already rolled back, or on its way")),
        RolloutState::Active | RolloutState::Converging | RolloutState::Halted => Ok(()),
        RolloutState::Terminal | RolloutState::Cancelled if channel.acting == Some(rollout.key) => {
            Ok(())
        }
        RolloutState::Terminal if channel.last_terminal() == Some(rollout.key) => {
            let is_in_the_way = |later: &&Rollout| {
                later.state.is_live()
                    || state.members(later).any(|member| revert::is_missing(state, member))
            };
            state.acting(rollout.channel).filter(is_in_the_way).map_or(Ok(()), |later| {
                Err(format!("{} has come after {id}; roll that back first", later.attempt.id))
            })
        }
        state => Err(format!(
            "{id} has ended as {state} and is not what its channel runs, so it cannot be rolled back"
        )),
    }
}
