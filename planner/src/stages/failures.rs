//! Records failures, and stops a rollout that has too many.

use nixfleet_proto::{
    RolloutState,
    log::{Cause, Decision, Failure, Reason, Step},
    plan::OnHealthFailure,
};

use super::rollback;
use crate::{State, fold::MemberKey, gates::quarantine, state::Rollout, tick::Tick};

/// Moves a host, and brings its quarantine in line with that.
pub fn record(tick: &mut Tick, at: MemberKey, step: Step, failure: Option<Failure>, cause: Cause) {
    let member = tick.at(at);
    // Do not quarantine a closure that this rollout did not change.
    let is_untouched = member.status.step == Step::Converged && !member.is_changed();
    let is_blamed = failure.as_ref().is_some_and(quarantine::follows) && !is_untouched;
    let was_presumed =
        matches!(member.status.failure, Some(Failure::Silent | Failure::WentOffline));
    let is_cleared =
        step == Step::Converged || (was_presumed && !is_blamed && cause != Cause::Removed);
    let (rollout, host) = (|| member.rollout.attempt.clone(), || member.host.name.clone());
    let change = match quarantine::holds(member) {
        false if is_blamed => Some(Decision::Quarantine { rollout: rollout(), host: host() }),
        true if is_cleared => {
            Some(Decision::Lift { rollout: rollout(), hosts: vec![host()], rolled_back: false })
        }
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
        if rollout.rollback.is_some() || rollout.members.iter().all(|it| it.failure.is_none()) {
            continue;
        }
        let (policy, is_halted) = (rollout.policy(), rollout.state == RolloutState::Halted);
        let excess = |tolerated, counts| excess(tick, rollout, tolerated, counts);
        match (excess(policy.max_failures, Failure::blames_release), policy.on_health_failure) {
            (Some(reason), OnHealthFailure::RollbackAndHalt) => {
                rollback::start(tick, key, reason, None)
            }
            (Some(_), _) if rollout.is_paused() || (is_halted && rollout.discredited) => {}
            (Some(reason), _) => tick.set_state(key, RolloutState::Halted, reason),
            (None, _) if is_halted => {}
            // These stop the rollout, but are no reason to send other hosts back.
            (None, _) => {
                let held_back = excess(0, |failure| matches!(failure, Failure::RolledBack(_)));
                if let Some(reason) = held_back.or_else(|| excess(policy.max_failures, |_| true)) {
                    tick.set_state(key, RolloutState::Halted, reason);
                }
            }
        }
    }
}

/// The first wave with more failures of some kind than are `tolerated`.
fn excess(
    state: &State,
    rollout: &Rollout,
    tolerated: u32,
    counts: fn(&Failure) -> bool,
) -> Option<Reason> {
    (0..rollout.plan().waves.len() as u32).find_map(|wave| {
        let failed =
            state.wave(rollout, wave).filter(|member| member.counted_failure().is_some_and(counts));
        let failed: Vec<_> = failed.collect();
        let first = failed.first().filter(|_| failed.len() > tolerated as usize)?;
        let hosts = failed.iter().map(|member| &member.host.name).collect();
        Some(Reason::Failures { wave, hosts, first: first.status.failure.clone()?, tolerated })
    })
}
