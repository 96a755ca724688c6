//! A fleet file, checked and resolved: every host in its wave, with its probes and windows.

mod actions;
mod advice;
mod budgets;
mod controls;
mod edges;
mod overrides;
mod pins;
mod probes;
mod schema;
mod select;
mod validate;
mod waves;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

use nixfleet_proto::{
    ChannelName, Closure, HostName,
    fleet::{FleetFile, GitRef},
    plan::{Budget, Edge, Policy, Violation},
    time::Timestamp,
    window::Schedule,
};
pub use schema::fleet_schema;
use serde_json::{Value, value::RawValue};
pub use waves::ResolvedWave;

use crate::document::{
    Diagnostic, Diagnostics, Format, Problem, Problems, Source, Step, UnknownKeys, at, decode,
};

/// The largest fleet file that is read.
pub const MAX_FLEET_BYTES: u64 = 128 << 20;
/// The most hosts in a fleet.
pub const MAX_HOSTS: usize = 250_000;

/// A fleet file with no errors, resolved.
#[derive(Debug, Clone)]
pub struct Fleet {
    /// Each host's `pin` is the one in force for it.
    pub(crate) file: FleetFile,
    /// The channels that have hosts.
    pub(crate) channels: BTreeMap<ChannelName, ResolvedChannel>,
    pub(crate) budgets: Vec<Budget>,
    /// The unknown keys of a `mkFleet` file.
    pub(crate) kept: Vec<(Vec<Step>, Value)>,
    warnings: Vec<Problem>,
    source: Source,
    now: Timestamp,
}

#[derive(Debug, Clone)]
pub(crate) struct ResolvedChannel {
    pub policy: Policy,
    pub waves: Vec<ResolvedWave>,
    /// Sorted by name.
    pub members: Vec<Member>,
    /// The distinct parts of leaves that hosts share.
    pub profiles: Vec<Box<RawValue>>,
    pub schedules: Vec<Schedule>,
    pub edges: Vec<Edge>,
}

#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub name: HostName,
    pub wave: u32,
    pub profile: u32,
    pub schedule: Option<u32>,
}

/// A host whose closure the fleet file leaves open.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unbuilt {
    pub host: HostName,
    /// Its pin, or else its channel's `ref`. `None` means the release's own commit.
    pub from: Option<GitRef>,
    /// The facts that its static controls ask about.
    pub facts: BTreeSet<String>,
}

impl Fleet {
    /// Reads a fleet file, or the output of `mkFleet`. `now` decides which pins have expired.
    pub fn parse(bytes: &[u8], format: Format, now: Timestamp) -> Result<Self, Diagnostics> {
        let (source, mut tree) = Source::parse(bytes, format, MAX_FLEET_BYTES)?;
        let mut problems = Problems::default();
        let count = tree.get("hosts").and_then(Value::as_object).map_or(0, |hosts| hosts.len());
        if count > MAX_HOSTS {
            problems
                .error(at!["hosts"], format!("{count} hosts are over the limit of {MAX_HOSTS}"));
            return Err(source.refuse(problems));
        }
        let kept = RefCell::default();
        let resolved_part = take_resolved_part(&mut tree);
        let foreign = resolved_part.is_some();
        let unknown = if foreign { UnknownKeys::Keep(&kept) } else { UnknownKeys::Refuse };
        let given = resolved_part.and_then(|part| decode(&part, &unknown, &mut problems));
        let given: waves::Given = given.unwrap_or_default();
        let Some(mut file) = decode::<FleetFile>(&tree, &unknown, &mut problems) else {
            return Err(source.refuse(problems));
        };
        drop(tree);

        validate::check(&file, foreign, &mut problems);
        pins::settle(&mut file, now, &mut problems);
        let index = select::Index::new(&file);
        actions::check(&file, &index, &mut problems);
        let budgets = budgets::resolve(&file, &index, &mut problems);
        let mut channels = resolve_channels(&file, &index, &given, &mut problems);
        edges::resolve(&file, &mut channels, &mut problems);
        if !problems.errors.is_empty() {
            return Err(source.refuse(problems));
        }
        let (kept, warnings) = (kept.into_inner(), problems.warnings);
        Ok(Self { file, channels, budgets, kept, warnings, source, now })
    }

