//! `/metrics`, the example alert rules, and logs as JSON.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use super::{Site, start};
use crate::harness::{Fleet, Sandbox, wait_until};

/// The sum of the series of `nixfleet_NAME` that have each of `labels`.
pub fn read(site: &Site, name: &str, labels: &[&str]) -> Option<f64> {
    let (text, start) = (site.get("/metrics").text(), format!("nixfleet_{name}{{"));
    let has = |line: &&str| {
        let quoted = |label: &&str| format!("{}\"", label.replacen('=', "=\"", 1));
        line.starts_with(&start) && labels.iter().all(|label| line.contains(&quoted(label)))
    };
    let values = text.lines().filter(has).map(|line| line.rsplit(' ').next().unwrap().parse());
    values.map(Result::unwrap).reduce(|sum: f64, value| sum + value)
}

#[test]
fn metrics_and_json_logs_follow_the_fleet() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).with(
        r#"hosts.a.tags = ["q\"\\ #"]
        disruptionBudgets = [{ selector = { tags = ["q\"\\ #"] }, maxInFlight = 1 }]"#,
    );
    fleet.host("a").block("activate");
    let hook = super::notifications::Receiver::start();
    let flags = format!("--log-format json --notify json={}/json", hook.url);
    let site = start(&mut fleet, "v1", &flags);
    let becomes = |name: &str, labels: &[&str], value: f64| {
        let what = format!("{name} {labels:?} to be {value}");
        wait_until(&what, || read(&site, name, labels) == Some(value));
    };
    becomes("hosts", &["channel=stable", "state=Activating", "fleet=default"], 1.);
    becomes("budget_used", &[], 1.);
    becomes("rollouts_total", &["outcome=Terminal"], 0.);
    fleet.host("a").unblock("activate");
    becomes("rollouts_total", &["outcome=Terminal"], 1.);
    becomes("hosts", &["state=Converged"], 2.);
    becomes("budget_used", &[], 0.);
    becomes("budget_cap", &[], 1.);
    becomes("leader", &[], 1.);
    let rollout = fleet.query(&["rollout", "show", "stable"]);
    let time = |key: &str| rollout[key].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let took = time("endedAt").duration_since(time("openedAt")).as_secs_f64();
    assert!((read(&site, "rollout_duration_seconds_sum", &[]).unwrap() - took).abs() < 0.01);
    assert!((80_000.0..=86_400.).contains(&read(&site, "release_fresh_seconds", &[]).unwrap()));
    assert!(read(&site, "tick_duration_seconds_count", &[]) > Some(2.));

    fleet.release("v2-bad");
    becomes("alerts", &["kind=halted"], 1.);
    becomes("rollout_state", &["state=Halted"], 1.);
    fleet.write("release/fleet.resolved.json.sig", [0; 64]);
    becomes("alerts", &["kind=release-rejected"], 1.);
    assert!(read(&site, "rejections_total", &["kind=release"]) >= Some(1.));

    let text = site.get("/metrics").text();
    fleet.write("metrics", &text);
    fleet.shell("promtool check metrics <metrics").ok();
    let rules = Sandbox::repository().join("packaging/prometheus/alerts.yml");
    let manual = fs::read_to_string(Sandbox::repository().join("docs/monitoring.md")).unwrap();
    let rules = fs::read_to_string(rules).unwrap();
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("nixfleet_")) {
        assert!(text.contains(&format!("\n{name}{{")), "the rules use {name}");
    }
    for line in text.lines().filter_map(|line| line.strip_prefix("# TYPE nixfleet_")) {
        let name = line.split(' ').next().unwrap();
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }

    let log = fleet.down(Signal::TERM).ok().stderr;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let sent = lines.iter().find(|line| line["transition"] == "Pending -> Activating").unwrap();
    assert_eq!([&sent["level"], &sent["host"], &sent["rollout"]], ["INFO", "a", "stable@v1"]);
    assert!(lines.iter().any(|line| line["kind"] == "alert" && line["level"] == "WARN"));
}

#[test]
fn each_example_rule_fires_when_it_should_and_not_before() {
    let sandbox = Sandbox::new();
    sandbox.set_env("REPOSITORY", Sandbox::repository());
    let lines = r#"cd "$REPOSITORY"
        promtool check rules --lint-fatal packaging/prometheus/alerts.yml
        promtool test rules tests/e2e/console/alerts.test.yml"#;
    sandbox.shell(lines).ok();
}
