//! Disruption budgets, counted across all rollouts, runs and jobs.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Selector, Text,
    log::{BudgetUse, Step, Wait},
    plan,
    report::Health,
};

use super::revert;
use crate::{
    State,
    state::{HostId, Rollout, RolloutKey},
};

/// How many budgets an event about a whole rollout shows.
const SHOWN: usize = 16;

/// The use of some rollouts' budgets. Those with equal selectors are one, with the hosts of all
/// and the smallest cap.
pub struct BudgetUsage {
    rollouts: BTreeSet<RolloutKey>,
    budgets: Vec<Budget>,
    /// The budgets of each host, as linked lists: by host, the first of its `links`.
    first: Vec<Option<u32>>,
    links: Vec<Link>,
}

pub struct Budget {
    pub name: Text,
    pub cap: u32,
    pub hosts: usize,
    counts_unhealthy: bool,
    in_flight: u32,
    /// The members that are not in flight but count as unhealthy.
    down: u32,
    failed_reverts: u32,
}

struct Link {
    budget: u32,
    next: Option<u32>,
}

/// How a host counts in its budgets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BudgetStatus {
    Free,
    InFlight,
    /// Failed or offline.
    Unhealthy,
    /// Down after a revert. It counts in all its budgets, and blocks their healthy members.
    RevertFailed,
    /// Down after a revert, and now in flight.
    Repairing,
}

impl BudgetStatus {
    pub fn of(state: &State, id: HostId) -> Self {
        let host = &state.hosts[id];
        // A host that is removed in flight goes on with its change all the same.
        let Some(channel) = host.channel else {
            return if host.in_flight { Self::InFlight } else { Self::Free };
        };
        // A soak for a superseded rollout takes no slot while the host's probes pass.
        let is_idle = || *host.health() == Health::Passing && state.has_abandoned_soak(id);
        let is_in_flight = (host.has_slot() && !is_idle()) || host.is_tasked();
        match (is_in_flight, host.blocks_its_budgets()) {
            (true, true) => return Self::Repairing,
            (true, false) => return Self::InFlight,
            (false, true) => return Self::RevertFailed,
            (false, false) if host.optional => return Self::Free,
            (false, false) => {}
        }
        // A failure in an earlier rollout is over once the host's probes pass.
        let failed = host.failed_in.is_some()
            && (host.failed_in == state[channel].acting || *host.health() != Health::Passing);
        match failed || host.is_offline() || matches!(host.health(), Health::Failed(_)) {
            true => Self::Unhealthy,
            false => Self::Free,
        }
    }

    /// How the same host counts once it is given an order or a task.
    pub fn in_flight(self) -> Self {
        if self.blocks() { Self::Repairing } else { Self::InFlight }
    }

    fn is_in_flight(self) -> bool {
        matches!(self, Self::InFlight | Self::Repairing)
    }

    fn blocks(self) -> bool {
        matches!(self, Self::RevertFailed | Self::Repairing)
    }
}

impl Budget {
    pub fn used(&self) -> u32 {
        self.in_flight + self.down
    }

    pub fn has_flights(&self) -> bool {
        self.in_flight > 0
    }

    pub fn counts(&self, standing: BudgetStatus) -> bool {
        standing != BudgetStatus::Free
            && (standing != BudgetStatus::Unhealthy || self.counts_unhealthy)
    }

    /// Adds a host to the counters if `change` is 1, and removes it if `change` is -1.
    fn count(&mut self, standing: BudgetStatus, change: i32) {
        let is_down = self.counts(standing) && !standing.is_in_flight();
        for (counter, applies) in [
            (&mut self.in_flight, standing.is_in_flight()),
            (&mut self.down, is_down),
            (&mut self.failed_reverts, standing.blocks()),
        ] {
            *counter = counter.saturating_add_signed(change * i32::from(applies));
        }
    }

    fn usage(&self) -> BudgetUse {
        BudgetUse { name: self.name.clone(), used: self.used(), cap: self.cap }
    }
}

impl BudgetUsage {
    /// Counts the budgets that are enforced now.
    pub fn binding(state: &State) -> Self {
        Self::new(state, binding(state))
    }

    pub fn is_binding(&self, state: &State) -> bool {
        self.rollouts == binding(state)
    }

    /// Also counts the budgets of idle rollouts, for display.
    pub fn known(state: &State) -> Self {
        let listed = state.channels.iter().filter(|channel| channel.listed);
        let at_rest = Self::new(state, listed.filter_map(|channel| channel.acting).collect());
        let mut usage = Self::binding(state);
        let idle = |idle: &Budget| usage.budgets.iter().all(|budget| budget.name != idle.name);
        let idle: Vec<_> = at_rest.budgets.into_iter().filter(idle).collect();
        usage.budgets.extend(idle);
        usage
    }

    /// Also counts the budgets of the release in force, as runs and jobs have no frozen plan.
    pub fn for_tasks(state: &State) -> Self {
        let mut in_force: Vec<(&plan::Budget, Text, Vec<HostId>)> = Vec::new();
        let channels = state.release.iter().flat_map(|release| release.channels.values());
        let mut seen = BTreeSet::new();
        for budget in channels.flat_map(|part| &part.plan.budgets) {
            if seen.insert((&budget.selector, budget.cap(), budget.count_unhealthy)) {
                let hosts = budget.hosts.iter().filter_map(|name| state.hosts.id(name));
                in_force.push((budget, Text::new(&budget.selector), hosts.collect()));
            }
        }
        Self::with(state, binding(state), &in_force)
    }

    fn new(state: &State, rollouts: BTreeSet<RolloutKey>) -> Self {
        Self::with(state, rollouts, &[])
    }

