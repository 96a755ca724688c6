//! Rollouts on a cluster under seeded faults, judged from what the hosts themselves recorded.

use std::{
    collections::BTreeSet,
    env,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use nixfleet_bus::{Login, OperatorClient};
use nixfleet_proto::{
    Digest, FleetName, Version,
    command::{Action, Command},
    log::Fact,
    time::{Timestamp, after},
};
use rustix::process::Signal;

use super::{
    cluster::{Cluster, ROUTE_PORT, hears_the_bus, kill},
    inspector::Inspector,
    namespaces::{Cut, isolated},
};
use crate::harness::{Fleet, wait_until};

const HOSTS: [&str; 5] = ["a", "b", "c", "d", "e"];
const BUDGET: usize = 2;

#[derive(Debug, Clone, Copy)]
enum Fault {
    KillLeader,
    FreezeLeader,
    /// Kills the server that leads this stream.
    KillServer(&'static str),
    FreezeServer(&'static str),
    /// Cuts a stream's leader off from the other servers, while its clients still reach it.
    SplitOffServer(&'static str),
    /// Cuts the leading reconciler's machine, with its server, off from the other machines.
    SplitOffLeader,
    /// Cuts the leading reconciler's machine off from everything.
    CutOffLeader,
    RestartEveryServer,
}

use Fault::*;

#[test]
fn rollouts_end_right_while_processes_are_killed_and_frozen() {
    isolated(|| run(1, &[KillLeader, FreezeLeader, KillServer("log"), RestartEveryServer], 4));
}

#[test]
fn rollouts_end_right_while_machines_are_partitioned() {
    isolated(|| run(2, &[SplitOffServer("log"), SplitOffLeader], 2));
}

#[test]
#[ignore = "long: run `make test-faults`"]
fn rollouts_end_right_through_many_faults() {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let mut faults =
        vec![KillLeader, FreezeLeader, SplitOffLeader, CutOffLeader, RestartEveryServer];
    for stream in ["log", "reports", "intents"] {
        faults.extend([KillServer(stream), FreezeServer(stream), SplitOffServer(stream)]);
    }
    let seed = number("SEED").unwrap_or_else(|| fastrand::u64(..1_000_000));
    isolated(|| run(seed, &faults, number("ROUNDS").unwrap_or(42) as usize));
}

/// One rollout and one fault in each round. Each fault comes once before any comes again. From
/// then on a fault may also end at any moment, and not only once the rollout has.
fn run(seed: u64, faults: &[Fault], rounds: usize) {
    println!("seed {seed}");
    let fleet = Fleet::new(&HOSTS).with(&format!(
        "disruptionBudgets = [{{ selector = {{ all = true }}, maxInFlight = {BUDGET} }}]
        rolloutPolicies.main.waves = [{{ selector = {{ all = true }}, soakSeconds = 1 }}]"
    ));
    fleet.set_env("NIXFLEET_LOG", "nixfleet=debug");
    let mut cluster = Cluster::running(fleet.with_rollback());
    let (mut random, mut deck) = (Rng::with_seed(seed), Vec::new());
    let (mut log, mut facts) = (cluster.inspector.control().log(), Vec::new());
    let (url, key) = (cluster.fleet.url(), cluster.fleet.key("ops").identity);
    let operator = Login::new(&url, FleetName::default(), key).unwrap();
    let (mut versions, mut commands) = (vec!["v1".to_owned()], Vec::new());

    for round in 0..rounds {
        if deck.is_empty() {
            deck = faults.to_vec();
            random.shuffle(&mut deck);
        }
        let (fault, version) = (deck.pop().unwrap(), format!("v{}", round + 2));
        let is_brief = round >= faults.len() && random.bool();
        let (began, done) = (Instant::now(), AtomicBool::new(false));
        commands.extend(thread::scope(|scope| {
            let sender = scope.spawn(|| send_commands(&operator, &url, &done));
            let stop = SetOnDrop(&done);
            play(&mut cluster, &version, fault, is_brief, &mut random);
            drop(stop);
            sender.join().unwrap()
        }));
        println!("{version}: {fault:?}, brief: {is_brief}, {:.0?}", began.elapsed());
        versions.push(version);

        let reports = stored_reports(&cluster.fleet);
        // The answer to a nudge shows that all that was stored before it has been read.
        wait_until("a tick", || cluster.fleet.nixfleet(&["nudge"]).code == 0);
        facts.extend(cluster.inspector.read_on(&mut log).into_iter().flat_map(|it| it.facts));
        judge_log(&facts, &reports, &commands);
        judge_hosts(&cluster.fleet, &versions);
    }
    let reports = stored_reports(&cluster.fleet).len();
    println!("{rounds} rollouts, {reports} reports and {} commands", commands.len());
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn play(cluster: &mut Cluster, version: &str, fault: Fault, is_brief: bool, random: &mut Rng) {
    cluster.wait_until_whole();
    let target = match fault {
        KillServer(stream) | FreezeServer(stream) | SplitOffServer(stream) => {
            cluster.leader_of(stream)
        }
        _ => cluster.leader(),
    };
    let Cluster { fleet, servers, reconcilers, machines, .. } = cluster;
    fleet.release(version);
    let (count, started) = (random.usize(1..=3), |name: &&&str| {
        fleet.host(name).time_of("activate", version).is_some()
    });
    wait_until("the rollout to get under way", || HOSTS.iter().filter(started).count() >= count);
    // These sleeps pick the moments of a fault. The test must pass for any moments.
    thread::sleep(Duration::from_millis(random.u64(..1200)));
    match fault {
        KillLeader => kill(&mut reconcilers[target]),
        FreezeLeader => reconcilers[target].signal(Signal::STOP),
        KillServer(_) => kill(&mut servers[target]),
        FreezeServer(_) => servers[target].signal(Signal::STOP),
        SplitOffServer(_) => machines[target].cut_off(fleet, Cut::Port(ROUTE_PORT)),
        SplitOffLeader => machines[target].cut_off(fleet, Cut::OtherMachines),
        CutOffLeader => machines[target].cut_off(fleet, Cut::Everything),
        RestartEveryServer => servers.iter_mut().for_each(kill),
    }
    match fault {
        _ if is_brief => thread::sleep(Duration::from_millis(random.u64(..12_000))),
        RestartEveryServer => {}
        SplitOffServer(_) => {
            fleet.wait(version).ok();
            wait_until("every reconciler to leave it", || reconcilers.iter().all(hears_the_bus));
        }
        SplitOffLeader => {
            fleet.wait(version).ok();
            // It still answers on its own server, from what it last knew.
            wait_until("it to miss the bus", || !hears_the_bus(&reconcilers[target]));
            for _ in 0..8 {
                let shown = fleet.query(&["rollout", "show", &format!("stable@{version}")]);
                assert_eq!(shown["state"], "Terminal");
            }
        }
        _ => drop(fleet.wait(version).ok()),
    }
    match fault {
        FreezeLeader => reconcilers[target].signal(Signal::CONT),
        FreezeServer(_) => servers[target].signal(Signal::CONT),
        SplitOffServer(_) | SplitOffLeader | CutOffLeader => machines[target].reconnect(fleet),
        KillLeader | KillServer(_) | RestartEveryServer => {}
    }
    cluster.restart_the_dead();
    cluster.fleet.wait(version).ok();
}

/// Sends commands until `done`, and returns the nonces of those that the bus acknowledged.
fn send_commands(login: &Login, url: &str, done: &AtomicBool) -> Vec<Digest> {
    let inspector = Inspector::new(url.to_owned());
    let client = inspector.retry(async || OperatorClient::connect(login.clone()).await);
    let mut stored = Vec::new();
    let deadline = std::time::Instant::now() + crate::harness::TIMEOUT * 30;
    while !done.load(Ordering::Relaxed) && std::time::Instant::now() < deadline {
        let nonce = Digest::of(fastrand::u128(..).to_le_bytes());
        let command = login.sign(Command {
            version: Version,
            fleet: FleetName::default(),
            key: login.identity().public(),
            nonce,
            expires_at: after(Timestamp::now(), 600),
            action: Action::Nudge,
            reason: None,
        });
        let command = command.unwrap();
        let limit = Duration::from_secs(2);
        let store = async { tokio::time::timeout(limit, client.store_command(&command)).await };
        stored.extend(matches!(inspector.block_on(store), Ok(Ok(()))).then_some(nonce));
        thread::sleep(Duration::from_millis(200));
    }
    stored
}

/// The reports that the bus acknowledged, according to the agents' own logs.
fn stored_reports(fleet: &Fleet) -> BTreeSet<(String, u64)> {
    let mut reports = BTreeSet::new();
    for (name, agent) in &fleet.agents {
        let log = agent.stderr();
        let lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let numbers = lines.filter_map(|line| line.split_once("the bus has stored report "));
        reports.extend(numbers.map(|(_, number)| (name.clone(), number.parse().unwrap())));
    }
    reports
}

fn judge_log(facts: &[Fact], reports: &BTreeSet<(String, u64)>, commands: &[Digest]) {
    let (mut logged_reports, mut logged_commands) = (BTreeSet::new(), BTreeSet::new());
    for fact in facts {
        let is_new = match fact {
            Fact::Report(it) => logged_reports.insert((it.host.to_string(), it.sequence)),
            Fact::Command(command) => logged_commands.insert(command.nonce),
            Fact::Restored { .. } => panic!("the log has lost its end: {fact:?}"),
            _ => true,
        };
        assert!(is_new, "the log holds this twice: {fact:?}");
    }
    assert!(reports.len() > HOSTS.len() && !commands.is_empty(), "there is nothing to judge");
    let lost: Vec<_> = reports.difference(&logged_reports).collect();
    assert!(lost.is_empty(), "stored reports are not in the log: {lost:?}");
    let lost: Vec<_> = commands.iter().filter(|it| !logged_commands.contains(it)).collect();
    assert!(lost.is_empty(), "stored commands are not in the log: {lost:?}");
}

fn judge_hosts(fleet: &Fleet, versions: &[String]) {
    let mut flights = Vec::new();
    for host in HOSTS.map(|name| fleet.host(name)) {
        assert_eq!(host.activations(), versions, "{}", host.dir.display());
        assert_eq!(Some(&host.committed()), versions.last());
        let time = |verb, version: &str| host.time_of(verb, version).unwrap();
        flights.extend(versions.iter().map(|it| time("activate", it)..time("commit", it)));
    }
    let at_once = |at| flights.iter().filter(|flight| flight.contains(&at)).count();
    let most = flights.iter().map(|flight| at_once(flight.start)).max().unwrap();
    assert!(most <= BUDGET, "{most} hosts were in flight at once: {flights:?}");
}
