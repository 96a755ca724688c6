//! Checks what types cannot: that referenced names exist, and that values are in range.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    ChannelName, HostName,
    fleet::{FleetFile, HealthCheck, RolloutPolicy, SelectorTable},
};

use super::{controls, probes};
use crate::document::{Problems, Step, at};

/// Operators are limited because every seal lists them all, and every intent holds a seal.
const MAX_OPERATORS: usize = 1000;
const MAX_CHANNELS: usize = 1000;
const MAX_WAVES: usize = 1000;
const MAX_SOAK_SECONDS: u64 = 366 * 86400;

/// `foreign` is for the output of `mkFleet`, whose selectors may have several keys.
pub(super) fn check(file: &FleetFile, foreign: bool, problems: &mut Problems) {
    if file.hosts.is_empty() && file.channels.is_empty() && problems.errors.is_empty() {
        problems
            .error(Vec::new(), "there are no hosts or channels; `nixfleet init` writes a start");
    }
    let mut checker = Checker { file, foreign, problems };
    checker.problems.exceeds(at!["operators"], file.operators.len(), MAX_OPERATORS);
    checker.problems.exceeds(at!["channels"], file.channels.len(), MAX_CHANNELS);
    checker.distinct_names("hosts", file.hosts.keys().map(HostName::as_str));
    checker.distinct_names("channels", file.channels.keys().map(ChannelName::as_str));
    checker.distinct_keys();
    checker.hosts();
    checker.channels();
    checker.edges();
    checker.budgets();
    for (name, action) in &file.actions {
        if let Some(selector) = &action.selector {
            checker.selector(&at!["actions", name.as_str(), "selector"], selector);
        }
    }
    for (name, policy) in &file.rollout_policies {
        checker.policy(&at!["rolloutPolicies", name.as_str()], policy);
    }
    checker.health_checks(&[], &file.health_checks);
    for (name, tag) in &file.tags {
        checker.health_checks(&at!["tags", name.as_str()], &tag.health_checks);
    }
    for (name, control) in &file.controls {
        controls::validate(name, control, problems);
    }
}

struct Checker<'a> {
    file: &'a FleetFile,
    foreign: bool,
    problems: &'a mut Problems,
}

