//! `nixfleet release` with given closures: from reading the fleet file to a verified release on disk.

use std::{fmt::Write, fs, time::Duration};

use criterion::{
    BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main,
};
use nixfleet_ci_signer::{Job, ReleaseKey, Signing};
use nixfleet_proto::{Digest, Identity};

const POLICY: &str = r#"
[channels]
edge = { rolloutPolicy = "careful", freshnessWindow = 1440 }
stable = { rolloutPolicy = "careful", freshnessWindow = 1440 }

[rolloutPolicies.careful]
waves = [
  { selector = { tags = ["canary"] }, soakMinutes = 30, minHealthy = 1 },
  { selector = { all = true }, percent = 25, soakMinutes = 10 },
  { selector = { all = true } },
]

[healthChecks]
ssh = { kind = "tcp", port = 22 }
front-page = { kind = "http", url = "http://127.0.0.1/" }
"#;

/// Every host has a key and a closure of its own; each 50 share a budget, and each 100 an edge.
fn fleet_file(hosts: usize) -> String {
    let mut text = POLICY.to_owned();
    for n in 0..hosts {
        let seed = Digest::of(n.to_be_bytes());
        let (key, rack) = (Identity::from_seed(seed.as_bytes()).public(), n / 50);
        let channel = if n < hosts / 10 { "edge" } else { "stable" };
        let role = if n % 100 == 0 { "canary" } else { "web" };
        let _ = writeln!(
            text,
            "[hosts.host-{n}]\nchannel = '{channel}'\ntags = ['{role}', 'rack-{rack}']\n\
             system = 'x86_64-linux'\npubkey = '{key}'\n\
             closureHash = '{seed:.32}-nixos-system-host-{n}-26.05'"
        );
        if n % 50 == 0 {
            let selector = format!("{{ tags = ['rack-{rack}'] }}");
            let _ = writeln!(text, "[[disruptionBudgets]]\nselector = {selector}\nmaxInFlight = 5");
        }
        if n % 100 == 1 {
            let _ = writeln!(text, "[[edges]]\ngates = 'host-{}'\ngated = 'host-{n}'", n - 1);
        }
    }
    text
}

fn release(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("release");
    group.sample_size(10).sampling_mode(SamplingMode::Flat).warm_up_time(Duration::from_secs(1));
    for hosts in [1_000, 10_000, 100_000] {
        group.throughput(Throughput::Elements(hosts as u64));
        let folder = tempfile::tempdir().unwrap();
        let signing = Signing::Key(Box::new(ReleaseKey::from_seed(&[1; 32])));
        let mut job = Job::new(folder.path().join("fleet.toml"), signing);
        job.out = Some(folder.path().join("release"));
        job.channel_ref = Some("v1".parse().unwrap());
        group.bench_function(BenchmarkId::from_parameter(hosts), |bencher| {
            if !job.fleet.exists() {
                fs::write(&job.fleet, fleet_file(hosts)).unwrap();
            }
            bencher.iter(|| job.run(&|_| {}).unwrap());
        });
    }
    group.finish();
}

criterion_group!(benches, release);
criterion_main!(benches);
