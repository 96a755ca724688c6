//! Which host an agent is, and what it runs.

use nixfleet_agent_machine::Machine;
use nixfleet_proto::{FleetName, intent::Order};

use crate::*;

#[test]
fn a_leaf_of_another_name_is_taken_only_if_ci_signed_that_name_for_the_key() {
    let key = identity(9).public();
    for (listed, is_taken) in
        [(Some(key), true), (Some(identity(8).public()), false), (None, false)]
    {
        let mut host = Host::new();
        let state = host.machine.state().clone();
        host.machine = Machine::new(FleetName::default(), "old".parse().unwrap(), trust(), state);
        host.machine.set_key(key);
        host.machine.set_name("a".parse().unwrap());
        let pubkey = listed.map(|key| format!(", pubkey = '{key}'")).unwrap_or_default();
        let order = host.activation(&Draft { host: &pubkey, ..host.draft("v1", "") });
        match (host.order(Order::Activate(order)).wait(300).stage(), is_taken) {
            (stage, true) => assert_eq!(stage, Stage::Converged),
            (stage, false) => assert_refused(stage, "the leaf is for host a, not old"),
        }
    }
}

#[test]
fn a_host_that_cannot_be_seen_reports_the_error_and_declines_a_switch() {
    let mut host = Host::after(&["v1"], "");
    host.world.error = Some("no volume".into());
    assert!(matches!(host.activate("v2", "").stage(), Stage::Declined(Decline::Busy(_))));
    assert_eq!(host.report().observation_error.as_ref().unwrap().as_str(), "no volume");
    host.world.error = None;
    assert_eq!(host.wait(1).report().observation_error, None);
}

#[test]
fn an_agent_that_starts_unable_to_see_the_host_reports_that_and_later_goes_on_with_its_soak() {
    let mut host = Host::new();
    let running = host.activate("v1", ROLLBACK).world.running.take();
    host.world.error = Some("no volume".into());
    host.restart();
    assert!(host.wait(1000).report().observation_error.is_some());
    (host.world.running, host.world.error) = (running, None);
    assert_eq!(host.wait(1).wait(300).stage(), Stage::Converged);
}
