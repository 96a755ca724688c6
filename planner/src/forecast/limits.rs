//! Turns a simulated rollout into a timeline, and attributes its duration to causes.

use std::collections::BTreeMap;

use nixfleet_proto::{
    HostState, Text,
    log::Wait,
    plan::{ChannelPlan, PlannedHost, Release},
    time::{Span, Timestamp},
};

use super::{
    ChannelForecast, Forecast, HostForecast, Limit, Scenario, WaveForecast,
    play::{Simulation, planned},
};
use crate::{
    explain::{Explainer, Subject},
    state::ChannelId,
};

/// Seconds, by cause.
type Shares = BTreeMap<String, u64>;

pub fn summarise(release: &Release, played: &Simulation, scenario: &Scenario) -> Forecast {
    let reading = Reading { played, scenario };
    let state = &played.state;
    let (mut channels, mut spent) = (Vec::new(), BTreeMap::<ChannelId, (u64, Shares)>::new());
    for id in state.channel_order() {
        let plan = &release.channels[&state[id].name].plan;
        // A channel opens when its last predecessor ends, so start from that one's totals.
        let earlier = state[id].predecessors.iter().filter_map(|earlier| spent.get(earlier));
        let mut shares = earlier
            .max_by_key(|(end, _)| *end)
            .map(|(_, shares)| shares.clone())
            .unwrap_or_default();
        let waves: Vec<_> = (0..plan.waves.len())
            .map(|wave| reading.wave(id, plan, wave as u32, &mut shares))
            .collect();
        spent.insert(id, (waves.iter().filter_map(|wave| wave.end).max().unwrap_or(0), shares));
        channels.push(reading.channel(id, plan, waves));
    }

    let (_, shares) = spent.into_values().max_by_key(|(end, _)| *end).unwrap_or_default();
    let mut limits: Vec<_> =
        shares.into_iter().map(|(cause, seconds)| Limit { cause, seconds }).collect();
    limits.retain(|limit| limit.seconds > 0);
    limits.sort_by_key(|limit| std::cmp::Reverse(limit.seconds));
    let last = played.hosts.values().filter_map(|flight| flight.last_moved).max();
    let before = scenario.against.iter().flat_map(|against| against.hosts.keys());
    Forecast {
        start: scenario.start,
        seconds: last.map_or(0, |last| reading.seconds(last)),
        limits,
        reached: played.hosts.values().filter(|flight| flight.dispatched.is_some()).count(),
        channels,
        removed: before.filter(|name| !release.hosts.contains_key(*name)).cloned().collect(),
    }
}

struct Reading<'a> {
    played: &'a Simulation,
    scenario: &'a Scenario<'a>,
}

impl Reading<'_> {
    fn seconds(&self, at: Timestamp) -> u64 {
        Span::between(self.scenario.start, at).0
    }

    fn channel(
        &self,
        id: ChannelId,
        plan: &ChannelPlan,
        waves: Vec<WaveForecast>,
    ) -> ChannelForecast {
        let state = &self.played.state;
        let explain = |subject| Explainer::new(state, state.at).explain(subject).sentence;
        let rollout = state[id].latest.map(|key| &state[key]);
        let reason = match (rollout, state[id].queue.last()) {
            (Some(rollout), _) if rollout.is_advancing() => explain(Subject::Rollout(rollout)),
            (Some(rollout), _) => Text::new(&rollout.reason),
            (None, offer) => {
                offer.map(|offer| explain(Subject::Offer(id, offer))).unwrap_or_default()
            }
        };
        ChannelForecast {
            id: plan.id.clone(),
            state: rollout.map(|rollout| rollout.state),
            reason,
            waves,
        }
    }

    fn wave(
        &self,
        id: ChannelId,
        plan: &ChannelPlan,
        wave: u32,
        shares: &mut Shares,
    ) -> WaveForecast {
        let (played, channel) = (self.played, &plan.id.channel);
        let passed = |wave| played.passed.get(&(channel.clone(), wave)).copied();
        let start = wave.checked_sub(1).map_or(played.opened.get(channel).copied(), passed);
        let members = || plan.hosts.iter().filter(|host| host.wave == wave);
        let required = || members().filter(|host| !host.optional);
        let flights = || required().filter_map(|host| played.hosts.get(&host.name));
        let at_rest = flights()
            .filter(|flight| flight.dispatched.is_some())
            .filter_map(|flight| flight.last_moved);
        let end = passed(wave).or(at_rest.max());

        // The waits of the last host to be dispatched explain the wave's duration.
        let soak_seconds = plan.waves[wave as usize].soak_seconds;
        let mut own = Shares::new();
        let last = flights().max_by_key(|flight| flight.dispatched);
        if let Some((last, start)) = last.zip(start)
            && let Some(dispatched) = last.dispatched
        {
            let ends = last.waits.iter().skip(1).map(|(since, _)| *since).chain([dispatched]);
            for ((since, wait), until) in last.waits.iter().zip(ends) {
                let seconds = Span::between(start.max(*since), until.min(dispatched)).0;
                *own.entry(cause(wait)).or_default() += seconds;
            }
            *shares.entry("switching".into()).or_default() +=
                u64::from(self.scenario.switch_seconds);
            *shares.entry("soaks".into()).or_default() += u64::from(soak_seconds);
        }
        own.retain(|_, seconds| *seconds > 0);
        own.iter()
            .for_each(|(cause, seconds)| *shares.entry(cause.clone()).or_default() += seconds);
        WaveForecast {
            soak_seconds,
            approval: plan.waves[wave as usize].approval,
            start: start.filter(|_| end.is_some()).map(|start| self.seconds(start)),
            end: end.map(|end| self.seconds(end)),
            limit: own.into_iter().max_by_key(|(_, seconds)| *seconds).map(|(cause, _)| cause),
            hosts: members().map(|host| self.host(id, host)).collect(),
        }
    }

    fn host(&self, channel: ChannelId, host: &PlannedHost) -> HostForecast {
        let state = &self.played.state;
        let before = self.scenario.against.and_then(|against| planned(against, &host.name));
        let member = state
            .acting(channel)
            .and_then(|acting| state.member_of(acting, state.hosts.id(&host.name)?));
        let dispatched = self.played.hosts.get(&host.name).and_then(|flight| flight.dispatched);
        HostForecast {
            name: host.name.clone(),
            from: before.map(|before| before.closure.clone()),
            to: host.closure.clone(),
            changes: before.is_none_or(|before| {
                (&before.closure, before.probes_hash) != (&host.closure, host.probes_hash)
            }),
            dispatched: dispatched.map(|at| self.seconds(at)),
            state: member.map_or(HostState::Pending, |member| member.status.step.state()),
            skipped: member.is_some_and(|member| member.status.skipped),
            optional: host.optional,
        }
    }
}

fn cause(wait: &Wait) -> String {
    match wait {
        Wait::Budget { name } => format!("budget {name}"),
        Wait::Edge { .. } => "edges".into(),
        Wait::Window { .. } => "windows".into(),
        Wait::DownloadSlot => "maxDownloads".into(),
        other => other.to_string(),
    }
}
