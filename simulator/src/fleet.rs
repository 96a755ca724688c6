//! Makes up fleet files, and the changes that people push to them.
//!
//! A closure's name says how it behaves on a host: see `service.rs` and `jobs.rs`.

use std::sync::LazyLock;

use nixfleet_proto::{HostName, Identity};
use serde_json::{Value, json};

use crate::rng::Rng;

pub const MOST_HOSTS: usize = 9;
/// The last is the operator's.
pub static IDENTITIES: LazyLock<Vec<Identity>> =
    LazyLock::new(|| (1..=MOST_HOSTS as u8 + 1).map(|n| Identity::from_seed(&[n; 32])).collect());
static KEYS: LazyLock<Vec<String>> =
    LazyLock::new(|| IDENTITIES.iter().map(|key| key.public().to_string()).collect());

pub const PROBE_SECONDS: i64 = 10;

const FLAWS: [&str; 15] = [
    "bad",
    "bad",
    "late",
    "flapping",
    "flapping",
    "picky",
    "slow",
    "slow",
    "sluggish",
    "broken",
    "firewall",
    "lethal",
    "missing",
    "sticky",
    "unbootable",
];

/// What a rename adds to a host's name.
const RENAMED: &str = "-renamed";

/// The name that a host has at first.
pub fn host_name(index: usize) -> HostName {
    format!("h{index}").parse().expect("a valid name")
}

pub fn host_index(name: &HostName) -> usize {
    name.as_str()[1..].trim_end_matches(RENAMED).parse().expect("a name that this module made")
}

#[derive(Clone)]
pub struct Fleet {
    pub version: u32,
    pub hosts: Vec<Host>,
    channels: Vec<Value>,
    policies: Vec<Value>,
    channel_edges: Vec<(usize, usize)>,
    edges: Vec<(usize, usize)>,
    budgets: Vec<Value>,
    probe: u32,
    may_rename: bool,
}

#[derive(Clone)]
pub struct Host {
    pub listed: bool,
    pub enrolled: bool,
    channel: usize,
    wave: usize,
    tags: Vec<&'static str>,
    pub closure: String,
    kernel: u32,
    has_windows: bool,
    compliant: bool,
    optional: bool,
    is_renamed: bool,
    /// Its own value for the key of that name.
    reboot: Option<&'static str>,
}

impl Fleet {
    pub fn new(rng: &mut Rng, may_rename: bool) -> Self {
        let channels = rng.pick(&[1, 1, 1, 2, 2, 3]);
        let count = rng.pick(&[1, 2, 3, 3, 4, 4, 5, 6, MOST_HOSTS]);
        let host = |rng: &mut Rng| Host {
            listed: rng.percent(95),
            enrolled: rng.percent(97) || may_rename,
            channel: rng.below(channels),
            wave: rng.below(3),
            tags: ["a", "b"].into_iter().filter(|_| rng.percent(50)).collect(),
            closure: "v0-k0".into(),
            kernel: 0,
            has_windows: rng.percent(8),
            compliant: true,
            optional: rng.percent(10),
            is_renamed: false,
            reboot: rng.percent(15).then(|| rng.pick(&["manual", "auto"])),
        };
        let pairs = |count: usize| (0..count).flat_map(|later| (0..later).map(move |i| (i, later)));
        let mut fleet = Self {
            version: 0,
            hosts: (0..count).map(|_| host(rng)).collect(),
            channels: (0..channels).map(|index| channel(rng, index)).collect(),
            policies: (0..channels).map(|_| policy(rng)).collect(),
            channel_edges: pairs(channels).filter(|_| rng.percent(60)).collect(),
            edges: pairs(count).filter(|_| rng.percent(20)).collect(),
            budgets: (0..rng.below(3)).map(|_| budget(rng)).collect(),
            probe: 0,
            may_rename,
        };
        fleet.hosts[0].listed = true;
        fleet
    }

    /// A new commit, which changes some hosts and sometimes breaks them.
    pub fn commit(&mut self, rng: &mut Rng, version: u32) {
        self.version = version;
        let flaw = rng.percent(45).then(|| rng.pick(&FLAWS));
        let (changed, flawed) = (rng.pick(&[100, 100, 60, 0]), rng.pick(&[100, 40]));
        let new_kernel = rng.percent(15) || flaw == Some("unbootable");
        for host in &mut self.hosts {
            host.compliant = true;
            if rng.percent(changed) {
                host.kernel += u32::from(new_kernel && rng.percent(70));
                let flaw = flaw.filter(|_| rng.percent(flawed)).unwrap_or("good");
                host.closure = format!("v{version}-{flaw}-k{}", host.kernel);
            }
        }
        if rng.percent(30) {
            self.rearrange(rng);
        }
    }

    /// A change to anything but closures.
    pub fn rearrange(&mut self, rng: &mut Rng) {
        let (index, channel) = (rng.below(self.hosts.len()), rng.below(self.channels.len()));
        let host = &mut self.hosts[index];
        match rng.below(10) {
            8 => host.optional = !host.optional,
            9 => host.is_renamed ^= self.may_rename,
            0 => host.listed = !host.listed || index == 0,
            1 => host.channel = channel,
            2 => host.wave = rng.below(3),
            // A host is known through a rename by its key, so it must keep that.
            3 => host.enrolled = !host.enrolled || self.may_rename,
            4 => host.compliant = false,
            5 => self.probe += 1,
            6 => self.policies[channel] = policy(rng),
            _ => self.budgets = (0..rng.below(3)).map(|_| budget(rng)).collect(),
        }
    }

