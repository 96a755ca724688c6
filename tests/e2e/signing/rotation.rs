//! Changing the release key under a running fleet.

use std::fs;

use serde_json::{Value, json};

use crate::harness::Fleet;

fn trust(fleet: &Fleet, serial: u32, slot: &Value) {
    let trust = json!({ "schemaVersion": 1, "serial": serial, "ciReleaseKey": slot });
    fs::rename(fleet.write("trust.new", trust.to_string()), fleet.path("trust.json")).unwrap();
}

#[test]
fn a_rollout_goes_on_under_a_new_key_and_the_old_one_is_then_refused() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");

    fleet.shell("ssh-keygen -q -t ecdsa -b 256 -N '' -f next").ok();
    let next = json!({ "algorithm": "ecdsa-p256", "public": super::read(&fleet, "next.pub") });
    let old = json!({ "algorithm": "ed25519", "public": fleet.key("release").public });
    trust(&fleet, 1, &json!({ "current": next, "previous": old }));
    let again = ["release", "--out", "release", "--key", "next", "--ref", "v1", "--json"];
    let signed = fleet.nixfleet(&again).json();
    let signed_at = signed["signedAt"].as_str().unwrap();
    fleet.query_until(&["status"], |status| status.to_string().contains(signed_at));

    // The second host is dispatched when only the new key is left.
    trust(&fleet, 2, &json!({ "current": next }));
    fleet.host("a").unblock("activate");
    fleet.wait("v1").ok();
    assert_eq!(fleet.query(&["rollout", "list"]).as_array().unwrap().len(), 1);

    fleet.release("v2");
    fleet.query_until(&["alerts"], |alerts| alerts.to_string().contains("no trusted key"));
    for host in ["a", "b"] {
        assert_eq!(fleet.host(host).activations(), ["v1"]);
    }
}
