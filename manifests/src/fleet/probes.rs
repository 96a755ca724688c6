//! Each host's probes and windows, from its channel, its tags and itself.

use std::collections::BTreeMap;

use nixfleet_proto::{
    Digest, HostName,
    capability::Capability,
    fleet::{Channel, FleetFile, HealthCheck, Host, ProbeKind, Tag},
    plan::{Policy, Reboot, WhenRebootNeeded},
    probe::{Probe, ProbeMode},
    runs::{ActionName, Recipe},
    window::Schedule,
};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{actions::Actions, controls, overrides};
use crate::{
    canonical::to_canonical,
    document::{Problems, Step, at, quoted},
};

/// Keeps an intent well within one message of the bus.
const MAX_PROFILE_BYTES: usize = 128 << 10;

pub(super) fn validate(path: &[Step], check: &HealthCheck, problems: &mut Problems) {
    let Some(kind) = check.kind else {
        if check.mode != ProbeMode::Disabled {
            problems.error(path.to_vec(), "`kind` is missing; use http, tcp or exec");
        }
        return;
    };
    let keys = [
        ("url", ProbeKind::Http, check.url.is_some(), true),
        ("expectStatus", ProbeKind::Http, check.expect_status.is_some(), false),
        ("host", ProbeKind::Tcp, check.host.is_some(), false),
        ("port", ProbeKind::Tcp, check.port.is_some(), true),
        ("command", ProbeKind::Exec, check.command.is_some(), true),
    ];
    for (key, owner, given, needed) in keys {
        let word = || format!("{owner:?}").to_lowercase();
        if given && owner != kind {
            problems.error(at![path => key], format!("only a probe of kind `{}` has this", word()));
        } else if !given && needed && owner == kind {
            problems.error(path.to_vec(), format!("a probe of kind `{}` needs `{key}`", word()));
        }
    }
    let is_word = |text: &str| {
        !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c.is_control())
    };
    let is_url = |url: &str| {
        let rest = url.strip_prefix("http://").or_else(|| url.strip_prefix("https://"));
        rest.is_some_and(|rest| is_word(rest) && !rest.starts_with(['/', ':', '?', '#']))
    };
    let runs = |command: &Vec<String>| {
        command.first().is_some_and(|program| !program.is_empty())
            && !command.iter().any(|word| word.contains('\0'))
    };
    let rules = [
        ("url", check.url.as_deref().is_none_or(is_url), "a URL such as http://127.0.0.1:8080/"),
        ("expectStatus", check.expect_status.is_none_or(|s| (100..600).contains(&s)), "100 to 599"),
        ("host", check.host.as_deref().is_none_or(is_word), "a host name or an address"),
        ("port", check.port != Some(0), "1 to 65535"),
        ("command", check.command.as_ref().is_none_or(runs), "a program, then its arguments"),
        ("intervalSeconds", check.interval_seconds != Some(0), "at least 1"),
        ("timeoutSeconds", check.timeout_seconds != Some(0), "at least 1"),
    ];
    for (key, _, rule) in rules.into_iter().filter(|(_, holds, _)| !holds) {
        problems.error(at![path => key], format!("this must be {rule}"));
    }
}

/// The part of a leaf that hosts share. Later versions may add to it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Profile<'a> {
    probes: &'a [Probe],
    probes_hash: Digest,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    actions: BTreeMap<&'a ActionName, &'a Recipe>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    optional: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reboot: Option<Reboot>,
    #[serde(skip_serializing_if = "WhenRebootNeeded::is_default")]
    when_reboot_needed: WhenRebootNeeded,
    /// A capability for each key above that protects the host and an older agent would ignore.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    requires: Vec<Capability>,
}

/// What hosts must share to share a profile: their tags that have settings, and their actions.
type ProfileKey<'a> = (Vec<&'a str>, Vec<usize>);

/// Numbers the distinct profiles and schedules of one channel.
pub(super) struct ProfileInterner<'a> {
    file: &'a FleetFile,
    actions: &'a Actions<'a>,
    channel: &'a Channel,
    policy: Policy,
    /// Caches the profile and schedule numbers of hosts with no settings of their own.
    alike: BTreeMap<ProfileKey<'a>, (u32, Option<u32>)>,
    profiles: Numbered<Box<RawValue>>,
    schedules: Numbered<Schedule>,
}

impl<'a> ProfileInterner<'a> {
    pub fn new(
        file: &'a FleetFile,
        actions: &'a Actions<'a>,
        channel: &'a Channel,
        policy: Policy,
    ) -> Self {
        let (profiles, schedules) = (Numbered::new(), Numbered::new());
        Self { file, actions, channel, policy, alike: BTreeMap::new(), profiles, schedules }
    }

