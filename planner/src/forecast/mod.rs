//! Runs the planner against made-up hosts, to show what a release would do.

mod limits;
mod play;
mod unsigned;

use std::collections::BTreeSet;

use nixfleet_proto::{
    Closure, HostName, HostState, RolloutId, RolloutState, Text, plan::Release, time::Timestamp,
};
use serde::Serialize;

pub use self::unsigned::unsigned;

/// What the hosts do. Approvals come at once, CI keeps the proofs fresh, and every host is enrolled.
#[derive(Debug, Clone)]
pub struct Scenario<'a> {
    pub start: Timestamp,
    /// What the hosts run to begin with. Without it, every host changes.
    pub against: Option<&'a Release>,
    /// How long a host takes to download and switch, and to go back.
    pub switch_seconds: u32,
    /// The hosts whose probes fail on the release.
    pub failing: BTreeSet<HostName>,
    pub offline: BTreeSet<HostName>,
}

/// Times are seconds from the start.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Forecast {
    pub start: Timestamp,
    /// Until nothing more happens without a person.
    pub seconds: u64,
    /// Where that time goes, the largest share first.
    pub limits: Vec<Limit>,
    /// How many hosts are given the release.
    pub reached: usize,
    /// In the order of their edges.
    pub channels: Vec<ChannelForecast>,
    /// The hosts that are in the `against` release but not in this one.
    pub removed: Vec<HostName>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Limit {
    /// Such as `soaks` or `budget tags=db`.
    pub cause: String,
    pub seconds: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelForecast {
    pub id: RolloutId,
    /// `None` if it never opens.
    pub state: Option<RolloutState>,
    /// How it ends, or what it is left waiting for.
    pub reason: Text,
    pub waves: Vec<WaveForecast>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WaveForecast {
    pub soak_seconds: u32,
    pub approval: bool,
    /// `None` if the rollout does not get this far.
    pub start: Option<u64>,
    /// When it passes or, if it never does, when the last of its hosts comes to rest.
    pub end: Option<u64>,
    /// What makes it last longer than one soak.
    pub limit: Option<String>,
    pub hosts: Vec<HostForecast>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HostForecast {
    pub name: HostName,
    /// The host's closure in the `against` release.
    pub from: Option<Closure>,
    pub to: Closure,
    /// Whether the host's closure or probes differ from those in the `against` release.
    pub changes: bool,
    pub dispatched: Option<u64>,
    /// The host's state when the forecast ends.
    pub state: HostState,
    pub skipped: bool,
    /// No wave waits for it.
    pub optional: bool,
}

pub fn forecast(release: &Release, scenario: &Scenario) -> Forecast {
    limits::summarise(release, &play::play(release, scenario), scenario)
}

impl Forecast {
    pub fn hosts(&self) -> impl Iterator<Item = &HostForecast> {
        self.channels.iter().flat_map(|channel| &channel.waves).flat_map(|wave| &wave.hosts)
    }
}
