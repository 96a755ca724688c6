//! Simulates the rollout of a release, jumping from one report to the next.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::{
    ChannelName, HostName, Signer, Version,
    capability::AgentInfo,
    intent::Epoch,
    log::{Decision, Dispatch, Entry, Fact, OrderKind, Presence, Wait},
    plan::{OnHealthFailure, PlannedHost, Release},
    report::{Fault, Health, Report, Stage, Work},
    time::{Timestamp, after},
};

use super::{Scenario, unsigned, unsigned::NullSigner};
use crate::{Releases, State, apply, plan};

const CENTURY_SECONDS: i64 = 100 * 365 * 86400;

pub struct Simulation {
    pub state: State,
    pub hosts: BTreeMap<HostName, Flight>,
    pub opened: BTreeMap<ChannelName, Timestamp>,
    pub passed: BTreeMap<(ChannelName, u32), Timestamp>,
}

#[derive(Default)]
pub struct Flight {
    pub dispatched: Option<Timestamp>,
    pub last_moved: Option<Timestamp>,
    /// What it waited for until its dispatch, and since when.
    pub waits: Vec<(Timestamp, Wait)>,
}

/// Future reports by time. An empty list marks the opening of a window.
type PendingReports = BTreeMap<Timestamp, Vec<Report>>;

pub fn play(release: &Release, scenario: &Scenario) -> Simulation {
    let release = Arc::new(idealised(release, scenario.start));
    let releases = Releases::from([(release.digest, release.clone())]);
    let mut facts = vec![Fact::Release(release.digest)];
    for name in release.hosts.keys() {
        let is_offline = scenario.offline.contains(name);
        let presence = if is_offline { Presence::Offline } else { Presence::Online };
        facts.push(Fact::Presence { host: name.clone(), presence });
        facts.push(Fact::Report(unsigned(first_report(&release, name, scenario))));
    }

    let state = State::new(release.fleet.clone(), Epoch(0));
    let (hosts, opened, passed) = Default::default();
    let mut played = Simulation { state, hosts, opened, passed };
    let (mut agenda, mut now) = (PendingReports::new(), scenario.start);
    loop {
        let decisions =
            plan(&played.state, &facts, &releases, now).expect("the facts fold").decisions;
        let entry = Entry {
            version: Version,
            sequence: played.state.sequence + 1,
            epoch: played.state.epoch,
            previous: None,
            at: now,
            read: Default::default(),
            facts,
            decisions,
        };
        apply(&mut played.state, &entry, &releases).expect("the decisions fold");
        entry
            .decisions
            .iter()
            .for_each(|decision| played.note(decision, now, scenario, &mut agenda));

        let Some((next, reports)) = agenda.pop_first() else { return played };
        // A newer order ends what a host was doing.
        let is_current = |report: &Report| {
            let order = played.state.hosts.get(&report.host).and_then(|host| host.order.as_ref());
            order.map(|order| order.id) == report.work.as_ref().map(|work| work.order)
        };
        facts = reports.into_iter().filter(is_current).map(unsigned).map(Fact::Report).collect();
        now = next;
    }
}

fn idealised(release: &Release, start: Timestamp) -> Release {
    let mut release = Release { signed_at: start, ..release.clone() };
    let key = NullSigner.public();
    release.hosts.values_mut().for_each(|host| _ = host.key.get_or_insert(key));
    for part in release.channels.values_mut() {
        part.fresh_until = after(start, CENTURY_SECONDS);
        Arc::make_mut(&mut part.plan).waves.iter_mut().for_each(|wave| wave.approval = false);
    }
    release
}

pub fn planned<'a>(release: &'a Release, name: &HostName) -> Option<&'a PlannedHost> {
    release.channels.get(&release.hosts.get(name)?.channel)?.plan.host(name)
}

