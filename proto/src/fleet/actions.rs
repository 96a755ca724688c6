//! Actions, as they are written.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SelectorTable, yes};
use crate::{
    Selector, Text,
    runs::{ArgName, Declared, Pattern, Recipe},
};

/// A command that operators may have hosts run, with `nixfleet run` or `nixfleet job`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ActionTable {
    /// A program and its arguments, in which `{NAME}` stands for one of `args`. No shell is involved.
    pub command: Vec<String>,
    /// The values that an operator gives, each with a regular expression that all of it must match.
    #[serde(default)]
    pub args: BTreeMap<ArgName, Pattern>,
    /// Where it may run. By default, on every host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<SelectorTable>,
    /// Whether it changes its host, and so takes a slot in the disruption budgets.
    #[serde(default = "yes")]
    pub mutating: bool,
    /// If false, a run on more than one host is refused.
    #[serde(default = "yes")]
    pub fan_out: bool,
    /// For people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

impl From<&ActionTable> for Declared {
    fn from(table: &ActionTable) -> Self {
        let ActionTable { command, args, mutating, fan_out, .. } = table.clone();
        Self {
            recipe: Recipe { command, args, mutating, fan_out },
            selector: table.selector.as_ref().map_or(Selector::All, Selector::from),
            description: table.description.as_ref().map(Text::new),
        }
    }
}
