//! The service stays up: nixfleet never takes down more members of a budget than it allows.
//!
//! This goes by the hosts' services themselves, whatever the planner takes their states to be.

use std::collections::BTreeMap;

use nixfleet_proto::report::{Fault, Stage};

use super::Checker;
use crate::{
    fleet::host_name,
    host::Host,
    world::{MINUTE, SECOND},
};

/// The times that nixfleet took a host's service down.
#[derive(Default)]
pub struct Uptime(BTreeMap<usize, Disruption>);

/// It lasts until the service has had the time to start.
struct Disruption {
    since: i64,
    /// The host was failing already, so nothing held it back.
    is_rescue: bool,
    is_task: bool,
    /// The boot in which it ends.
    boot: u64,
}

fn was_sound(host: &Host, now: i64) -> bool {
    let was_sick = host.service.last_sick.is_some_and(|at| now < at + 5 * MINUTE);
    !host.runs_flawed_closure() && host.service.sick_since.is_none() && !was_sick
}

impl Checker {
    /// A switch or a reboot that the agent asked for is about to stop the service of a host.
    pub fn host_is_disrupted(&mut self, hosts: &[Host], index: usize, reboots: bool, now: i64) {
        let (host, name) = (&hosts[index], host_name(index));
        // A host that cannot commit a closure goes back by itself, whoever else is down.
        let stage = host.agent.as_ref().and_then(|agent| Some(agent.condition().work?.stage));
        let cannot_commit = matches!(stage, Some(Stage::Reverting(Some(Fault::Commit(_)))));
        let is_rescue = !was_sound(host, now) || cannot_commit;
        let boot = host.boots + u64::from(reboots);

        let Some(known) = self.model.hosts.get(&name) else { return };
        let is_tasked = self.model.is_tasked(&name);
        self.uptime.0.insert(index, Disruption { since: now, is_rescue, is_task: is_tasked, boot });
        // A budget does not bind a task that was given out before it.
        if self.forgotten.contains(&name)
            || (is_tasked && known.ordered_at < self.model.released_at)
        {
            return;
        }
        let plan = match is_tasked {
            true => self
                .model
                .in_force()
                .channels
                .values()
                .map(|part| &part.plan)
                .find(|plan| plan.host(&name).is_some()),
            false => known.last_order.as_ref().map(|it| &self.model.rollout(it).plan),
        };
        let Some(plan) = plan else { return };
        if is_rescue || !host.serves(now) || !self.is_accountable(index) {
            return;
        }
        let is_down = |other: &usize| {
            let (host, disruption) = (&hosts[*other], self.uptime.0.get(other));
            disruption.is_some_and(|it| {
                let goes_on = match host.powered {
                    true => {
                        host.boots < it.boot || (host.boots == it.boot && host.is_starting(now))
                    }
                    false => host.boots < it.boot,
                };
                // An agent that knows no probes for what it runs cannot tell when that is up.
                let is_blind =
                    host.agent.as_ref().is_none_or(|it| it.condition().probes.is_empty());
                // A rescue cannot wait, so it counts only if it came first.
                goes_on
                    && !(it.is_task && is_blind && host.boots == it.boot)
                    && (!it.is_rescue || it.since + SECOND < known.slot_since)
            })
        };
        let others = (0..hosts.len()).filter(|other| *other != index);
        let down: Vec<_> = others.filter(|it| is_down(it) && self.is_accountable(*it)).collect();
        for budget in plan.budgets.iter().filter(|budget| budget.hosts.contains(&name)) {
            let down: Vec<_> =
                down.iter().filter(|it| budget.hosts.contains(&host_name(**it))).collect();
            assert!(
                down.len() < budget.cap() as usize,
                "the service of {name} is taken down while that of hosts {down:?} is, in a budget of {}",
                budget.cap()
            );
        }
    }

    /// Whether the promise covers the host.
    fn is_accountable(&self, index: usize) -> bool {
        let name = host_name(index);
        let is_excused = |host: &super::model::Host| host.is_given_up || host.was_optional;
        !self.unreliable.contains(&name) && !self.model.hosts.get(&name).is_some_and(is_excused)
    }
}
