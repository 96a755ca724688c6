//! Whoever controls the bus cannot choose what a host runs.

use std::fs;

use jiff::Timestamp;
use nixfleet_manifests::Trust;
use nixfleet_proto::{
    intent::{Activation, Order},
    report::{Decline, Stage},
    time::after,
};
use rustix::process::Signal;
use serde_json::{Value, value::RawValue};

use super::rig::{Rig, assert_is, release_key};
use crate::harness::wait_until;

fn answer(rig: &mut Rig, closure: &str, spoil: impl FnOnce(&Rig, &mut Activation)) -> Stage {
    let mut activation = rig.activation(closure);
    spoil(rig, &mut activation);
    let order = rig.order(Order::Activate(activation));
    rig.outcome(order)
}

fn edit(raw: &mut Box<RawValue>, from: &str, to: &str) {
    assert!(raw.get().contains(from));
    *raw = RawValue::from_string(raw.get().replace(from, to)).unwrap();
}

#[test]
fn an_intent_that_ci_did_not_sign_so_is_refused_and_reported() {
    let mut rig = Rig::start(&[]);
    rig.converge("v1");
    let now = Timestamp::now();
    type Spoil<'a> = &'a dyn Fn(&Rig, &mut Activation);
    let cases: [(&str, Spoil); 9] = [
        ("no trusted key", &|rig, it| it.proof = rig.proof("v2", "a", now, "stranger")),
        ("no trusted key", &|_, it| edit(&mut it.proof.seal.body, "1440", "9999")),
        ("for host b", &|rig, it| it.proof = rig.proof("v2", "b", now, "ci")),
        ("leaf", &|_, it| edit(&mut it.proof.leaf, "\"v2\"", "\"evil\"")),
        ("leaf", &|_, it| {
            edit(&mut it.proof.leaf, "\"waveIndex\":0", "\"waveIndex\":1");
            it.wave = 1;
        }),
        ("for wave 0, not 1", &|_, it| it.wave = 1),
        ("for stable@v3", &|rig, it| it.proof = rig.proof("v3", "a", now, "ci")),
        ("stale", &|rig, it| it.proof = rig.proof("v2", "a", after(now, -90_000), "ci")),
        ("older", &|rig, it| it.proof = rig.proof("v2", "a", after(now, -3600), "ci")),
    ];
    for (words, spoil) in cases {
        // The agent must still refuse an older release after a restart.
        if words == "older" {
            rig.restart_agent(Signal::KILL);
        }
        assert_is!(answer(&mut rig, "v2", spoil), Stage::Refused(_), words);
    }
    let revert = rig.revert("v0");
    assert_is!(rig.outcome(revert), Stage::Refused(_), "no operator signed");
    assert!(rig.host().calls().iter().all(|call| call.closure == "v1"));
    rig.converge("v2");
}

#[test]
fn a_late_order_and_a_seal_from_the_future_are_put_off() {
    let mut rig = Rig::start(&[]);
    let now = Timestamp::now();
    let late = answer(&mut rig, "v1", |_, it| it.start_by = now);
    assert_eq!(late, Stage::Declined(Decline::Expired));
    let early =
        answer(&mut rig, "v1", |rig, it| it.proof = rig.proof("v1", "a", after(now, 900), "ci"));
    assert_eq!(early, Stage::Declined(Decline::Clock));
    assert!(rig.host().calls().is_empty());
}

#[test]
fn the_hold_file_keeps_a_host_out_until_it_is_removed() {
    let mut rig = Rig::start(&[]);
    rig.report_when(|report| !report.held);
    let hold = rig.fleet.write("hosts/a/state/hold", "");
    rig.report_when(|report| report.held);
    assert_eq!(rig.roll_out("v1"), Stage::Declined(Decline::Held));
    assert!(rig.host().calls().is_empty());
    fs::remove_file(hold).unwrap();
    rig.converge("v1");
}

#[test]
fn new_keys_need_no_restart_and_an_older_trust_file_brings_no_key_back() {
    let trust = |rig: &Rig, key: &str, serial: u64| {
        let file = Trust::of(release_key(key).public()).to_json();
        let mut file: Value = serde_json::from_str(&file).unwrap();
        file["serial"] = serial.into();
        rig.fleet.write("trust.json", file.to_string());
    };
    let signed_by = |rig: &mut Rig, closure, key| {
        answer(rig, closure, |rig, it| it.proof = rig.proof(closure, "a", Timestamp::now(), key))
    };
    let mut rig = Rig::start(&[]);
    rig.converge("v1");
    trust(&rig, "next", 2);
    assert_eq!(signed_by(&mut rig, "v2", "next"), Stage::Converged);

    trust(&rig, "ci", 1);
    rig.restart_agent(Signal::TERM);
    assert_is!(signed_by(&mut rig, "v3", "ci"), Stage::Refused(_), "no trusted key");
    assert!(rig.agent().stderr().contains("has serial 1, and this agent has seen 2"));

    rig.fleet.write("trust.json", "{");
    wait_until("a warning", || rig.agent().stderr().contains("keys read before stay in force"));
    assert_eq!(signed_by(&mut rig, "v3", "next"), Stage::Converged);
}
