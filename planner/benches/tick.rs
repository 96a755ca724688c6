//! One tick over a large fleet, with a budget of a tenth over all hosts and as many edges.

use std::{fmt::Write, hint::black_box};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use nixfleet_manifests::{Fleet, Format, Stamp};
use nixfleet_planner::{Releases, State, apply, forecast::unsigned, plan};
use nixfleet_proto::{
    Digest, HostName, Identity, Version,
    intent::Epoch,
    log::{Decision, Entry, Fact, Presence},
    time::Timestamp,
};
use serde_json::json;

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn name(number: usize) -> HostName {
    format!("host-{number:06}").parse().unwrap()
}

struct Bench {
    state: State,
    releases: Releases,
    probes: Digest,
}

impl Bench {
    /// The first tenth of the hosts is in flight, and gates the last tenth. The rest is Pending.
    fn new(hosts: usize) -> Self {
        let mut text = format!(
            "channels.stable = {{ rolloutPolicy = 'one-wave', freshnessWindow = 1440 }}\n\
             rolloutPolicies.one-wave = {{}}\n\
             disruptionBudgets = [{{ selector = {{ all = true }}, maxInFlight = {} }}]\n",
            hosts / 10
        );
        for number in 0..hosts {
            let key = Identity::from_seed(Digest::of(number.to_be_bytes()).as_bytes()).public();
            let host = name(number);
            let _ = writeln!(
                text,
                "[hosts.{host}]\nchannel = 'stable'\npubkey = '{key}'\nclosureHash = 'new-{host}'"
            );
            if number < hosts / 10 {
                let gated = name(hosts - 1 - number);
                let _ = writeln!(text, "[[edges]]\ngates = '{host}'\ngated = '{gated}'");
            }
        }
        let fleet = Fleet::parse(text.as_bytes(), Format::Toml, NOW).unwrap();
        let release = fleet.preview(&Stamp::new("v1".parse().unwrap(), NOW)).unwrap();
        let mut bench = Self {
            state: State::new(release.fleet.clone(), Epoch(1)),
            probes: release.channels.values().next().unwrap().plan.hosts[0].probes_hash,
            releases: Releases::from([(release.digest, release.clone())]),
        };

        let mut facts = vec![Fact::Release(release.digest)];
        for number in 0..hosts {
            facts.push(bench.report(number, false));
            facts.push(Fact::Presence { host: name(number), presence: Presence::Online });
        }
        let decisions = bench.plan(&facts);
        assert_eq!(dispatches(&decisions), hosts / 10);
        let (version, sequence, epoch, previous, at) = (Version, 1, Epoch(1), None, NOW);
        let read = Default::default();
        let entry = Entry { version, sequence, epoch, previous, at, read, facts, decisions };
        apply(&mut bench.state, &entry, &bench.releases).unwrap();
        bench
    }

    fn plan(&self, facts: &[Fact]) -> Vec<Decision> {
        plan(black_box(&self.state), facts, &self.releases, NOW).unwrap().decisions
    }

    fn report(&self, number: usize, is_converged: bool) -> Fact {
        let host = name(number);
        let mut report = json!({
            "version": 1, "fleet": "default", "host": host, "sequence": 1, "at": NOW, "boot": "1",
            "running": "old", "kept": [], "held": false, "health": "passing", "probes": [],
        });
        if is_converged {
            report["sequence"] = json!(2);
            report["running"] = json!(format!("new-{host}"));
            report["passed"] = json!(self.probes);
            // Hosts are dispatched by name, and orders count on from the clock.
            let order = json!({ "epoch": 1, "sequence": NOW.as_microsecond() + number as i64 });
            report["work"] = json!({ "order": order, "stage": "converged" });
        }
        Fact::Report(unsigned(serde_json::from_value(report).unwrap()))
    }
}

fn dispatches(decisions: &[Decision]) -> usize {
    decisions.iter().filter(|decision| matches!(decision, Decision::Dispatch(_))).count()
}

fn tick(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("tick");
    group.sample_size(20);
    for hosts in [10_000, 100_000] {
        group.throughput(Throughput::Elements(hosts as u64));
        let bench = Bench::new(hosts);
        for (case, freed) in [("budget full", 0), ("one slot freed", 1), ("all freed", hosts / 10)]
        {
            let facts: Vec<_> = (0..freed).map(|host| bench.report(host, true)).collect();
            assert_eq!(dispatches(&bench.plan(&facts)), freed);
            group.bench_function(BenchmarkId::new(case, hosts), |b| b.iter(|| bench.plan(&facts)));
        }
    }
    group.finish();
}

criterion_group!(benches, tick);
criterion_main!(benches);
