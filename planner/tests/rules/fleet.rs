//! A small builder for fleet files.

use std::{collections::BTreeMap, fmt::Write};

use nixfleet_proto::{Digest, Identity};

pub fn identity(name: &str) -> Identity {
    Identity::from_seed(Digest::of(name).as_bytes())
}

#[derive(Clone, Default)]
pub struct Fleet {
    /// The waves of each channel, with the hosts of each wave.
    pub channels: BTreeMap<String, Vec<Vec<String>>>,
    /// More lines for a host, a channel, a wave (by its number), or the `policy`.
    pub lines: BTreeMap<String, String>,
    /// Hosts that do not take the ref for their closure.
    pub closures: BTreeMap<String, String>,
    pub keyless: Vec<String>,
    /// For each host that was renamed, its first name, from which its key is made.
    pub first_names: BTreeMap<String, String>,
    pub rest: String,
}

impl Fleet {
    /// One channel, `stable`, written as `"canary | a b | c"`.
    pub fn of(waves: &str) -> Self {
        Self::default().channel("stable", waves)
    }

    pub fn channel(mut self, name: &str, waves: &str) -> Self {
        let hosts = |wave: &str| wave.split_whitespace().map(String::from).collect();
        self.channels.insert(name.into(), waves.split('|').map(hosts).collect());
        self
    }

    pub fn set(mut self, what: &str, line: &str) -> Self {
        writeln!(self.lines.entry(what.into()).or_default(), "{line}").unwrap();
        self
    }

    pub fn policy(self, line: &str) -> Self {
        self.set("policy", line)
    }

    pub fn rolling_back(self) -> Self {
        self.policy("onHealthFailure = 'rollback-and-halt'")
    }

    pub fn tolerating(self, failures: u32) -> Self {
        self.policy(&format!("healthGate = {{ maxFailures = {failures} }}"))
    }

    pub fn with(mut self, toml: &str) -> Self {
        writeln!(self.rest, "{toml}").unwrap();
        self
    }

    pub fn budget(self, terms: &str) -> Self {
        let selector = if terms.contains("selector") { "" } else { "selector = { all = true }" };
        self.with(&format!("[[disruptionBudgets]]\n{selector}\n{terms}"))
    }

    pub fn edge(self, gates: &str, gated: &str) -> Self {
        self.with(&format!(
            "[[edges]]\ngates = '{gates}'\ngated = '{gated}'\nreason = 'schema first'"
        ))
    }

    pub fn channel_edge(self, before: &str, after: &str) -> Self {
        self.with(&format!("[[channelEdges]]\nbefore = '{before}'\nafter = '{after}'"))
    }

    pub fn hosts(&self) -> impl Iterator<Item = &String> {
        self.channels.values().flatten().flatten()
    }

    pub fn text(&self, channel_ref: &str) -> String {
        let lines = |what: &str| self.lines.get(what).cloned().unwrap_or_default();
        let mut text = lines("top");
        for (name, role) in [("ops", "operator"), ("guest", "viewer")] {
            let key = identity(name).public();
            writeln!(text, "[operators.{name}]\npubkey = '{key}'\nroles = ['{role}']").unwrap();
        }
        for (channel, waves) in &self.channels {
            let own = lines(channel);
            let window =
                if own.contains("freshnessWindow") { "" } else { "freshnessWindow = 20160" };
            writeln!(text, "[channels.{channel}]\nrolloutPolicy = '{channel}'\n{window}\n{own}")
                .unwrap();
            writeln!(text, "[rolloutPolicies.{channel}]\n{}", lines("policy")).unwrap();
            for (index, hosts) in waves.iter().enumerate() {
                writeln!(text, "[[rolloutPolicies.{channel}.waves]]").unwrap();
                let selector = match hosts.is_empty() {
                    true => "tags = ['none']".into(),
                    false => format!("hosts = {hosts:?}"),
                };
                writeln!(text, "selector = {{ {selector} }}\n{}", lines(&index.to_string()))
                    .unwrap();
            }
            for host in waves.iter().flatten() {
                let closure = self.closures.get(host).map_or(channel_ref, String::as_str);
                writeln!(text, "[hosts.{host}]\nchannel = '{channel}'\nclosureHash = '{closure}'")
                    .unwrap();
                if !self.keyless.contains(host) {
                    let key = identity(self.first_names.get(host).unwrap_or(host)).public();
                    writeln!(text, "pubkey = '{key}'").unwrap();
                }
                text += &lines(host);
            }
        }
        text + &self.rest
    }
}
