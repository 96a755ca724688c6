//! Selectors, as they are written.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ChannelName, HostName, Selector};

/// Chooses hosts. Give exactly one key; combine several with `and` or `or`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct SelectorTable {
    /// Every host.
    pub all: bool,
    /// Hosts with all of these tags.
    pub tags: Vec<String>,
    /// Hosts with any of these tags.
    pub tags_any: Vec<String>,
    /// These hosts.
    pub hosts: Vec<HostName>,
    /// The hosts of this channel.
    pub channel: Option<ChannelName>,
    /// Hosts that this selector does not match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not: Option<Box<SelectorTable>>,
    /// Hosts that all of these selectors match.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub and: Vec<SelectorTable>,
    /// Hosts that any of these selectors matches.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub or: Vec<SelectorTable>,
}

impl SelectorTable {
    /// The keys that are set. An empty list, and `all = false`, count as unset.
    #[doc(hidden)]
    pub fn keys(&self) -> Vec<&'static str> {
        let keys = [
            ("all", self.all),
            ("tags", !self.tags.is_empty()),
            ("tagsAny", !self.tags_any.is_empty()),
            ("hosts", !self.hosts.is_empty()),
            ("channel", self.channel.is_some()),
            ("not", self.not.is_some()),
            ("and", !self.and.is_empty()),
            ("or", !self.or.is_empty()),
        ];
        keys.into_iter().filter_map(|(key, set)| set.then_some(key)).collect()
    }
}

/// Several keys mean any of them, as in the output of `mkFleet`. No key matches no host.
impl From<&SelectorTable> for Selector {
    fn from(table: &SelectorTable) -> Self {
        fn set<T: Ord>(items: impl Iterator<Item = T>) -> Option<BTreeSet<T>> {
            Some(items.collect::<BTreeSet<_>>()).filter(|set| !set.is_empty())
        }
        let parts = [
            table.all.then_some(Self::All),
            set(table.tags.iter().cloned()).map(Self::Tags),
            set(table.tags_any.iter().cloned()).map(Self::TagsAny),
            set(table.hosts.iter().cloned()).map(Self::Hosts),
            table.channel.clone().map(Self::Channel),
            table.not.as_deref().map(|inner| Self::Not(Box::new(inner.into()))),
            set(table.and.iter().map(Self::from)).map(Self::And),
            set(table.or.iter().map(Self::from)).map(Self::Or),
        ];
        match <[Self; 1]>::try_from(parts.into_iter().flatten().collect::<Vec<_>>()) {
            Ok([only]) => only,
            Err(parts) => Self::Or(parts.into_iter().collect()),
        }
    }
}

/// Equal selectors give equal tables, with every list sorted.
impl From<&Selector> for SelectorTable {
    fn from(selector: &Selector) -> Self {
        let mut table = Self::default();
        match selector {
            Selector::All => table.all = true,
            Selector::Tags(tags) => table.tags.extend(tags.iter().cloned()),
            Selector::TagsAny(tags) => table.tags_any.extend(tags.iter().cloned()),
            Selector::Hosts(hosts) => table.hosts.extend(hosts.iter().cloned()),
            Selector::Channel(channel) => table.channel = Some(channel.clone()),
            Selector::Not(inner) => table.not = Some(Box::new((&**inner).into())),
            Selector::And(parts) => table.and.extend(parts.iter().map(Self::from)),
            Selector::Or(parts) => table.or.extend(parts.iter().map(Self::from)),
        }
        table
    }
}
