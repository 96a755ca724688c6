//! Operators and their roles.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SshKey;

/// Someone who may query the fleet or command it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Operator {
    pub pubkey: SshKey,
    pub roles: BTreeSet<Role>,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// May query. Every other role includes this one.
    Viewer,
    /// May publish signed releases.
    Publisher,
    /// May steer rollouts, hold, skip and clear hosts, and start runs and jobs.
    Operator,
    /// May do everything, which adds enrolling and revoking hosts.
    Admin,
}

impl Operator {
    pub fn new(pubkey: SshKey, roles: impl IntoIterator<Item = Role>) -> Self {
        Self { pubkey, roles: roles.into_iter().collect() }
    }

    /// Whether it has that role, or one that includes it.
    pub fn has(&self, role: Role) -> bool {
        self.roles.iter().any(|held| role == Role::Viewer || [role, Role::Admin].contains(held))
    }
}