fn first_report(release: &Release, name: &HostName, scenario: &Scenario) -> Report {
    let before = scenario.against.and_then(|against| planned(against, name));
    let running = before.map_or("earlier".parse().ok(), |before| Some(before.closure.clone()));
    let report = serde_json::json!({
        "version": 1,
        "fleet": release.fleet,
        "host": name,
        "sequence": 1,
        "at": scenario.start,
        "boot": "",
        "running": running,
        "passed": before.map(|before| before.probes_hash),
        "kept": [],
        "held": false,
        "health": Health::Passing,
        "probes": [],
    "agent": AgentInfo::current(),
    });
    serde_json::from_value(report).expect("these are the fields that a report needs")
}

impl Simulation {
    fn note(
        &mut self,
        decision: &Decision,
        now: Timestamp,
        scenario: &Scenario,
        agenda: &mut PendingReports,
    ) {
        match decision {
            Decision::Open { rollout, .. } => {
                _ = self.opened.insert(rollout.id.channel.clone(), now)
            }
            Decision::Pass { rollout, wave, .. } => {
                self.passed.insert((rollout.id.channel.clone(), *wave), now);
            }
            Decision::Wait { hosts, wait, .. } => {
                if let Wait::Window { opens: Some(opens) } = wait {
                    agenda.entry(*opens).or_default();
                }
                for host in hosts {
                    self.hosts.entry(host.clone()).or_default().waits.push((now, wait.clone()));
                }
            }
            Decision::Move(change) => {
                self.hosts.entry(change.host.clone()).or_default().last_moved = Some(now);
            }
            Decision::Dispatch(dispatch) => {
                self.hosts.entry(dispatch.host.clone()).or_default().dispatched.get_or_insert(now);
                for (seconds, report) in self.reports(dispatch, scenario).into_iter().flatten() {
                    agenda.entry(after(now, seconds)).or_default().push(report);
                }
            }
            _ => {}
        }
    }

    /// What the host will report of an order, and how much later.
    fn reports(&self, dispatch: &Dispatch, scenario: &Scenario) -> Option<Vec<(i64, Report)>> {
        let member = self.state.ordered_member(self.state.hosts.id(&dispatch.host)?)?;
        let (order, before) = (member.host.order.as_ref()?.id, member.host.report.as_deref()?);
        let (policy, switch) = (member.rollout.policy(), i64::from(scenario.switch_seconds));
        let soak = member.rollout.plan().waves[dispatch.wave as usize].soak_seconds;
        let as_before = |stage| Report { work: Some(Work::new(order, stage)), ..before.clone() };
        let switched = |stage, health, passed| Report {
            running: Some(dispatch.closure.clone()),
            health,
            passed,
            ..as_before(stage)
        };
        if matches!(dispatch.order, OrderKind::Revert { .. }) {
            return Some(vec![(switch, switched(Stage::Reverted(None), Health::Passing, None))]);
        }

        let soaking = switched(Stage::Soaking { remaining_seconds: soak }, Health::Unknown, None);
        let mut reports = vec![(0, as_before(Stage::Switching)), (switch, soaking)];
        let fault = Fault::Probe { name: "health".into(), detail: "assumed for this plan".into() };
        let fails = switch + i64::from(policy.fail_after_seconds);
        let on_failure = match member.planned.optional {
            true => OnHealthFailure::RollbackAndHalt,
            false => policy.on_health_failure,
        };
        match (scenario.failing.contains(&dispatch.host), on_failure) {
            (false, _) => {
                let passed = Some(member.planned.probes_hash);
                reports.push((
                    switch + i64::from(soak),
                    switched(Stage::Converged, Health::Passing, passed),
                ));
            }
            (true, OnHealthFailure::Halt) => {
                reports.push((
                    fails,
                    switched(Stage::Failed(fault.clone()), Health::Failed(fault), None),
                ));
            }
            (true, OnHealthFailure::RollbackAndHalt) => {
                reports.push((
                    fails,
                    switched(Stage::Reverting(Some(fault.clone())), Health::Unknown, None),
                ));
                reports.push((fails + switch, as_before(Stage::Reverted(Some(fault)))));
            }
        }
        Some(reports)
    }
}