    fn with(
        state: &State,
        rollouts: BTreeSet<RolloutKey>,
        others: &[(&plan::Budget, Text, Vec<HostId>)],
    ) -> Self {
        let mut by_selector: BTreeMap<&Selector, Vec<_>> = BTreeMap::new();
        for (budget, name, hosts) in others {
            by_selector.entry(&budget.selector).or_default().push((*budget, name, hosts));
        }
        for rollout in rollouts.iter().map(|key| &state[*key]) {
            for (budget, (name, hosts)) in
                rollout.plan().budgets.iter().zip(&rollout.layout.budgets)
            {
                by_selector.entry(&budget.selector).or_default().push((budget, name, hosts));
            }
        }

        let mut first: Vec<Option<u32>> = vec![None; state.hosts.len()];
        let (mut budgets, mut links) = (Vec::new(), Vec::<Link>::new());
        for (index, parts) in (0..).zip(by_selector.values()) {
            let mut budget = Budget {
                name: parts[0].1.clone(),
                cap: parts.iter().map(|(budget, ..)| budget.cap()).min().unwrap_or(1),
                hosts: 0,
                counts_unhealthy: parts.iter().any(|(budget, ..)| budget.count_unhealthy),
                in_flight: 0,
                down: 0,
                failed_reverts: 0,
            };
            for &host in parts.iter().flat_map(|(.., hosts)| *hosts) {
                let next = first[host.index()];
                if next.is_some_and(|link| links[link as usize].budget == index) {
                    continue;
                }
                first[host.index()] = Some(links.len() as u32);
                links.push(Link { budget: index, next });
                budget.hosts += 1;
                let status = &state.hosts[host];
                let may_count = status.has_slot() || status.is_tasked() || status.revert_failed;
                if budget.counts_unhealthy || may_count {
                    budget.count(BudgetStatus::of(state, host), 1);
                }
            }
            budgets.push(budget);
        }
        Self { rollouts, budgets, first, links }
    }

    fn indices(&self, host: HostId) -> impl Iterator<Item = usize> {
        let first = self.first.get(host.index()).copied().flatten();
        std::iter::successors(first, |link| self.links[*link as usize].next)
            .map(|link| self.links[link as usize].budget as usize)
    }

    pub fn check(&self, state: &State, host: HostId) -> Result<(), Wait> {
        match self.full(state, host) {
            Some(index) => Err(Wait::Budget { name: self.budgets[index].name.clone() }),
            None => Ok(()),
        }
    }

    /// Finds a budget with no room for the host. A budget that already counts the host as unhealthy
    /// lets it take its fix, but never has more hosts in flight than its cap.
    fn full(&self, state: &State, host: HostId) -> Option<usize> {
        self.indices(host).find(|index| {
            let budget = &self.budgets[*index];
            if budget.used() < budget.cap && budget.failed_reverts == 0 {
                return false;
            }
            let standing = BudgetStatus::of(state, host);
            budget.in_flight - u32::from(standing.is_in_flight()) >= budget.cap
                || (budget.used() >= budget.cap && !budget.counts(standing))
                || (budget.failed_reverts > 0 && standing == BudgetStatus::Free)
        })
    }

    /// The budget that keeps the host waiting, and the hosts that fill it.
    pub fn occupied(&self, state: &State, host: HostId) -> Option<(&Budget, Vec<HostId>)> {
        let index = self.full(state, host)?;
        let budget = &self.budgets[index];
        let members = state.hosts.ids().filter(|other| self.indices(*other).any(|i| i == index));
        Some((
            budget,
            members.filter(|other| budget.counts(BudgetStatus::of(state, *other))).collect(),
        ))
    }

    pub fn shift(&mut self, host: HostId, from: BudgetStatus, to: BudgetStatus) {
        let mut next = self.first.get(host.index()).copied().flatten();
        while let Some(link) = next.map(|link| &self.links[link as usize]) {
            let budget = &mut self.budgets[link.budget as usize];
            budget.count(from, -1);
            budget.count(to, 1);
            next = link.next;
        }
    }

    pub fn budgets(&self) -> &[Budget] {
        &self.budgets
    }

    pub fn use_by_host(&self, host: HostId) -> Vec<BudgetUse> {
        self.indices(host).map(|index| self.budgets[index].usage()).collect()
    }

    pub fn use_by_rollout(&self, rollout: &Rollout) -> Vec<BudgetUse> {
        let names: BTreeSet<_> = rollout.layout.budgets.iter().map(|(name, _)| name).collect();
        let its_own = self.budgets.iter().filter(|budget| names.contains(&budget.name));
        its_own.take(SHOWN).map(Budget::usage).collect()
    }
}

/// An ended rollout's budgets bind only while it has a host in flight, or one to dispatch.
/// Otherwise a channel at rest would hold every other to its old caps.
fn binding(state: &State) -> BTreeSet<RolloutKey> {
    let has_work = |rollout: &Rollout| {
        state.members(rollout).any(|member| match member.status.step {
            _ if rollout.is_reverting() => {
                revert::is_owed(state, member) && member.host.is_online()
            }
            Step::Pending | Step::Deferred => {
                rollout.is_delivering() && member.host.is_online() && state.covers(member)
            }
            _ => false,
        })
    };
    let serving = state.serving().into_iter();
    let busy = serving.filter(|key| state[*key].state.is_live() || has_work(&state[*key]));
    let flying = state.hosts.iter().filter(|host| host.has_slot());
    let mut rollouts: BTreeSet<_> = busy.collect();
    for order in flying.filter_map(|host| host.order.as_ref()) {
        rollouts.insert(order.rollout);
    }
    rollouts
}