    pub fn file(&self) -> &FleetFile {
        &self.file
    }

    /// The waves of a channel; none if it has no hosts.
    pub fn waves(&self, channel: &ChannelName) -> &[ResolvedWave] {
        self.channels.get(channel).map_or(&[], |channel| &channel.waves)
    }

    #[doc(hidden)]
    pub fn budgets(&self) -> &[Budget] {
        &self.budgets
    }

    /// What is allowed, but likely not meant.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        let mut problems = Problems::default();
        advice::give(self, &mut problems);
        self.source.locate([&self.warnings[..], &problems.warnings].concat())
    }

    /// The hosts that need [`Fleet::set_built`] before the fleet can be signed.
    pub fn unbuilt(&self) -> Vec<Unbuilt> {
        let open = self.file.hosts.iter().filter(|(_, host)| host.closure_hash.is_none());
        let unbuilt = open.map(|(name, host)| {
            let channel = &self.file.channels[&host.channel];
            let pinned = host.pin.as_ref().map(|pin| &pin.commit);
            let controls = controls::of(&self.file, channel);
            Unbuilt {
                host: name.clone(),
                from: pinned.or(channel.git_ref.as_ref()).cloned(),
                facts: controls.filter_map(|(_, control)| control.fact.clone()).collect(),
            }
        });
        unbuilt.collect()
    }

    /// Records what was built for a host. These facts replace any that the file gives.
    pub fn set_built(&mut self, host: &HostName, closure: Closure, facts: BTreeMap<String, Value>) {
        if let Some(host) = self.file.hosts.get_mut(host) {
            host.closure_hash = Some(closure);
            host.facts.extend(facts);
        }
    }

    pub(crate) fn violations(&self, channel: &ChannelName) -> Vec<Violation> {
        controls::violations(&self.file, channel, &self.channels[channel].members)
    }
}

/// Takes out what only a resolved file has. `None` for a file that a person wrote.
fn take_resolved_part(tree: &mut Value) -> Option<Value> {
    let table = tree.as_object_mut()?;
    let has = |key| table.contains_key(key);
    if !(has("schemaVersion") && (has("meta") || has("waves"))) {
        return None;
    }
    table.remove("meta");
    table.remove("rollouts");
    Some(Value::Object(table.remove_entry("waves").into_iter().collect()))
}

fn resolve_channels(
    file: &FleetFile,
    index: &select::Index<'_>,
    given: &waves::Given,
    problems: &mut Problems,
) -> BTreeMap<ChannelName, ResolvedChannel> {
    let (mut resolved, actions) = (BTreeMap::new(), actions::Actions::new(file));
    for (name, channel) in &file.channels {
        let Some(rules) = file.rollout_policies.get(&channel.rollout_policy) else { continue };
        if index.of_channel(name).is_empty() {
            problems.warn(at!["channels", name.as_str()], "no host is in this channel");
            continue;
        }
        let policy = Policy::from(rules);
        let waves =
            waves::resolve(file, name, &channel.rollout_policy, rules, given, index, problems);
        let mut shared = probes::ProfileInterner::new(file, &actions, channel, policy);
        let mut members = Vec::new();
        for (wave, hosts) in (0..).zip(waves.iter().map(|wave| &wave.hosts)) {
            members.extend(hosts.iter().map(|name| (name, wave)));
        }
        members.sort_unstable();
        let members = members.into_iter().map(|(name, wave)| {
            let (profile, schedule) = shared.place(name, &file.hosts[name], problems);
            Member { name: name.clone(), wave, profile, schedule }
        });
        let members = members.collect();
        let (profiles, schedules) = shared.finish();
        let edges = Vec::new();
        let channel = ResolvedChannel { policy, waves, members, profiles, schedules, edges };
        resolved.insert(name.clone(), channel);
    }
    resolved
}
