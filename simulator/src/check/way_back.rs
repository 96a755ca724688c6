//! Checks that hosts are sent back to the right closure, and that reverts are logged correctly.

use nixfleet_proto::{
    Closure, HostName, RolloutState,
    log::{Dispatch, Failure, Move, Step},
};

use super::{Checker, model::Model};
use crate::{fleet::host_index, host::Host};

/// Whether the closure has failed on the host, was rolled back, or is in a discredited rollout.
fn is_spoilt(model: &Model, name: &HostName, closure: &Closure) -> bool {
    let known = &model.hosts[name];
    let has_it = |it: &&super::model::Rollout| {
        it.plan.hosts.iter().any(|host| host.name == *name && host.closure == *closure)
    };
    let mut rollouts = model.rollouts.iter().filter(has_it);
    known.failed_on.iter().any(|(failed, _)| failed == closure)
        || known.rolled_back.contains(closure)
        || rollouts.any(|it| it.is_discredited && it.state != RolloutState::Terminal)
}

impl Checker {
    pub(super) fn check_destination(&self, hosts: &[Host], dispatch: &Dispatch) {
        let (model, Dispatch { host: name, closure, rollout, .. }) = (&self.model, dispatch);
        let (known, rollout) = (&model.hosts[name], model.rollout(rollout));
        if !rollout.rolled_back || self.is_off_record(name) {
            return;
        }
        // The agent keeps more than these, but not every closure for ever.
        let recent = hosts[host_index(name)].commits.iter().rev().take(2);
        let last_good = model.last_good(rollout).into_iter().flat_map(|it| &it.plan.hosts);
        let last_good = last_good.filter(|it| it.name == *name).map(|it| &it.closure);
        let kept: Vec<_> = recent.chain(last_good).collect();
        let converged = || known.converged_on.iter().rev();
        let Some(best) = converged().find(|it| !is_spoilt(model, name, it)) else { return };
        let is_newer = converged().take_while(|it| *it != best).any(|it| it == closure);
        // A closure that was found bad may since have succeeded in another rollout.
        let has_succeeded = model.rollouts.iter().any(|it| {
            let mut hosts = it.plan.hosts.iter();
            it.state == RolloutState::Terminal
                && hosts.any(|host| host.name == *name && host.closure == *closure)
        });
        let was_vindicated = has_succeeded || known.converged_cleanly_on.contains(closure);
        // A soak may end after a newer rollout has taken the host over.
        let was_committed_last = hosts[host_index(name)].commits.last() == Some(closure)
            && !is_spoilt(model, name, closure);
        assert!(
            closure == best
                || was_committed_last
                || known.quarantined.contains(best)
                || !kept.contains(&best)
                || (is_newer && was_vindicated),
            "{name} is sent back to {closure}, though it last did well on {best}"
        );
    }

    pub(super) fn check_move(&self, hosts: &[Host], change: &Move) {
        let (name, host) = (&change.host, &hosts[host_index(&change.host)]);
        let (known, target) =
            (&self.model.hosts[name], &self.model.planned(&change.rollout, name).closure);
        if self.is_off_record(name) {
            return;
        }
        if change.step == Step::Reverted && known.sent_back_to.as_ref() != Some(target) {
            let mut since = host.entries.iter().filter(|(at, _)| *at > known.slot_since);
            let has_stayed = since.next().is_some_and(|(_, it)| it == target)
                && since.all(|(_, it)| it == target);
            let ran_it_before = host
                .entries
                .iter()
                .rfind(|(at, _)| *at <= known.slot_since)
                .is_some_and(|(_, it)| it == target);
            assert!(
                !has_stayed || ran_it_before,
                "{name} is shown as Reverted, and has never left {target}"
            );
        }
        if let Some(Failure::RevertFailed { detail, .. }) = &change.failure {
            let good = self.model.last_good(self.model.rollout(&change.rollout));
            let mut planned = good.into_iter().flat_map(|it| &it.plan.hosts);
            let good = planned.find(|it| it.name == *name).map(|it| &it.closure);
            let was_kept = good.is_some_and(|good| host.commits.contains(good));
            let is_lost = detail.as_str().contains("is not a closure that this host kept");
            let is_misjudged = detail.as_str().contains("is not about what this host runs");
            assert!(!is_misjudged, "{name} refuses a rollback that the planner has ordered");
            let is_last_good = known.sent_back_to.as_ref() == good;
            assert!(!(is_lost && was_kept && is_last_good), "{name} has let go of {good:?}");
        }
    }
}
