//! No intent makes an agent touch a closure but the signed one, or the one that it had.
#![no_main]

use std::time::Duration;

use nixfleet_agent_machine::{Effect, Input, Machine, World};
use nixfleet_fuzz::{NOW, ReleaseProofs, STATE, TRUST, sow};
use nixfleet_proto::intent::Intent;
use serde_json::json;

fn seeds() -> [String; 3] {
    let intent = STATE.intent(&"a".parse().unwrap(), &ReleaseProofs).unwrap();
    let activate = serde_json::to_string(&intent).unwrap();
    assert!(jobs(intent.clone()).contains(&"v1".to_owned()), "the seed is not obeyed");
    let (mut revert, mut download) = (json!(intent), json!(intent));
    let (id, proof) = (json!(intent.position), revert["order"]["activate"]["proof"].clone());
    revert["order"] =
        json!({ "revert": { "id": id, "undoes": id, "to": "v0", "seal": proof["seal"] } });
    (download["order"], download["download"]) = (json!(null), json!({ "id": id, "proof": proof }));
    [activate, revert.to_string(), download.to_string()]
}

/// The closures that a new agent starts work on, while the bus stores each of its reports.
fn jobs(intent: Intent) -> Vec<String> {
    let (running, uptime) = (Some("v0".parse().unwrap()), Duration::from_secs(1));
    let world = World { wall: NOW, uptime, boot: "first".into(), running, held: false, error: None, reboot_pending: None };
    let host = "a".parse().unwrap();
    let mut machine = Machine::new(Default::default(), host, TRUST.clone(), Default::default());
    let (mut inputs, mut closures) =
        (vec![Input::Intent(Box::new(intent)), Input::Connected], vec![]);
    while let Some(input) = inputs.pop() {
        for effect in machine.step(&world, input).effects {
            match effect {
                Effect::Report(report) => inputs.push(Input::Stored(report.sequence)),
                Effect::Run(job) => closures.push(job.closure.to_string()),
                _ => {}
            }
        }
    }
    closures
}

libfuzzer_sys::fuzz_target!(init: sow("intent", seeds()), |bytes: &[u8]| {
    let Ok(intent) = serde_json::from_slice(bytes) else { return };
    for closure in jobs(intent) {
        assert!(closure == "v0" || closure == "v1", "{closure}");
    }
});
