//! Hosts that behave oddly, on a real bus.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use nixfleet_proto::{Signed, report::ProbeResult};
use rustix::process::Signal;

use super::*;

const SUSPEND: &str = "anomalies.suspend = true";

fn send_forged_reports(fleet: &Fleet, host: &str) {
    block_on(async {
        let (client, _events) = as_host(fleet, host).await;
        for _ in 0..3 {
            let report = report(host, Report::MAX_SEQUENCE);
            client.store_report(&Signed::new(report, &fleet.key("ops").identity)).await.unwrap();
        }
    });
}

/// A second machine with the key of `a`.
fn start_clone(fleet: &mut Fleet) {
    let mut command = fleet.command(crate::harness::AGENT);
    command.args(["--host", "a", "--identity", "keys/host-a", "--state-dir", "clone"]);
    command.args(["--heartbeat", "330ms", "--activator", "hosts/a/activator"]);
    fleet.start_agent_as("clone", &mut command);
}

#[test]
fn two_kinds_of_anomaly_suspend_a_host_until_an_operator_clears_it() {
    let mut fleet = Fleet::new(&["a", "b"]).running();
    start_clone(&mut fleet);
    assert_eq!(fleet.wait_for_alert("shared-key")["host"], "a");
    fleet.stop_agent("clone", Signal::TERM);
    send_forged_reports(&fleet, "a");
    send_forged_reports(&fleet, "b");
    fleet.query_until(&["alerts"], |alerts| {
        alerts.as_array().unwrap().iter().filter(|it| it["kind"] == "bad-signatures").count() == 2
    });
    // This fleet has not opted in.
    assert_eq!(fleet.query(&["host", "show", "a"])["standing"], "enrolled");

    fleet.configure(SUSPEND);
    fleet.release("v2");
    assert_eq!(fleet.wait_for_alert("suspended")["host"], "a");
    fleet.wait_for_agent_to_say("a", "does not know the key");
    // One kind alone suspends nobody.
    fleet.wait("v2").ok();
    assert_eq!([fleet.host("a").current(), fleet.host("b").current()], ["v1", "v2"]);

    fleet.down(Signal::KILL);
    fleet.up();
    assert_eq!(fleet.query(&["why", "a"])["code"], "suspended");
    fleet.line("host clear a").ok();
    fleet.wait_until_it_runs("a", "v2");
    assert!(fleet.query(&["alerts"]).as_array().unwrap().iter().all(|it| it["host"] != "a"));
}

#[test]
fn a_flood_of_large_or_malformed_reports_harms_no_other_host_and_fills_no_disk() {
    const MEBIBYTE: usize = 1 << 20;
    let mut fleet = Fleet::new(&["a", "loud", "garbled"]).with_waves(&[&["a"]]);
    fleet.release("v1");
    fleet.up();
    fleet.start_agent("a");

    let is_over = AtomicBool::new(false);
    let (url, key) = (fleet.url(), fleet.key("host-loud").identity);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.unwrap();
    let [loud, garbled] =
        ["host-loud", "host-garbled"].map(|it| runtime.block_on(bare(&url, &fleet, it)));
    let flood = async {
        let failure = Some("x".repeat(4000).into());
        let probes = vec![ProbeResult { name: "p".into(), enforced: false, failure }; 14];
        let (mut sent, started) = (0, std::time::Instant::now());
        for sequence in 1.. {
            let report = Report { probes: probes.clone(), ..report("loud", sequence) };
            let report = serde_json::to_vec(&Signed::new(report, &key)).unwrap();
            sent += 2 * report.len();
            let rubbish = vec![b'['; report.len()];
            loud.request("nixfleet.default.reports.loud", report.into()).await.unwrap();
            garbled.request("nixfleet.default.reports.garbled", rubbish.into()).await.unwrap();
            // Slow enough that they keep their logins.
            tokio::time::sleep(Duration::from_millis(50)).await;
            if (is_over.load(Ordering::Relaxed) && sent > 24 * MEBIBYTE)
                || started.elapsed() > TIMEOUT
            {
                break;
            }
        }
        let oversized = vec![b' '; 2 * Report::MAX_BYTES];
        let reply = loud.request("nixfleet.default.reports.loud", oversized.into()).await.unwrap();
        assert!(String::from_utf8_lossy(&reply.payload).contains("exceeds maximum"));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(flood));
        fleet.wait_until_it_runs("a", "v1");
        fleet.query_until(&["alerts"], |alerts| {
            let floods = alerts.as_array().unwrap().iter().filter(|it| it["kind"] == "report-rate");
            floods.map(|alert| &alert["host"]).eq(&["garbled", "loud"].map(Value::from))
        });
        is_over.store(true, Ordering::Relaxed);
    });

    assert_eq!(fleet.host("a").activations(), ["v1"]);
    assert!(fleet.line("audit export").ok().stdout.len() < 3 * MEBIBYTE);
    let stored = fleet.shell("du -sm server/bus | cut -f1").ok().stdout;
    assert!(stored.trim().parse::<u32>().unwrap() < 20, "{stored}");
}
