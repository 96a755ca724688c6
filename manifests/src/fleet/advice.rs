//! Warnings about a fleet that is valid, but likely not what was meant.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    fleet::{ComplianceMode, FleetFile},
    plan::Wave,
    time::{Span, Timestamp, after},
    window::{Opening, Schedule},
};

use super::{Fleet, edges};
use crate::document::{Problems, Step, at, did_you_mean, quoted, some_of};

pub(super) fn give(fleet: &Fleet, problems: &mut Problems) {
    violations(fleet, problems);
    freshness(fleet, problems);
    unused(&fleet.file, problems);
    let mut seen = BTreeSet::new();
    for (path, _) in &fleet.kept {
        if seen.insert((path.first(), path.last())) {
            problems.warn(path.clone(), "unknown key; it is kept in the release, with no effect");
        }
    }
}

fn violations(fleet: &Fleet, problems: &mut Problems) {
    for channel in fleet.channels.keys() {
        for failed in fleet.violations(channel).chunk_by(|a, b| a.control == b.control) {
            let outcome = match failed[0].blocking {
                true => format!("channel `{channel}` will not roll out"),
                false => format!("channel `{channel}` only reports it"),
            };
            let hosts = some_of(failed.iter().map(|v| format!("{} ({})", v.host, v.detail)));
            let path = at!["controls", failed[0].control.as_str()];
            problems.warn(path, format!("this fails on {hosts}; {outcome}"));
        }
    }
}

/// A rollout stops where its release goes stale, unless CI has signed it again by then.
fn freshness(fleet: &Fleet, problems: &mut Problems) {
    let mut own = BTreeMap::new();
    for (name, channel) in &fleet.channels {
        let soaked = channel.waves.iter().filter(|wave| !wave.hosts.is_empty());
        let soaks: u64 = soaked.map(|wave| u64::from(Wave::from(wave).soak_seconds)).sum();
        let mut closed = 0;
        for (number, schedule) in (0..).zip(&channel.schedules) {
            if let Some(seconds) = longest_closed(schedule, fleet.now) {
                closed = closed.max(seconds);
            } else if let Some(host) = channel.members.iter().find(|m| m.schedule == Some(number)) {
                let message = "the windows of this host, its tags and its channel are never open \
                               together, so it will never be changed";
                problems.warn(at!["hosts", host.name.as_str()], message);
            }
        }
        own.insert(name.as_str(), soaks + closed);
    }
    let pairs = edges::channel_pairs(&fleet.file);
    let mut start = BTreeMap::<&str, u64>::new();
    for (before, after) in edges::in_order(&pairs).into_iter().map(|position| pairs[position]) {
        let end = start.get(before).unwrap_or(&0) + own.get(before).unwrap_or(&0);
        start.insert(after, end.max(*start.get(after).unwrap_or(&0)));
    }
    for (name, seconds) in own {
        let needed = Span(seconds + start.get(name).unwrap_or(&0));
        let window = Span(u64::from(fleet.file.channels[name].freshness_window) * 60);
        if window.0 < needed.0 {
            let message = format!(
                "{window} is shorter than the {needed} that this channel's soaks and waits can \
                 take; a rollout stops half way unless CI signs it again on a schedule"
            );
            problems.warn(at!["channels", name, "freshnessWindow"], message);
        }
    }
}

/// The longest wait for the schedule in the next two weeks, in seconds; `None` if it never opens.
fn longest_closed(schedule: &Schedule, mut now: Timestamp) -> Option<u64> {
    let (end, mut longest) = (after(now, 14 * 86400), 0);
    while now < end {
        now = match schedule.at(now) {
            Opening::Open { until } => until.unwrap_or(end),
            Opening::Closed { until } => {
                longest = longest.max(Span::between(now, until?).0);
                until?
            }
        };
    }
    Some(longest)
}

/// Settings that reach no host are most often a misspelled name.
fn unused(file: &FleetFile, problems: &mut Problems) {
    let mut warn = |path: Vec<Step>, what: String, name: &str, known: &BTreeSet<&str>| {
        if !known.contains(name) && problems.takes_warnings() {
            let hint = did_you_mean(name, known.iter().copied()).map(|hint| format!("; {hint}"));
            problems.warn(path, what + &hint.unwrap_or_default());
        }
    };
    let tags = file.hosts.values().flat_map(|host| &host.tags).map(String::as_str).collect();
    for tag in file.tags.keys() {
        warn(at!["tags", tag.as_str()], "no host has this tag".to_owned(), tag, &tags);
    }
    let frameworks = file.controls.values().flat_map(|control| &control.frameworks);
    let frameworks = frameworks.map(String::as_str).collect();
    for (name, channel) in &file.channels {
        let checked = channel.compliance.mode != ComplianceMode::Disabled;
        for framework in channel.compliance.frameworks.iter().filter(|_| checked) {
            let what = format!("no control is in {}, so it checks nothing", quoted(framework));
            warn(at!["channels", name.as_str(), "compliance"], what, framework, &frameworks);
        }
    }
    for (name, _) in file.controls.iter().filter(|(_, control)| control.frameworks.is_empty()) {
        let path = at!["controls", name.as_str(), "frameworks"];
        problems.warn(path, "this is empty, so no channel can take up the control");
    }
}
