//! Distinguishes a stuck rollout from one that is slow by design.

use nixfleet_proto::{
    RolloutState,
    log::{Step, Wait},
    time::{Timestamp, after},
};

use super::flights;
use crate::{
    State,
    gates::approval,
    state::{MemberRef, Rollout},
};

pub fn is_stalled(state: &State, rollout: &Rollout, now: Timestamp) -> bool {
    stalls_at(state, rollout).is_some_and(|instant| instant <= now)
}

/// When the rollout counts as stalled if nothing happens. Soaks, windows and approvals do not
/// count towards that, and a Halted one has an alert of its own.
pub fn stalls_at(state: &State, rollout: &Rollout) -> Option<Timestamp> {
    let is_running = matches!(rollout.state, RolloutState::Active | RolloutState::Converging);
    if !is_running || approval::is_awaited(rollout) {
        return None;
    }
    let mut quiet_from = rollout.progress_at;
    for member in state.members(rollout).filter(MemberRef::is_required) {
        let is_awaited =
            member.status.step == Step::Deferred || member.planned.wave == rollout.passed;
        match (member.status.step, &member.status.wait) {
            (Step::Soaking { until }, _) => {
                quiet_from = quiet_from.max(flights::latest_soak_end(rollout.policy(), until));
            }
            (_, Some(Wait::Window { opens: Some(_) })) if is_awaited => return None,
            _ => {}
        }
    }
    Some(after(quiet_from, i64::from(rollout.policy().stall_minutes) * 60))
}
