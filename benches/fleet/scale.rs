//! A large fleet: three waves, a budget of 10%, and no soak.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use nixfleet_agent::OperationKind;

use crate::{
    floor::{self, Traffic},
    rig::{Rig, Shape, host_name},
    server::cpu_seconds,
    show, show_median, until,
};

fn shape(hosts: usize) -> Shape {
    let waves = "{ selector = { all = true }, percent = 1 }, \
                 { selector = { all = true }, percent = 25 }, { selector = { all = true } }";
    Shape { hosts, budget: "maxInFlightPct = 10", waves, debounce: "10ms" }
}

pub async fn measure(hosts: usize) {
    let mut rig = Rig::start(shape(hosts / 10)).await;
    let (small, _) = roll_out(&mut rig, hosts / 10).await;
    run_everywhere(&rig, hosts / 10).await;
    rig.stop().await;

    let mut rig = Rig::start(shape(hosts)).await;
    let (large, traffic) = roll_out(&mut rig, hosts).await;
    show("  against a tenth of the hosts", format!("{:.1} times", large.div_duration_f64(small)));
    query(&rig, hosts).await;
    restart_bus(&mut rig, hosts).await;
    rig.stop().await;

    let floor = floor::measure(&traffic).await;
    let Traffic { intents, reports, .. } = traffic;
    show(format!("the floor: {intents} intents, {reports} reports"), format!("{floor:.2?}"));
    show("  the rollout against it", format!("{:.2} times", large.div_duration_f64(floor)));
}

/// From the start of `publish` to the end of `rollout wait`.
async fn roll_out(rig: &mut Rig, hosts: usize) -> (Duration, Traffic) {
    rig.sign_next().await;
    let watched = format!("nixfleet.default.notify.{}", host_name(0));
    let mut its_intents = rig.observer.subscribe(watched).await.unwrap();
    let streams =
        async || (rig.stream("intents").await.unwrap(), rig.stream("reports").await.unwrap());
    let cpu = || {
        let own = cpu_seconds(std::process::id());
        [rig.server.process.cpu_seconds(), rig.reconciler.cpu_seconds(), own]
    };
    let (before, cpu_before) = (streams().await, cpu());
    let start = rig.publish().await;
    rig.wait().await;
    let (time, cpu_after, after) = (start.elapsed(), cpu(), streams().await);

    its_intents.drain().await.unwrap();
    let sizes: Vec<_> = its_intents.map(|intent| intent.payload.len()).collect().await;
    let [bus, reconciler, agents] = [0, 1, 2].map(|at| cpu_after[at] - cpu_before[at]);
    show(format!("a rollout to {hosts} hosts"), format!("{time:.2?}"));
    show(
        "  processor time",
        format!("bus {bus:.1}s, reconciler {reconciler:.1}s, agents {agents:.1}s"),
    );
    show("  the largest intent of one host", format!("{} bytes", sizes.iter().max().unwrap()));
    let traffic = Traffic {
        hosts,
        intents: (after.0.last_sequence - before.0.last_sequence) as usize,
        reports: (after.1.last_sequence - before.1.last_sequence) as usize,
        intent_bytes: sizes.iter().sum::<usize>() / sizes.len(),
        report_bytes: (after.1.bytes / after.1.messages) as usize,
    };
    (time, traffic)
}

async fn run_everywhere(rig: &Rig, hosts: usize) {
    let mut times = Vec::new();
    for _ in 0..5 {
        let start = Instant::now();
        let result = rig.json(&["run", "nothing", "--target", "all"]).await;
        times.push(start.elapsed());
        assert_eq!(result["summary"]["ok"], hosts);
    }
    show_median(format!("a parallel run of `true` on {hosts} hosts"), times);
}

async fn query(rig: &Rig, hosts: usize) {
    let (host, rollout) = (host_name(hosts / 2), rig.rollout());
    let events = ["rollout", "events", &rollout, "--host", &host];
    for args in [&["why", &host][..], &["status"], &events] {
        let mut times = Vec::new();
        for _ in 0..21 {
            let start = Instant::now();
            rig.run(args).await;
            times.push(start.elapsed());
        }
        show_median(format!("nixfleet {}", args.join(" ")), times);
    }
}

async fn restart_bus(rig: &mut Rig, hosts: usize) {
    rig.sign_next().await;
    rig.publish().await;
    until("a third of the hosts", async || rig.swarm.count(OperationKind::Commit) > hosts / 3)
        .await;
    let start = Instant::now();
    rig.server.kill_and_start().await;
    rig.until_all_are_heard().await;
    show(
        "kill -9 of the bus in mid-rollout, to each host heard again",
        format!("{:.1?}", start.elapsed()),
    );
    rig.wait().await;
    let detail = rig.json(&["rollout", "show", &rig.rollout()]).await;
    let members = detail["hosts"].as_array().unwrap().iter();
    let converged = members.filter(|host| host["state"] == "Converged").count();
    show("  hosts skipped or failed", hosts - converged);
    show("  memory of the bus", format!("{} MB", rig.server.process.megabytes("VmRSS")));
}

pub async fn years(hosts: usize, rollouts: usize) {
    let mut rig = Rig::start(shape(hosts)).await;
    for number in 2..=rollouts {
        rig.sign_next().await;
        rig.publish().await;
        rig.wait().await;
        if number == 2 || number % 5 == 0 {
            let [now, peak] = ["VmRSS", "VmHWM"].map(|field| rig.reconciler.megabytes(field));
            show(
                format!("reconciler memory after {number} rollouts"),
                format!("{now} MB (peak {peak} MB)"),
            );
        }
    }
    let events = rig.run(&["rollout", "events", &rig.rollout(), "--json"]).await;
    let last = events.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap();
    let events = serde_json::from_slice::<serde_json::Value>(last).unwrap()["seq"].clone();
    let mut times = Vec::new();
    for _ in 0..11 {
        times.push(rig.replace_reconciler().await);
    }
    show_median(format!("cold start after {events} events, to the first tick"), times);
    rig.stop().await;
}
