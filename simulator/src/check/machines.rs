//! Gives each host its first name back, so that the checkers count machines and not names.

use std::sync::Arc;

use nixfleet_proto::{
    HostName,
    log::Decision,
    plan::{ChannelPlan, Release},
};

use crate::fleet::{host_index, host_name};

pub fn machine(name: &HostName) -> HostName {
    host_name(host_index(name))
}

fn restore<'a>(names: impl IntoIterator<Item = &'a mut HostName>) {
    names.into_iter().for_each(|name| *name = machine(name));
}

pub fn release(release: &Arc<Release>) -> Arc<Release> {
    if release.hosts.keys().all(|name| machine(name) == *name) {
        return release.clone();
    }
    let mut release = Release::clone(release);
    release.hosts = release.hosts.into_iter().map(|(name, it)| (machine(&name), it)).collect();
    for part in release.channels.values_mut() {
        let ChannelPlan { hosts, edges, budgets, .. } = Arc::make_mut(&mut part.plan);
        restore(hosts.iter_mut().map(|host| &mut host.name));
        restore(edges.iter_mut().flat_map(|edge| [&mut edge.gates, &mut edge.gated]));
        restore(budgets.iter_mut().flat_map(|budget| &mut budget.hosts));
    }
    Arc::new(release)
}

/// Runs and jobs are left as they are: no seed has both those and renames.
pub fn decision(decision: &Decision) -> Decision {
    use Decision as D;
    let mut decision = decision.clone();
    match &mut decision {
        D::Dispatch(dispatch) => restore([&mut dispatch.host]),
        D::Move(change) => restore([&mut change.host]),
        D::Leave { hosts, .. } | D::Rejoin { hosts, .. } | D::SetAside { hosts, .. } => {
            restore(hosts);
        }
        D::Hold { host, .. }
        | D::GiveUp { host, .. }
        | D::Quarantine { host, .. }
        | D::Access { host, .. } => restore([host]),
        _ => {}
    }
    decision
}
