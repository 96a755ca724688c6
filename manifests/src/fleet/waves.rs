//! Puts each host of a channel into exactly one wave.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    ChannelName, Digest, HostName, Selector,
    fleet::{FleetFile, RolloutPolicy, WaveRule},
    plan::Wave,
};
use serde::{Deserialize, Serialize};

use super::select::Index;
use crate::document::{Problems, Step, at, some_of};

/// A wave with its hosts, as `fleet.resolved.json` holds it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct ResolvedWave {
    /// Sorted.
    pub hosts: Vec<HostName>,
    pub soak_minutes: u32,
    /// Added to the minutes.
    pub soak_seconds: u32,
    pub min_healthy: u32,
    pub approval: bool,
}

impl From<&ResolvedWave> for Wave {
    fn from(wave: &ResolvedWave) -> Self {
        Self {
            soak_seconds: wave.soak_minutes.saturating_mul(60).saturating_add(wave.soak_seconds),
            min_healthy: wave.min_healthy,
            approval: wave.approval,
        }
    }
}

/// The waves that `mkFleet` already resolved. They may repeat a host, or list another channel's.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Given {
    waves: BTreeMap<ChannelName, Vec<ResolvedWave>>,
}

/// A wave's definition, before hosts are assigned to it.
struct Rule {
    path: Vec<Step>,
    selector: Selector,
    percent: Option<u32>,
    wave: ResolvedWave,
}

impl Rule {
    fn written(path: Vec<Step>, rule: &WaveRule) -> Self {
        let WaveRule { percent, soak_minutes, soak_seconds, min_healthy, approval, .. } = *rule;
        let hosts = Vec::new();
        let wave = ResolvedWave { hosts, soak_minutes, soak_seconds, min_healthy, approval };
        Self { path, selector: (&rule.selector).into(), percent, wave }
    }

    /// `mkFleet` knows no approvals or `minHealthy`, so those of the policy still hold.
    fn given(path: Vec<Step>, wave: &ResolvedWave, rule: Option<&WaveRule>) -> Self {
        let mut wave = wave.clone();
        wave.approval |= rule.is_some_and(|rule| rule.approval);
        wave.min_healthy = wave.min_healthy.max(rule.map_or(0, |rule| rule.min_healthy));
        let selector = Selector::Hosts(wave.hosts.drain(..).collect());
        Self { path, selector, percent: None, wave }
    }
}

pub(super) fn resolve(
    file: &FleetFile,
    channel: &ChannelName,
    policy_name: &str,
    policy: &RolloutPolicy,
    given: &Given,
    index: &Index<'_>,
    problems: &mut Problems,
) -> Vec<ResolvedWave> {
    let policy_path = at!["rolloutPolicies", policy_name, "waves"];
    let rules: Vec<_> = match given.waves.get(channel).filter(|waves| !waves.is_empty()) {
        Some(waves) => (0..)
            .zip(waves)
            .map(|(i, wave)| {
                Rule::given(at!["waves", channel.as_str(), i], wave, policy.waves.get(i))
            })
            .collect(),
        None => (0..)
            .zip(&policy.waves)
            .map(|(i, rule)| Rule::written(at![policy_path => i], rule))
            .collect(),
    };
    let names = |places: &mut dyn Iterator<Item = usize>| -> Vec<_> {
        places.map(|place| index.name(place).clone()).collect()
    };
    let mut unplaced: BTreeSet<_> = index.of_channel(channel).iter().copied().collect();
    let mut waves = Vec::new();
    for Rule { path, selector, percent, mut wave } in rules {
        let mut taken = index.select(&selector, Some(channel));
        let matched = taken.len();
        taken.retain(|place| unplaced.contains(place));
        if let Some(percent) = percent {
            take_share(&mut taken, percent, index);
        }
        for place in &taken {
            unplaced.remove(place);
        }
        wave.hosts = names(&mut taken.into_iter());
        let required = wave.hosts.iter().filter(|name| !file.is_optional(&file.hosts[*name]));
        let size = u32::try_from(required.count()).unwrap_or(u32::MAX);
        if matched == 0 {
            let hint = index.hint(&selector, problems);
            let what = format!("the selector matches no host of channel `{channel}`");
            problems.warn(path, format!("{what}, so this wave is empty{hint}"));
        } else if wave.hosts.is_empty() {
            let what = format!("this wave is empty in channel `{channel}`");
            problems.warn(path, format!("{what}: earlier waves take every host that it matches"));
        } else if wave.min_healthy > size {
            let has_optional = wave.hosts.len() > size as usize;
            let but = if has_optional { ", without its optional hosts" } else { "" };
            let what = format!("this is more than the wave has in channel `{channel}`{but}");
            problems.warn(at![path => "minHealthy"], format!("{what}, so {size} is used"));
        }
        wave.min_healthy = wave.min_healthy.min(size);
        waves.push(wave);
    }
    if !unplaced.is_empty() {
        let hosts = names(&mut unplaced.into_iter());
        if !waves.is_empty() {
            let message = format!(
                "no wave takes {} of channel `{channel}`, so one last wave with no soak is added; \
                 end with `selector = {{ all = true }}` to choose its settings",
                some_of(&hosts)
            );
            problems.warn(policy_path, message);
        }
        waves.push(ResolvedWave { hosts, ..ResolvedWave::default() });
    }
    waves
}

/// Keeps `percent` of the hosts, rounded up. The hash keeps a host in its wave as the fleet grows,
/// and keeps neighbours by name, which often share a rack, apart.
fn take_share(places: &mut Vec<usize>, percent: u32, index: &Index<'_>) {
    places.sort_by_cached_key(|place| Digest::of(index.name(*place).as_str()));
    places.truncate((places.len() * percent.min(100) as usize).div_ceil(100));
    places.sort_unstable();
}
