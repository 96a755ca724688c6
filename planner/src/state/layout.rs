//! A frozen plan, indexed once so that a tick never looks a name up.

use std::sync::Arc;

use nixfleet_proto::{Text, plan::ChannelPlan};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Aliases, ClosureHash, HostId, Hosts};

/// Members are numbered as the plan lists its hosts.
#[derive(Debug, PartialEq)]
pub struct Layout {
    pub plan: Arc<ChannelPlan>,
    pub hosts: Vec<HostId>,
    /// A short hash of each member's target closure.
    pub targets: Vec<ClosureHash>,
    /// The members of each wave, by name.
    pub waves: Vec<Vec<usize>>,
    /// For each member, those that gate it.
    pub gates: Vec<Box<[usize]>>,
    /// For each member, those that it gates.
    pub gated: Vec<Box<[usize]>>,
    /// The members that gate at least one other.
    pub gating: Vec<usize>,
    pub optional: Vec<usize>,
    /// The name and the hosts of each of the plan's budgets.
    pub budgets: Vec<(Text, Vec<HostId>)>,
    /// Each host's member index, indexed by [`HostId`].
    members: Vec<Option<u32>>,
}

impl Layout {
    pub fn new(plan: Arc<ChannelPlan>, aliases: &Aliases, known: &mut Hosts) -> Self {
        let mut id = |name| known.id_or_insert(aliases.current(name));
        let hosts: Vec<_> = plan.hosts.iter().map(|host| id(&host.name)).collect();
        let mut members = vec![None; hosts.iter().max().map_or(0, |last| last.index() + 1)];
        let mut waves = vec![Vec::new(); plan.waves.len()];
        for (index, host) in hosts.iter().enumerate() {
            members[host.index()] = Some(index as u32);
            waves[plan.hosts[index].wave as usize].push(index);
        }

        let mut gates = vec![Vec::new(); hosts.len()];
        let mut gated = gates.clone();
        let find = |name| plan.hosts.binary_search_by(|host| host.name.cmp(name));
        for edge in &plan.edges {
            if let (Ok(first), Ok(second)) = (find(&edge.gates), find(&edge.gated)) {
                gates[second].push(first);
                gated[first].push(second);
            }
        }

        let budgets = plan.budgets.iter().map(|budget| {
            let hosts = budget.hosts.iter().map(&mut id).collect();
            (Text::new(&budget.selector), hosts)
        });
        Self {
            targets: plan.hosts.iter().map(|host| ClosureHash::of(Some(&host.closure))).collect(),
            budgets: budgets.collect(),
            optional: (0..hosts.len()).filter(|index| plan.hosts[*index].optional).collect(),
            gating: (0..gated.len()).filter(|index| !gated[*index].is_empty()).collect(),
            gates: gates.into_iter().map(Into::into).collect(),
            gated: gated.into_iter().map(Into::into).collect(),
            plan,
            hosts,
            waves,
            members,
        }
    }

    /// The layout of a rollout with no members: one that never opened, or is pruned.
    pub fn bare(plan: &ChannelPlan) -> Self {
        let bare = ChannelPlan {
            id: plan.id.clone(),
            waves: plan.waves.clone(),
            hosts: Vec::new(),
            edges: Vec::new(),
            budgets: Vec::new(),
            schedules: Vec::new(),
            violations: Vec::new(),
            ..*plan
        };
        Self::new(Arc::new(bare), &Aliases::default(), &mut Hosts::default())
    }

    pub fn status(&self, host: HostId) -> Option<usize> {
        self.members.get(host.index()).copied().flatten().map(|index| index as usize)
    }
}

/// Only the plan is stored. A snapshot indexes it again once it has the hosts.
impl Serialize for Layout {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.plan.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let plan = Arc::<ChannelPlan>::deserialize(deserializer)?;
        Ok(Self { plan: plan.clone(), ..Self::bare(&plan) })
    }
}
