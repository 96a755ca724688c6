//! Finds the hosts that a target means now.

use nixfleet_proto::{
    HostName, Text,
    plan::{Release, RosterHost},
    runs::{ActionName, Declared, Profile, Target, Term},
};

use crate::State;

/// Both lists are sorted by name.
pub struct Matches {
    pub hosts: Vec<HostName>,
    /// Those that the action is not signed for.
    pub excluded: Vec<HostName>,
}

pub fn in_force(state: &State) -> Result<&Release, String> {
    state.release.as_deref().ok_or_else(|| "there is no release yet".to_owned())
}

pub fn action<'a>(release: &'a Release, name: &ActionName) -> Result<&'a Declared, String> {
    let actions = &release.catalog.actions;
    actions
        .get(name)
        .ok_or_else(|| unknown("action", name.as_str(), actions.keys().map(|it| it.as_str())))
}

pub fn resolve(
    state: &State,
    target: &Target,
    to_do: Option<&Declared>,
) -> Result<Matches, String> {
    let release = in_force(state)?;
    target.terms().iter().try_for_each(|term| check(release, term))?;
    let mut matches = Matches { hosts: Vec::new(), excluded: Vec::new() };
    for (name, listed) in &release.hosts {
        let profile = state.hosts.get(name).and_then(|host| Some(&host.worker()?.profile));
        let host = Candidate { release, name, listed, profile };
        if target.terms().iter().all(|term| host.meets(term, true)) {
            match to_do.is_none_or(|action| host.may(action)) {
                true => matches.hosts.push(name.clone()),
                false => matches.excluded.push(name.clone()),
            }
        }
    }
    Ok(matches)
}

/// The default target: the only host that is online.
pub fn the_only_host(state: &State) -> Result<Target, String> {
    let is_there = |host: &&crate::state::Host| {
        host.is_online() && host.worker().is_none_or(|worker| !worker.draining)
    };
    let mut online = state.hosts.listed().filter(is_there);
    match (online.next(), online.count()) {
        (Some(host), 0) => Ok(Target::host(&host.name)),
        (None, _) => Err("no host is online".into()),
        (_, others) => Err(format!(
            "{} hosts are online; choose with --target, such as `host:NAME`, `tags=web` or `all`",
            others + 1
        )),
    }
}

/// Refuses names that the release lacks, as they are probably typos. In `no-tag`, a typo would even
/// select the hosts that were meant to be left out.
fn check(release: &Release, term: &Term) -> Result<(), String> {
    let groups = &release.catalog.groups;
    match term {
        Term::Hosts(names) => match names.iter().find(|name| !release.hosts.contains_key(*name)) {
            Some(name) => {
                Err(unknown("host", name.as_str(), release.hosts.keys().map(|it| it.as_str())))
            }
            None => Ok(()),
        },
        Term::Group(name) if !groups.contains_key(name) => {
            Err(unknown("group", name.as_str(), groups.keys().map(|it| it.as_str())))
        }
        Term::Action(name) => action(release, name).map(drop),
        Term::Channel(names) => {
            let known = release.channels.keys().map(|it| it.as_str());
            let missing = names.iter().find(|name| !release.channels.contains_key(*name));
            missing.map_or(Ok(()), |name| Err(unknown("channel", name.as_str(), known)))
        }
        Term::Tags(tags) | Term::AnyTag(tags) | Term::NoTag(tags) => {
            let known = || release.hosts.values().flat_map(|host| &host.tags).map(String::as_str);
            let missing = tags.iter().find(|tag| known().all(|other| other != *tag));
            missing.map_or(Ok(()), |tag| Err(unknown("tag", tag, known())))
        }
        _ => Ok(()),
    }
}

fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    const COMPARED_BYTES: usize = 80;
    let known = known.take(20_000).filter(|other| other.len().max(name.len()) <= COMPARED_BYTES);
    let scored = known.map(|other| (strsim::osa_distance(name, other), other));
    let hint = match scored.min().filter(|(distance, _)| *distance <= name.len().div_ceil(3)) {
        Some((_, nearest)) => format!("did you mean `{}`?", Text::new(nearest)),
        None if kind == "action" => "see `nixfleet run actions`".to_owned(),
        None => "see the fleet file".to_owned(),
    };
    format!("the release in force has no {kind} `{name:.80}`; {hint}")
}

struct Candidate<'a> {
    release: &'a Release,
    name: &'a HostName,
    listed: &'a RosterHost,
    /// What the host reports of itself. Only the label, `os` and `arch` terms read it.
    profile: Option<&'a Profile>,
}

impl Candidate<'_> {
    fn may(&self, action: &Declared) -> bool {
        action.selector.matches(self.name, &self.listed.channel, &self.listed.tags)
    }

    fn meets(&self, term: &Term, may_be_group: bool) -> bool {
        let (catalog, has) = (&self.release.catalog, |tag| self.listed.tags.contains(tag));
        match term {
            Term::All => true,
            Term::Hosts(names) => names.contains(self.name),
            Term::Group(name) => catalog.groups.get(name).is_some_and(|group| {
                let matches =
                    |target: &Target| target.terms().iter().all(|it| self.meets(it, false));
                may_be_group
                    && (group.pinned.contains(self.name)
                        || group.target.as_ref().is_some_and(matches))
            }),
            Term::Tags(tags) => tags.iter().all(has),
            Term::AnyTag(tags) => tags.iter().any(has),
            Term::NoTag(tags) => !tags.iter().any(has),
            Term::Label(key, values) => (self.profile.and_then(|own| own.labels.get(key)))
                .is_some_and(|value| values.is_empty() || values.contains(value)),
            Term::Os(names) => self.profile.is_some_and(|own| names.contains(&own.os)),
            Term::Arch(names) => self.profile.is_some_and(|own| names.contains(&own.arch)),
            Term::Action(name) => catalog.actions.get(name).is_some_and(|action| self.may(action)),
            Term::Channel(names) => names.contains(&self.listed.channel),
        }
    }
}