impl Checker<'_> {
    fn positive(&mut self, table: &[Step], key: &str, value: impl Into<Option<u32>>) {
        if value.into() == Some(0) {
            self.problems.error(at![table => key], "this must be at least 1");
        }
    }

    fn percentage(&mut self, table: &[Step], key: &str, value: Option<u32>) {
        if value.is_some_and(|percent| !(1..=100).contains(&percent)) {
            self.problems.error(at![table => key], "this must be 1 to 100");
        }
    }

    fn host_exists(&mut self, name: &HostName, path: impl FnOnce() -> Vec<Step>) {
        self.problems.require("hosts", &self.file.hosts, name.as_str(), path);
    }

    fn channel_exists(&mut self, name: &ChannelName, path: impl FnOnce() -> Vec<Step>) {
        self.problems.require("channels", &self.file.channels, name.as_str(), path);
    }

    fn distinct_names<'n>(&mut self, section: &str, names: impl Iterator<Item = &'n str>) {
        let mut seen = BTreeMap::new();
        for name in names {
            if let Some(other) = seen.insert(name.to_ascii_lowercase(), name) {
                let message = format!("`{name}` and `{other}` differ only in case; rename one");
                self.problems.error(at![section, name], message);
            }
        }
    }

    /// Keys must be unique, as a key logs in to the bus and identifies a signer.
    fn distinct_keys(&mut self) {
        let file = self.file;
        let operators = file.operators.iter().map(|(n, o)| ("operators", n.as_str(), o.pubkey));
        let hosts = file.hosts.iter().filter_map(|(n, h)| Some(("hosts", n.as_str(), h.pubkey?)));
        let mut owners = BTreeMap::new();
        for (section, name, key) in operators.chain(hosts) {
            if let Some((other_section, other)) = owners.insert(key, (section, name)) {
                let message = format!(
                    "`{other}` in `{other_section}` has the same key; each needs its own, \
                     from `ssh-keygen -t ed25519`"
                );
                self.problems.error(at![section, name, "pubkey"], message);
            }
        }
    }

    fn hosts(&mut self) {
        let mut channels = BTreeSet::new();
        for (name, host) in &self.file.hosts {
            // Once for each channel: ten thousand hosts may share the one mistake.
            if channels.insert(&host.channel) {
                self.channel_exists(&host.channel, || at!["hosts", name.as_str(), "channel"]);
            }
            if !host.health_checks.is_empty() {
                self.health_checks(&at!["hosts", name.as_str()], &host.health_checks);
            }
        }
    }

    fn channels(&mut self) {
        for (name, channel) in &self.file.channels {
            let path = at!["channels", name.as_str()];
            let (policy, policies) = (&channel.rollout_policy, &self.file.rollout_policies);
            let key = || at![path => "rolloutPolicy"];
            self.problems.require("rolloutPolicies", policies, policy, key);
            self.positive(&path, "signingIntervalMinutes", channel.signing_interval_minutes);
            self.positive(&path, "reconcileIntervalMinutes", channel.reconcile_interval_minutes);
            let interval = u64::from(channel.signing_interval_minutes);
            if u64::from(channel.freshness_window) < 2 * interval {
                let message = format!(
                    "one late CI run would let the release go stale; use at least {} minutes, \
                     which is twice `signingIntervalMinutes` ({interval})",
                    2 * interval
                );
                self.problems.error(at![path => "freshnessWindow"], message);
            }
        }
    }

    fn edges(&mut self) {
        for (position, edge) in self.file.edges.iter().enumerate() {
            self.host_exists(&edge.gates, || at!["edges", position, "gates"]);
            self.host_exists(&edge.gated, || at!["edges", position, "gated"]);
        }
        for (position, edge) in self.file.channel_edges.iter().enumerate() {
            self.channel_exists(&edge.before, || at!["channelEdges", position, "before"]);
            self.channel_exists(&edge.after, || at!["channelEdges", position, "after"]);
        }
    }

    fn budgets(&mut self) {
        for (position, budget) in self.file.disruption_budgets.iter().enumerate() {
            let path = at!["disruptionBudgets", position];
            self.selector(&at![path => "selector"], &budget.selector);
            self.percentage(&path, "maxInFlightPct", budget.max_in_flight_pct);
            if budget.max_in_flight == Some(0) {
                let message = "a budget of 0 would block its hosts for ever; use at least 1, \
                               or `nixfleet host hold` to keep a host as it is";
                self.problems.error(at![path => "maxInFlight"], message);
            } else if budget.max_in_flight.or(budget.max_in_flight_pct).is_none() {
                self.problems.error(path, "a budget needs `maxInFlight` or `maxInFlightPct`");
            }
        }
    }

    fn policy(&mut self, path: &[Step], policy: &RolloutPolicy) {
        self.positive(path, "activateSeconds", policy.activate_seconds);
        self.positive(path, "confirmSeconds", policy.confirm_seconds);
        self.positive(path, "stallMinutes", policy.stall_minutes);
        self.positive(path, "maxDownloads", policy.max_downloads);
        self.problems.exceeds(at![path => "waves"], policy.waves.len(), MAX_WAVES);
        for (position, wave) in policy.waves.iter().enumerate() {
            let path = at![path => "waves", position];
            self.selector(&at![path => "selector"], &wave.selector);
            self.percentage(&path, "percent", wave.percent);
            if u64::from(wave.soak_minutes) * 60 + u64::from(wave.soak_seconds) > MAX_SOAK_SECONDS {
                self.problems.error(path, "the soak is over the limit of a year");
            }
        }
    }

    fn selector(&mut self, path: &[Step], table: &SelectorTable) {
        if let [one, other, ..] = table.keys()[..]
            && !self.foreign
        {
            let message = format!(
                "a selector has one key, but this has `{one}` and `{other}`; write \
                 `and = [{{ {one} = ... }}, {{ {other} = ... }}]` for hosts that match both, \
                 or `or = [...]` for hosts that match either"
            );
            self.problems.error(path.to_vec(), message);
        }
        for (position, host) in table.hosts.iter().enumerate() {
            self.host_exists(host, || at![path => "hosts", position]);
        }
        if let Some(channel) = &table.channel {
            self.channel_exists(channel, || at![path => "channel"]);
        }
        if let Some(inner) = &table.not {
            self.selector(&at![path => "not"], inner);
        }
        for (key, parts) in [("and", &table.and), ("or", &table.or)] {
            for (position, part) in parts.iter().enumerate() {
                self.selector(&at![path => key, position], part);
            }
        }
    }

    fn health_checks(&mut self, owner: &[Step], checks: &BTreeMap<String, HealthCheck>) {
        for (name, check) in checks {
            let path = at![owner => "healthChecks", name.as_str()];
            probes::validate(&path, check, self.problems);
            if name.starts_with(controls::PROBE_PREFIX) {
                self.problems.error(path, "names like this are kept for controls; rename it");
            } else if name.is_empty() || name.len() > 128 || name.contains(char::is_control) {
                self.problems.error(path, "a probe's name is 1 to 128 printable characters");
            }
        }
    }
}
