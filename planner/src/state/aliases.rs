//! The hosts that were renamed after a plan was signed.

use std::collections::BTreeMap;

use nixfleet_proto::{HostName, plan::ChannelPlan};
use serde::{Deserialize, Serialize};

/// From a name in the plan to the name that the same machine has now.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Aliases(BTreeMap<HostName, HostName>);

impl Aliases {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn current<'a>(&'a self, planned: &'a HostName) -> &'a HostName {
        self.0.get(planned).unwrap_or(planned)
    }

    /// Whether swapping these names could affect the plan.
    pub fn concern(&self, plan: &ChannelPlan, names: [&HostName; 2]) -> bool {
        !self.is_empty() || names.into_iter().any(|name| mentions(plan, name))
    }

    /// Notes that two machines have traded names.
    pub fn swap(&mut self, plan: &ChannelPlan, one: &HostName, other: &HostName) {
        for name in [one, other].into_iter().filter(|name| mentions(plan, name)) {
            self.0.entry(name.clone()).or_insert_with(|| name.clone());
        }
        self.0.retain(|planned, current| {
            if current == one || current == other {
                *current = if current == one { other } else { one }.clone();
            }
            planned != current
        });
    }
}

fn mentions(plan: &ChannelPlan, name: &HostName) -> bool {
    plan.host(name).is_some() || plan.budgets.iter().any(|it| it.hosts.binary_search(name).is_ok())
}
