//! Turns heartbeats, and their absence, into facts.

use std::collections::BTreeMap;

use nixfleet_planner::{ListedHost, State};
use nixfleet_proto::{
    HostName, Text,
    log::{Fact, Presence},
    report::Heartbeat,
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after, seconds_between},
};

/// If the last heartbeat poll is older than this, the process was paused. Do not plan until the
/// outage is recorded.
const HEARING_SECONDS: i64 = 10;

/// After even the shortest outage, hosts get this long to reconnect.
const RECONNECT_SECONDS: i64 = 10;

/// What one reconciler has heard since it started. None of it is stored: silence counts only
/// while someone is listening.
#[derive(Debug, Clone)]
pub(crate) struct FailureDetector {
    offline_after_seconds: u32,
    /// From when to when every heartbeat was heard. `None` while it is not listening.
    listening: Option<(Timestamp, Timestamp)>,
    /// No host goes offline before this. Finding it takes a look at every host.
    next_overdue: Option<Timestamp>,
    /// Set from the start of an outage until that is logged.
    gap: Option<Gap>,
    heard: BTreeMap<HostName, Heard>,
    /// Why the bus takes no new connections. Meanwhile no silence counts.
    bus_limit: Option<Text>,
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

impl FailureDetector {
    pub fn new(offline_after_seconds: u32) -> Self {
        let (gap, heard) = (Some(Gap::BeforeStart), BTreeMap::new());
        Self {
            offline_after_seconds,
            listening: None,
            next_overdue: None,
            gap,
            heard,
            bus_limit: None,
        }
    }

    pub fn heard_until(&self) -> Option<Timestamp> {
        self.listening.map(|(_, until)| until)
    }

    pub fn is_current(&self, now: Timestamp) -> bool {
        self.heard_until().is_some_and(|until| seconds_between(until, now) < HEARING_SECONDS)
    }

    pub fn connected(&mut self, now: Timestamp) {
        self.listening = Some((self.listening.map_or(now, |(since, _)| since), now));
        // The clock may have been set back.
        self.heard.values_mut().for_each(|heard| heard.at = heard.at.min(now));
    }

    pub fn disconnected(&mut self, now: Timestamp) {
        self.listening = None;
        self.gap.get_or_insert(Gap::From(now));
    }

    /// Treats the time since `start` as an outage, though heartbeats came.
    pub fn excuse_since(&mut self, start: Timestamp) {
        if let Some(until) = self.heard_until() {
            self.disconnected(start);
            self.connected(until);
        }
    }

    /// Says whether that is a change.
    pub fn set_bus_limit(&mut self, cause: Option<Text>, now: Timestamp) -> bool {
        let is_change = cause.is_some() != self.bus_limit.is_some();
        if is_change {
            self.bus_limit = cause;
            self.excuse_since(after(now, -i64::from(self.offline_after_seconds)));
        }
        is_change
    }

    /// Says whether the heartbeat tells something that the log does not.
    pub fn heartbeat(
        &mut self,
        state: &State,
        host: &HostName,
        heartbeat: &Heartbeat,
        now: Timestamp,
    ) -> bool {
        let presence = match seconds_between(now, heartbeat.at) {
            ahead_seconds if ahead_seconds.abs() > CLOCK_TOLERANCE_SECONDS => {
                Presence::Skewed { ahead_seconds }
            }
            _ => Presence::Online,
        };
        let heard = Heard { at: now, presence: Some(presence) };
        self.heard.insert(host.clone(), heard);
        state.listed(host).is_some_and(|host| news(host, &heard).is_some())
    }

    /// Every heartbeat up to `now` has been given. Says whether a host is now overdue.
    pub fn advance(&mut self, state: &State, now: Timestamp) -> bool {
        self.listening = self.listening.map(|(since, _)| (since, now));
        let is_past = |at: Option<Timestamp>| at.is_some_and(|at| at <= now);
        if is_past(self.next_overdue) {
            self.find_next_overdue(state);
        }
        is_past(self.next_overdue)
    }

    /// The facts for a tick. They come again until the log holds them.
    pub fn facts(&mut self, state: &State) -> Vec<Fact> {
        let Some((since, now)) = self.listening else { return Vec::new() };
        let limit = (self.bus_limit.as_ref() != state.bus_limit())
            .then(|| Fact::BusLimit(self.bus_limit.clone()));
        let mut facts = Vec::from_iter(limit.into_iter().chain(self.outage(state, since)));
        self.heard.retain(|name, _| !state.was_removed(name));
        for host in state.roster() {
            let heard = match self.heard.get(host.name()) {
                Some(heard) => *heard,
                None => *self
                    .heard
                    .entry(host.name().clone())
                    .or_insert(Heard { at: now, presence: None }),
            };
            let presence = match now < self.overdue_at(heard, since) {
                // A heartbeat from before an outage says nothing of now.
                true => news(host, &heard).filter(|_| now < self.overdue_at(heard, heard.at)),
                false => (host.offline_since().is_none() && self.bus_limit.is_none())
                    .then_some(Presence::Offline),
            };
            facts.extend(
                presence.map(|presence| Fact::Presence { host: host.name().clone(), presence }),
            );
        }
        facts
    }

    fn outage(&mut self, state: &State, until: Timestamp) -> Option<Fact> {
        // A grace that was logged while the clock was ahead would last until that time.
        if state.grace_until()
            > after(
                self.heard_until()?,
                i64::from(self.offline_after_seconds) + CLOCK_TOLERANCE_SECONDS,
            )
        {
            return Some(Fact::Outage { since: until, grace_seconds: self.offline_after_seconds });
        }
        let is_logged = state.grace_until() > until && state.at() >= until;
        if is_logged || !state.has_flights() {
            self.gap = None;
        }
        let since = match self.gap? {
            Gap::BeforeStart => state.at(),
            Gap::From(since) => since,
        };
        let grace = seconds_between(since, until).max(0) + RECONNECT_SECONDS;
        let grace_seconds =
            u32::try_from(grace).unwrap_or(u32::MAX).min(self.offline_after_seconds);
        Some(Fact::Outage { since, grace_seconds: grace_seconds.max(1) })
    }

    /// When the next host goes offline if it stays silent.
    pub fn next_overdue(&self) -> Option<Timestamp> {
        self.next_overdue
    }

    pub fn find_next_overdue(&mut self, state: &State) {
        let watched = state
            .roster()
            .filter(|host| host.offline_since().is_none() && self.bus_limit.is_none());
        // The count for a new host starts at the next tick, which is therefore due.
        let overdue = |host: ListedHost, since| {
            self.heard.get(host.name()).map_or(state.at(), |heard| self.overdue_at(*heard, since))
        };
        self.next_overdue =
            self.listening.and_then(|(since, _)| watched.map(|host| overdue(host, since)).min());
    }

    fn overdue_at(&self, heard: Heard, since: Timestamp) -> Timestamp {
        after(heard.at.max(since), self.offline_after_seconds)
    }
}

fn news(host: ListedHost, heard: &Heard) -> Option<Presence> {
    let is_same_kind = |logged: Presence, heard: Presence| {
        std::mem::discriminant(&logged) == std::mem::discriminant(&heard)
    };
    heard.presence.filter(|presence| match host.presence() {
        Some(logged) => !is_same_kind(logged, *presence),
        None => true,
    })
}
