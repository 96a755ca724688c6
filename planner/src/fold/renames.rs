//! Folds a host's rename. The row belongs to the machine, so it keeps its slot, its order, its
//! holds and quarantines, and its membership of rollouts that use the old name.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::HostName;

use super::{Fold, FoldError};

impl Fold<'_> {
    /// The two rows trade names, so a release may also give the old name to another machine.
    pub(super) fn rename(&mut self, from: &HostName, to: &HostName) -> Result<(), FoldError> {
        let rows = [self.host(from)?, self.state.hosts.id_or_insert(to)];
        let state = &mut self.state;
        state.hosts.swap_names(rows);
        for (id, was) in rows.into_iter().zip([from, to]) {
            let host = &mut state.hosts[id];
            let first = host.former_name.take().unwrap_or_else(|| was.clone());
            host.former_name = Some(first).filter(|it| host.key.is_some() && *it != host.name);
            // Tasks stay under the name they were signed for, but a running one keeps the slot.
            host.stray_task |= host.mutating_task;
            host.mutating_task =
                state.runs.assigned(&host.name).iter().any(|assigned_task| assigned_task.mutating);
            host.lose_login();
        }
        let access = Arc::make_mut(&mut state.access);
        swap_entries(&mut access.anomalies, from, to);
        swap_entries(&mut access.suspended, from, to);

        for key in state.rollouts().map(|rollout| rollout.key).collect::<Vec<_>>() {
            if state[key].aliases.concern(state[key].plan(), [from, to]) {
                let plan = state[key].layout.plan.clone();
                state[key].aliases.swap(&plan, from, to);
            }
        }
        for offer in state.channels.iter_mut().flat_map(|channel| &mut channel.queue) {
            offer.aliases.swap(&offer.plan, from, to);
        }
        self.next_intent(rows[0]);
        Ok(())
    }
}

fn swap_entries<T>(map: &mut BTreeMap<HostName, T>, one: &HostName, other: &HostName) {
    let entries = [(other, map.remove(one)), (one, map.remove(other))];
    map.extend(entries.into_iter().filter_map(|(name, it)| Some((name.clone(), it?))));
}
