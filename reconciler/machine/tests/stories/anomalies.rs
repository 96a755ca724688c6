//! Which failures and silences count against a host.

use nixfleet_proto::{access::Standing, report::Fault};

use crate::*;

const SUSPEND: &str = "anomalies.suspend = true\n";

impl Story {
    /// Three times over, these hosts fail their probes, go silent, and come back.
    fn flap(&mut self, hosts: &[&'static str]) -> &mut Self {
        let failed = Health::Failed(Fault::Probe { name: "service".into(), detail: "down".into() });
        for _ in 0..3 {
            hosts.iter().for_each(|host| _ = self.report(host, |it| it.health = failed.clone()));
            self.silent.extend(hosts);
            self.pass(210).silent.clear();
            hosts.iter().for_each(|host| _ = self.report(host, |it| it.health = Health::Passing));
            self.pass(120);
        }
        self
    }

    fn suspended(&self) -> Vec<String> {
        let hosts = self.view(|it| it.hosts()).into_iter();
        hosts
            .filter(|it| it.standing == Standing::Suspended)
            .map(|it| it.name.to_string())
            .collect()
    }
}

#[test]
fn a_host_that_alone_keeps_failing_and_going_silent_stays_suspended() {
    let mut story = Story::new(SUSPEND);
    let alerts = story.flap(&["a"]).alerts();
    assert!(alerts.contains("a repeated-failures, a missed-heartbeats"), "{alerts}");
    assert!(!story.logins.hosts.contains_key(&name("a")));
    assert!(!story.pass(2 * HOUR).alerts().contains("repeated-failures"));
    assert_eq!(story.suspended(), ["a"]);
}

#[test]
fn a_kind_of_anomaly_that_the_fleet_ignores_does_not_count() {
    let mut story = Story::new(&format!("{SUSPEND}anomalies.ignore = ['missed-heartbeats']"));
    assert_eq!(story.flap(&["a"]).alerts(), "a repeated-failures");
    assert!(story.suspended().is_empty());
}

#[test]
fn what_hosts_go_through_together_is_an_outage() {
    let mut story = Story::new(SUSPEND);
    story.flap(&["a", "b"]).silent.extend(["a", "b"]);
    assert_eq!(story.pass(HOUR).alerts(), "");
    story.silent.insert("c");
    assert_eq!(story.pass(HOUR / 2).alerts(), "c missed-heartbeats");
}

#[test]
fn what_a_host_goes_through_in_a_rollout_does_not_count() {
    let waves = "rolloutPolicies.main.waves = [{ selector.hosts = ['c'] }]";
    let mut story = Story::new(&format!("{SUSPEND}{waves}"));
    let facts = story.facts(|it| it.push("v1").flap(&["c"]).flap(&["a"]));
    assert!(!facts.iter().any(|fact| matches!(fact, Fact::Anomaly { .. })));
}

#[test]
fn two_agents_that_take_turns_with_one_key_are_found_but_a_restart_is_not() {
    let mut story = Story::new("");
    for (instance, alerts) in [(1, ""), (2, ""), (1, "a shared-key")] {
        let mut heartbeat = story.heartbeat("a");
        heartbeat.instance = Some(instance);
        story.give(Input::Heartbeats(story.now, vec![(name("a"), heartbeat)]));
        assert_eq!(story.alerts(), alerts);
    }
}
