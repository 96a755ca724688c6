//! Records failures, and stops a rollout that has too many.

use nixfleet_proto::{
    RolloutState,
    log::{Cause, Decision, Failure, Reason, Step},
    plan::OnHealthFailure,
};

use super::rollback;
use crate::{State, fold::Place, gates::quarantine, state::Rollout, tick::Tick};

/// Moves a host, and brings its quarantine in line with that.
pub fn record(tick: &mut Tick, at: Place, step: Step, failure: Option<Failure>, cause: Cause) {
    let seat = tick.at(at);
    let is_blamed = failure.as_ref().is_some_and(quarantine::follows);
    let was_presumed = matches!(seat.member.failure, Some(Failure::Silent | Failure::WentOffline));
    let is_cleared =
        step == Step::Converged || (was_presumed && !is_blamed && cause != Cause::Removed);
    let (rollout, host) = (|| seat.rollout.attempt.clone(), || seat.host.name.clone());
    let change = match quarantine::holds(seat) {
        false if is_blamed => Some(Decision::Quarantine { rollout: rollout(), host: host() }),
        true if is_cleared => Some(Decision::Lift { rollout: rollout(), hosts: vec![host()] }),
        _ => None,
    };
    tick.move_host(at, step, failure, cause);
    if let Some(change) = change {
        tick.decide(change);
    }
}

pub fn judge_waves(tick: &mut Tick) {
    for key in tick.live_rollouts() {
        let rollout = &tick[key];
        let Some(reason) = excess(tick, rollout).filter(|_| rollout.rollback.is_none()) else {
            continue;
        };
        match rollout.policy().on_health_failure {
            OnHealthFailure::RollbackAndHalt => rollback::start(tick, key, reason, None),
            OnHealthFailure::Halt if rollout.state == RolloutState::Halted => {}
            OnHealthFailure::Halt => tick.set_state(key, RolloutState::Halted, reason),
        }
    }
}

/// The first wave with more failures than it tolerates.
fn excess(state: &State, rollout: &Rollout) -> Option<Reason> {
    let tolerated = rollout.policy().max_failures;
    let mut counts = vec![0; rollout.plan().waves.len()];
    for (member, planned) in rollout.members.iter().zip(&rollout.plan().hosts) {
        if member.counts_as_failed() {
            counts[planned.wave as usize] += 1;
        }
    }
    let wave = counts.iter().position(|count| *count > tolerated)? as u32;
    let failed = || state.wave(rollout, wave).filter(|seat| seat.member.counts_as_failed());
    let hosts = failed().map(|seat| &seat.host.name).collect();
    Some(Reason::Failures {
        wave,
        hosts,
        first: failed().next()?.member.failure.clone()?,
        tolerated,
    })
}
