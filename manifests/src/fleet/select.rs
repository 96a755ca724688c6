//! Finds the hosts that a selector matches without trying every host, so that a fleet with a
//! budget for each rack still resolves in linear time.

use std::{borrow::Cow, collections::BTreeMap};

use nixfleet_proto::{
    ChannelName, HostName, Selector,
    fleet::{FleetFile, Host},
};

use crate::document::{Problems, did_you_mean};

/// Identifies hosts by their index in name order. Every list of indices is sorted.
pub(super) struct Index<'a> {
    hosts: Vec<(&'a HostName, &'a Host)>,
    everyone: Vec<usize>,
    by_tag: BTreeMap<&'a str, Vec<usize>>,
    by_channel: BTreeMap<&'a ChannelName, Vec<usize>>,
}

impl<'a> Index<'a> {
    pub fn new(file: &'a FleetFile) -> Self {
        let hosts: Vec<_> = file.hosts.iter().collect();
        let mut by_tag = BTreeMap::<_, Vec<_>>::new();
        let mut by_channel = BTreeMap::<_, Vec<_>>::new();
        for (place, (_, host)) in hosts.iter().enumerate() {
            by_channel.entry(&host.channel).or_default().push(place);
            for tag in host.distinct_tags() {
                by_tag.entry(tag).or_default().push(place);
            }
        }
        Self { everyone: (0..hosts.len()).collect(), hosts, by_tag, by_channel }
    }

    pub fn name(&self, place: usize) -> &'a HostName {
        self.hosts[place].0
    }

    pub fn has_tag(&self, tag: &str) -> bool {
        self.by_tag.contains_key(tag)
    }

    pub fn of_channel(&self, channel: &ChannelName) -> &[usize] {
        self.by_channel.get(channel).map_or(&[], Vec::as_slice)
    }

    /// The matching hosts of one channel, or of all.
    pub fn select(&self, selector: &Selector, within: Option<&ChannelName>) -> Vec<usize> {
        let scope = within.map_or(&self.everyone[..], |channel| self.of_channel(channel));
        let candidates = self.candidates(selector);
        let fewest = if candidates.len() < scope.len() { &candidates } else { scope };
        let matches = |place: &usize| {
            let (name, host) = self.hosts[*place];
            within.is_none_or(|channel| *channel == host.channel)
                && selector.matches(name, &host.channel, &host.tags)
        };
        fewest.iter().copied().filter(matches).collect()
    }

    /// For a selector that matches nothing: a tag of it that is close to a real one.
    pub fn hint(&self, selector: &Selector, problems: &Problems) -> String {
        let (Selector::Tags(tags) | Selector::TagsAny(tags)) = selector else {
            return String::new();
        };
        let tags = tags.iter().filter(|_| problems.takes_warnings());
        let mut unknown = tags.filter(|tag| !self.by_tag.contains_key(tag.as_str()));
        let hint = unknown.next().and_then(|tag| did_you_mean(tag, self.by_tag.keys().copied()));
        hint.map(|hint| format!("; {hint}")).unwrap_or_default()
    }

    /// A superset of the hosts that match.
    fn candidates(&self, selector: &Selector) -> Cow<'_, [usize]> {
        let tagged = |tag: &String| Cow::from(self.by_tag.get(&**tag).map_or(&[][..], |v| v));
        let found = match selector {
            Selector::All | Selector::Not(_) => None,
            Selector::Channel(channel) => Some(self.of_channel(channel).into()),
            Selector::Tags(tags) => tags.iter().map(tagged).min_by_key(|list| list.len()),
            Selector::And(parts) => {
                parts.iter().map(|part| self.candidates(part)).min_by_key(|list| list.len())
            }
            Selector::TagsAny(tags) => Some(union(tags.iter().map(tagged))),
            Selector::Or(parts) => Some(union(parts.iter().map(|part| self.candidates(part)))),
            Selector::Hosts(names) => {
                let place = |name| self.hosts.binary_search_by_key(&name, |host| host.0).ok();
                Some(names.iter().filter_map(place).collect())
            }
        };
        found.unwrap_or(Cow::Borrowed(&self.everyone))
    }
}

fn union<'a>(lists: impl Iterator<Item = Cow<'a, [usize]>>) -> Cow<'a, [usize]> {
    let mut all: Vec<_> = lists.flat_map(Cow::into_owned).collect();
    all.sort();
    all.dedup();
    all.into()
}
