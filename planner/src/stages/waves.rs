//! Passes waves, and ends a rollout that has passed them all.

use nixfleet_proto::{
    RolloutState,
    log::{Decision, Reason, Step},
};

use crate::{
    gates::wave::{self, WaveStatus},
    state::{MemberStatus, RolloutKey},
    tick::Tick,
};

/// One wave at a time: the hosts of the next are reviewed before it is judged.
pub fn advance(tick: &mut Tick) {
    for key in tick.live_rollouts() {
        let rollout = &tick[key];
        if !rollout.is_advancing() || !tick[rollout.channel].listed {
            continue;
        }
        match wave::verdict(tick, rollout) {
            WaveStatus::Passes { hosts, healthy } => {
                let (rollout, wave) = (rollout.attempt.clone(), rollout.passed);
                tick.decide(Decision::Pass { rollout, wave, hosts, healthy });
            }
            WaveStatus::Done => succeed(tick, key),
            _ => {}
        }
    }
}

fn succeed(tick: &mut Tick, key: RolloutKey) {
    if tick[key].state == RolloutState::Active {
        tick.set_state(key, RolloutState::Converging, Reason::AllDispatched);
    }
    let count = |is_one: fn(&MemberStatus) -> bool| {
        tick[key].members.iter().filter(|status| !status.left && is_one(status)).count() as u32
    };
    let converged = count(|status| status.step == Step::Converged);
    let failed = count(|status| status.failure.is_some());
    let skipped = count(|_| true) - converged - failed;
    tick.set_state(key, RolloutState::Terminal, Reason::Succeeded { converged, skipped, failed });
}