    /// The numbers of a host's profile and schedule.
    pub fn place(
        &mut self,
        name: &HostName,
        host: &'a Host,
        problems: &mut Problems,
    ) -> (u32, Option<u32>) {
        let file = self.file;
        let names: Vec<_> =
            host.distinct_tags().into_iter().filter(|tag| file.tags.contains_key(*tag)).collect();
        let plain = host.health_checks.is_empty()
            && host.windows.is_empty()
            && host.optional.is_none()
            && host.reboot.is_none()
            && host.when_reboot_needed.is_none();
        let likeness = (names, self.actions.of(name, host));
        if let Some(known) = self.alike.get(&likeness).filter(|_| plain) {
            return *known;
        }
        let tags: Vec<_> = likeness.0.iter().map(|name| (*name, &file.tags[*name])).collect();
        let placed =
            (self.profile(name, host, &tags, &likeness.1, problems), self.schedule(host, &tags));
        if plain {
            self.alike.insert(likeness, placed);
        }
        placed
    }

    pub fn finish(self) -> (Vec<Box<RawValue>>, Vec<Schedule>) {
        (self.profiles.items, self.schedules.items)
    }

    fn profile(
        &mut self,
        name: &HostName,
        host: &Host,
        tags: &[(&str, &Tag)],
        actions: &[usize],
        problems: &mut Problems,
    ) -> u32 {
        let mut checks: BTreeMap<_, _> = self.file.health_checks.iter().collect();
        checks.extend(checks_of_tags(name, host, tags, problems));
        checks.extend(&host.health_checks);
        let checks = checks.into_iter().map(|(name, check)| (name.clone(), check, check.mode));
        let all = checks.chain(controls::probes(self.file, self.channel));
        let mut probes: Vec<_> = all.filter_map(|(name, c, mode)| c.to_probe(name, mode)).collect();
        probes.sort_by(|a, b| a.name.cmp(&b.name));

        let probes_hash = Digest::of(to_canonical(&(&probes, self.policy.max_failed_units)));
        let optional = self.file.is_optional(host);
        let of_tags = tags.iter().map(|(name, tag)| (*name, tag.reboot));
        let reboot = overrides::narrowest("reboot", name, host.reboot, of_tags, problems)
            .filter(|reboot| *reboot != self.policy.reboot);
        let of_tags = tags.iter().map(|(name, tag)| (*name, tag.when_reboot_needed));
        let when_reboot_needed = overrides::narrowest(
            "whenRebootNeeded",
            name,
            host.when_reboot_needed,
            of_tags,
            problems,
        )
        .unwrap_or(self.file.rollout_policies[&self.channel.rollout_policy].when_reboot_needed);
        // Other values need no capability: ignoring them only costs a needless wait for a reboot.
        let requires = [
            optional.then(Capability::optional),
            (reboot == Some(Reboot::Manual)).then(Capability::reboot),
        ];
        let profile = Profile {
            probes: &probes,
            probes_hash,
            actions: self.actions.recipes(actions),
            optional,
            reboot,
            when_reboot_needed,
            requires: requires.into_iter().flatten().collect(),
        };
        let profile = serde_json::value::to_raw_value(&profile).expect("probes are plain data");
        if profile.get().len() > MAX_PROFILE_BYTES {
            let limit = format!("the limit of {} KiB", MAX_PROFILE_BYTES >> 10);
            let message = format!(
                "its probes and actions are over {limit}; move long scripts into its closure"
            );
            problems.error(at!["hosts", name.as_str()], message);
        }
        self.profiles.number(Digest::of(profile.get()), profile)
    }

    fn schedule(&mut self, host: &Host, tags: &[(&str, &Tag)]) -> Option<u32> {
        let of_tags = tags.iter().map(|(_, tag)| &tag.windows);
        let lists = [&self.channel.windows].into_iter().chain(of_tags).chain([&host.windows]);
        let schedule = Schedule(lists.filter(|list| !list.is_empty()).cloned().collect());
        (!schedule.0.is_empty())
            .then(|| self.schedules.number(Digest::of(to_canonical(&schedule)), schedule))
    }
}

/// No tag is narrower than another, so two that disagree need the host to decide.
fn checks_of_tags<'a>(
    name: &HostName,
    host: &Host,
    tags: &[(&str, &'a Tag)],
    problems: &mut Problems,
) -> impl Iterator<Item = (&'a String, &'a HealthCheck)> + use<'a> {
    let mut checks = BTreeMap::new();
    for (place, (tag, settings)) in tags.iter().enumerate() {
        for (probe, check) in &settings.health_checks {
            if let Some((earlier, other)) = checks.insert(probe, (place, check))
                && other != check
                && !host.health_checks.contains_key(probe)
            {
                let (one, other, probe) = (quoted(tags[earlier].0), quoted(tag), quoted(probe));
                let message = format!(
                    "the tags {one} and {other} define the probe {probe} differently; \
                     rename one, or define it on this host"
                );
                problems.error(at!["hosts", name.as_str(), "tags"], message);
            }
        }
    }
    checks.into_iter().map(|(name, (_, check))| (name, check))
}

struct Numbered<T> {
    numbers: BTreeMap<Digest, u32>,
    items: Vec<T>,
}

impl<T> Numbered<T> {
    fn new() -> Self {
        Self { numbers: BTreeMap::new(), items: Vec::new() }
    }

    fn number(&mut self, digest: Digest, item: T) -> u32 {
        *self.numbers.entry(digest).or_insert_with(|| {
            self.items.push(item);
            u32::try_from(self.items.len() - 1).expect("there is at most one for each host")
        })
    }
}
