//! What an agent can do, so that a fleet of mixed versions is safe.

use std::{collections::BTreeSet, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Text;

/// Something that not every release of the agent can do.
///
/// It is a name and not an enum, so that a reconciler can match the needs of a newer signer with
/// the abilities of a newer agent, though it knows neither.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline, description = "")]
pub struct Capability(Text);

impl Capability {
    /// It obeys `optional` in its leaf.
    pub fn optional() -> Self {
        Self("optional".into())
    }

    /// It obeys `reboot` and `whenRebootNeeded` in its leaf, and `nixfleet host reboot`.
    pub fn reboot() -> Self {
        Self("reboot".into())
    }

    /// It follows a release that gives its key another host name.
    pub fn rename() -> Self {
        Self("rename".into())
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What an agent says of itself. The agent of 0.1.0 says nothing, and has no capability.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AgentInfo {
    pub version: Text,
    pub capabilities: BTreeSet<Capability>,
}

impl AgentInfo {
    /// The agent of this release.
    pub fn current() -> Self {
        let capabilities =
            [Capability::optional(), Capability::reboot(), Capability::rename()].into();
        Self { version: env!("CARGO_PKG_VERSION").into(), capabilities }
    }

    /// The only release whose reports do not name their agent.
    pub fn first_release() -> Self {
        Self { version: "0.1.0".into(), capabilities: BTreeSet::new() }
    }
}
