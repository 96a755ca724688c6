//! Turns heartbeats, and their absence, into facts.

use std::collections::BTreeMap;

use nixfleet_proto::{
    HostName,
    log::{Fact, Presence},
    report::Heartbeat,
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after, seconds_between},
};

use crate::{State, state::Host};

/// After even the shortest outage, hosts get this long to reconnect.
const RECONNECT_SECONDS: i64 = 10;

/// What one reconciler has heard since it started. None of it is stored: silence counts only
/// while someone is listening.
#[derive(Debug, Clone)]
pub struct Listener {
    offline_after_seconds: u32,
    /// `None` while it is not listening.
    since: Option<Timestamp>,
    /// Set from the start of an outage until that is logged.
    gap: Option<Gap>,
    heard: BTreeMap<HostName, Heard>,
}

#[derive(Debug, Clone, Copy)]
enum Gap {
    /// It began at some time after the log's last entry.
    BeforeStart,
    From(Timestamp),
}

#[derive(Debug, Clone, Copy)]
struct Heard {
    at: Timestamp,
    /// `None` for a host that was only seen to join the fleet then.
    presence: Option<Presence>,
}

impl Listener {
    pub fn new(offline_after_seconds: u32) -> Self {
        let (gap, heard) = (Some(Gap::BeforeStart), BTreeMap::new());
        Self { offline_after_seconds, since: None, gap, heard }
    }

    pub fn connected(&mut self, now: Timestamp) {
        self.since.get_or_insert(now);
        // The clock may have been set back.
        self.heard.values_mut().for_each(|heard| heard.at = heard.at.min(now));
    }

    pub fn disconnected(&mut self, now: Timestamp) {
        self.since = None;
        self.gap.get_or_insert(Gap::From(now));
    }

    pub fn heartbeat(&mut self, host: &HostName, heartbeat: &Heartbeat, now: Timestamp) {
        let presence = match seconds_between(now, heartbeat.at) {
            ahead_seconds if ahead_seconds.abs() > CLOCK_TOLERANCE_SECONDS => {
                Presence::Skewed { ahead_seconds }
            }
            _ => Presence::Online,
        };
        self.heard.insert(host.clone(), Heard { at: now, presence: Some(presence) });
    }

    /// Whether the host's last heartbeat says something that the log does not.
    pub fn has_news(&self, state: &State, host: &HostName) -> bool {
        let host = state.hosts.get(host).filter(|host| host.channel.is_some());
        host.is_some_and(|host| {
            self.heard.get(&host.name).is_some_and(|heard| news(host, heard).is_some())
        })
    }

    /// The facts for a tick. They come again until the log holds them.
    pub fn facts(&mut self, state: &State, now: Timestamp) -> Vec<Fact> {
        let Some(since) = self.since else { return Vec::new() };
        let mut facts = Vec::from_iter(self.outage(state, since));
        self.heard
            .retain(|name, _| state.hosts.get(name).is_none_or(|host| host.channel.is_some()));
        for host in state.hosts.listed() {
            let heard = match self.heard.get(&host.name) {
                Some(heard) => *heard,
                None => *self
                    .heard
                    .entry(host.name.clone())
                    .or_insert(Heard { at: now, presence: None }),
            };
            let presence = match now < self.overdue_at(heard, since) {
                // A heartbeat from before an outage says nothing of now.
                true => news(host, &heard).filter(|_| now < self.overdue_at(heard, heard.at)),
                false => (!host.is_offline()).then_some(Presence::Offline),
            };
            facts.extend(
                presence.map(|presence| Fact::Presence { host: host.name.clone(), presence }),
            );
        }
        facts
    }

    fn outage(&mut self, state: &State, until: Timestamp) -> Option<Fact> {
        let is_logged = state.grace_until > until && state.at >= until;
        if is_logged || !state.hosts.iter().any(|host| host.in_flight) {
            self.gap = None;
        }
        let since = match self.gap? {
            Gap::BeforeStart => state.at,
            Gap::From(since) => since,
        };
        let grace = seconds_between(since, until).max(0) + RECONNECT_SECONDS;
        let grace_seconds =
            u32::try_from(grace).unwrap_or(u32::MAX).min(self.offline_after_seconds);
        Some(Fact::Outage { since, grace_seconds: grace_seconds.max(1) })
    }

    /// When the next host goes offline if it stays silent.
    pub fn deadline(&self, state: &State) -> Option<Timestamp> {
        let since = self.since?;
        let watched = state.hosts.listed().filter(|host| !host.is_offline());
        // The count for a new host starts at the next tick, which is therefore due.
        let overdue = |host: &Host| {
            self.heard.get(&host.name).map_or(state.at, |heard| self.overdue_at(*heard, since))
        };
        watched.map(overdue).min()
    }

    fn overdue_at(&self, heard: Heard, since: Timestamp) -> Timestamp {
        after(heard.at.max(since), self.offline_after_seconds)
    }
}

fn news(host: &Host, heard: &Heard) -> Option<Presence> {
    let is_same_kind = |logged: Presence, heard: Presence| {
        std::mem::discriminant(&logged) == std::mem::discriminant(&heard)
    };
    heard.presence.filter(|presence| match host.presence {
        Some(logged) => !is_same_kind(logged, *presence),
        None => true,
    })
}
