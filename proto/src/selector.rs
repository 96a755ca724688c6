//! Selectors, which choose hosts for waves and budgets.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

use crate::{ChannelName, HostName, Text};

/// Chooses hosts. Its lists are sets, so two that differ only in order are equal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Selector {
    All,
    /// Hosts with all of these tags.
    Tags(BTreeSet<String>),
    /// Hosts with any of these tags.
    TagsAny(BTreeSet<String>),
    Hosts(BTreeSet<HostName>),
    Channel(ChannelName),
    Not(Box<Selector>),
    And(BTreeSet<Selector>),
    Or(BTreeSet<Selector>),
}

impl Selector {
    pub fn matches(&self, name: &HostName, channel: &ChannelName, tags: &[String]) -> bool {
        match self {
            Self::All => true,
            Self::Tags(wanted) => wanted.iter().all(|tag| tags.contains(tag)),
            Self::TagsAny(wanted) => tags.iter().any(|tag| wanted.contains(tag)),
            Self::Hosts(names) => names.contains(name),
            Self::Channel(wanted) => wanted == channel,
            Self::Not(inner) => !inner.matches(name, channel, tags),
            Self::And(parts) => parts.iter().all(|part| part.matches(name, channel, tags)),
            Self::Or(parts) => parts.iter().any(|part| part.matches(name, channel, tags)),
        }
    }
}

/// A label for people, such as `tags=db` or `not(tags=canary)`. Long lists are cut short.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Tags(tags) => write!(f, "tags={}", list(tags, ",")),
            Self::TagsAny(tags) => write!(f, "tagsAny={}", list(tags, ",")),
            Self::Hosts(names) => write!(f, "hosts={}", list(names, ",")),
            Self::Channel(channel) => write!(f, "channel={channel}"),
            Self::Not(inner) => write!(f, "not({inner})"),
            Self::And(parts) => write!(f, "and({})", list(parts, " ")),
            Self::Or(parts) => write!(f, "or({})", list(parts, " ")),
        }
    }
}

fn list<T: fmt::Display>(items: &BTreeSet<T>, separator: &str) -> Text {
    const SHOWN: usize = 6;
    let mut words: Vec<_> = items.iter().take(SHOWN).map(T::to_string).collect();
    if items.len() > SHOWN {
        words.push(format!("+{}", items.len() - SHOWN));
    }
    Text::new(words.join(separator))
}