    /// A commit that works on every host.
    pub fn mend(&mut self, version: u32) {
        self.version = version;
        for host in &mut self.hosts {
            host.closure = format!("v{version}-good-k{}", host.kernel);
            (host.enrolled, host.compliant) = (true, true);
        }
        // A sick host of a late wave would keep a healthy canary out of such a budget for good.
        self.budgets.iter_mut().for_each(|budget| budget["countUnhealthy"] = json!(false));
    }

    fn name(&self, index: usize) -> String {
        format!("h{index}{}", if self.hosts[index].is_renamed { RENAMED } else { "" })
    }

    pub fn text(&self) -> String {
        let listed = self.hosts.iter().enumerate().filter(|(_, host)| host.listed);
        let edges = self.edges.iter().filter_map(|&(one, other)| {
            let [first, second] = [one, other].map(|index| &self.hosts[index]);
            let is_valid = [first, second].iter().all(|host| host.listed && !host.optional)
                && first.channel == second.channel;
            let (gates, gated) =
                if first.wave <= second.wave { (one, other) } else { (other, one) };
            is_valid.then(|| json!({ "gates": self.name(gates), "gated": self.name(gated) }))
        });
        let channel_edges = self.channel_edges.iter().map(|(before, after)| {
            json!({ "before": format!("c{before}"), "after": format!("c{after}") })
        });
        let named = |prefix: &str, values: &[Value]| -> Value {
            values
                .iter()
                .enumerate()
                .map(|(i, value)| (format!("{prefix}{i}"), value.clone()))
                .collect()
        };
        json!({
            "operators": { "ops": { "pubkey": KEYS[MOST_HOSTS], "roles": ["admin"] } },
            "hosts": listed.map(|(i, host)| (self.name(i), host.value(i))).collect::<Value>(),
            "channels": named("c", &self.channels),
            "rolloutPolicies": named("p", &self.policies),
            "healthChecks": { "up": {
                "kind": "exec", "command": [format!("probe-{}", self.probe)], "intervalSeconds": PROBE_SECONDS,
            } },
            "controls": { "safe": {
                "type": "static", "frameworks": ["f"], "required": true, "fact": "safe", "equals": true,
            } },
            "actions": { "work": { "command": ["w"] }, "look": { "command": ["l"], "mutating": false } },
            "edges": edges.collect::<Value>(),
            "channelEdges": channel_edges.collect::<Value>(),
            "disruptionBudgets": self.budgets,
        })
        .to_string()
    }
}

impl Host {
    fn value(&self, index: usize) -> Value {
        let tags = self.tags.iter().map(|tag| tag.to_string()).chain([format!("w{}", self.wave)]);
        let mut value = json!({
            "channel": format!("c{}", self.channel),
            "tags": tags.collect::<Value>(),
            "closureHash": self.closure,
            "facts": { "safe": self.compliant },
        });
        if self.optional {
            value["optional"] = json!(true);
        }
        if let Some(reboot) = self.reboot {
            value["reboot"] = json!(reboot);
        }
        if self.enrolled {
            value["pubkey"] = json!(KEYS[index]);
        }
        if self.has_windows {
            let spans = [("00:02", "00:03"), ("00:10", "00:14"), ("00:30", "23:59")];
            let window = |(start, end)| json!({ "start": start, "end": end, "timezone": "UTC" });
            value["windows"] = spans.map(window).into();
        }
        value
    }
}

fn channel(rng: &mut Rng, index: usize) -> Value {
    json!({
        "rolloutPolicy": format!("p{index}"),
        "signingIntervalMinutes": 4,
        "freshnessWindow": rng.pick(&[10, 600, 600, 600]),
        "onDrift": rng.pick(&["report", "correct"]),
        "compliance": { "frameworks": ["f"], "mode": "enforce" },
    })
}

fn policy(rng: &mut Rng) -> Value {
    let wave = |wave: usize| {
        json!({
            "selector": { "tags": [format!("w{wave}")] },
            "soakSeconds": rng.pick(&[0, 20, 90]),
            "minHealthy": rng.pick(&[0, 0, 1]),
            "approval": rng.percent(10),
        })
    };
    let waves: Value = (0..3).map(wave).collect();
    let mut policy = json!({
        "waves": waves,
        "onHealthFailure": rng.pick(&["halt", "rollback-and-halt"]),
        "healthGate": { "maxFailures": rng.pick(&[0, 0, 0, 1]), "failAfterSeconds": rng.pick(&[15, 40]) },
        "activateSeconds": 60,
        "confirmSeconds": 30,
        "stallMinutes": 6,
        "reboot": rng.pick(&["manual", "auto"]),
        "whenRebootNeeded": rng.pick(&["stage", "switch"]),
    });
    if rng.percent(25) {
        policy["maxDownloads"] = json!(rng.between(1..=2));
    }
    policy
}

fn budget(rng: &mut Rng) -> Value {
    let selectors =
        [json!({ "all": true }), json!({ "tags": ["a"] }), json!({ "not": { "tags": ["b"] } })];
    let mut budget = json!({ "selector": rng.pick(&selectors), "countUnhealthy": rng.percent(20) });
    match rng.percent(70) {
        true => budget["maxInFlight"] = json!(rng.pick(&[1, 1, 2])),
        false => budget["maxInFlightPct"] = json!(rng.pick(&[10, 34, 50])),
    }
    budget
}
