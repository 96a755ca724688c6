//! `publish`, `--bootstrap`, and the keys that releases are checked against.

use nixfleet_proto::time::{Timestamp, after};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::*;

#[test]
fn releases_arrive_by_publish_from_a_publisher_and_never_go_back() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.add_operator("ci", "publisher");
    fleet.add_operator("guest", "viewer");
    fleet.release_to("first", "v1");
    fleet.up_with(&["--bootstrap", "first"]);
    fleet.start_agent("a");
    fleet.wait("v1").ok();

    fleet.file["operators"].as_table_mut().unwrap().remove("guest");
    fleet.release_to("second", "v2");
    let publish = |release, key| fleet.nixfleet(&["publish", release, "--identity", key]);
    publish("second", "keys/guest").exits(1).warns("the role `publisher`");
    publish("second", "keys/ci").ok().prints("is in force");
    fleet.nixfleet(&["status", "--identity", "keys/guest"]).exits(1).warns("does not know the key");
    publish("second", "keys/ci").ok().prints("was already in force");
    publish("first", "keys/ci").exits(1).warns("no later than the release in force");
    fleet.shell("cp -RL second forged && sed -i s/v2/v3/ forged/revocations.json forged/rollouts/*.json").ok();
    publish("forged", "keys/ci").exits(1).warns("not trusted");
    fleet.wait_for_alert("release-rejected");
    fleet.wait("v2").ok();

    // The same command line starts it again, with the bootstrap release long gone.
    fleet.down(Signal::KILL);
    fleet.shell("rm -r first").ok();
    fleet.up_with(&["--bootstrap", "first"]);
    assert_eq!(fleet.query(&["status"])["channels"][0]["rollout"]["id"], "stable@v2");
    assert_eq!(fleet.host("a").activations(), ["v1", "v2"]);
}

#[test]
fn a_stale_release_rolls_nothing_out_but_lets_operators_in_to_see_why() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    let text = std::fs::read_to_string(fleet.path("fleet.toml")).unwrap();
    let key = nixfleet_ci_signer::ReleaseKey::from_seed(&[9; 32]);
    fleet.write("trust.json", nixfleet_manifests::Trust::of(key.public()).to_json());
    let last_week = after(Timestamp::now(), -7 * 86400);
    let stale = nixfleet_manifests::sign_fleet(&text, &"v1".parse().unwrap(), last_week, &key);
    nixfleet_ci_signer::write_release(stale.unwrap().files(), &fleet.path("stale")).unwrap();

    fleet.up_with(&["--bootstrap", "stale"]);
    fleet.wait_for_alert("release-rejected");
    assert_eq!(fleet.query(&["rollout", "list"]), json!([]));
}

#[test]
fn the_release_key_is_rotated_in_mid_rollout_with_no_restart() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]);
    let key = |name| json!({ "algorithm": "ed25519", "public": fleet.key(name).public });
    let (old, new) = (key("release"), key("next"));
    let pin = |fleet: &Fleet, slot: Value| {
        fleet.write("trust.new", json!({ "schemaVersion": 1, "ciReleaseKey": slot }).to_string());
        std::fs::rename(fleet.path("trust.new"), fleet.path("trust.json")).unwrap();
    };
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");

    fleet.shell("cp keys/release keys/old && cp keys/next keys/release").ok();
    fleet.release("v1");
    wait_for_alert_saying(&fleet, "release-rejected", "no trusted key");
    pin(&fleet, json!({ "current": new, "previous": old }));
    wait_for_no_alerts(&fleet);

    // The second wave can now start only with a proof that was signed again.
    pin(&fleet, json!({ "current": new }));
    fleet.host("a").unblock("activate");
    fleet.wait("v1").ok();
    assert_eq!([fleet.host("a").activations(), fleet.host("b").activations()], [["v1"], ["v1"]]);

    // The log still folds, though its first release is signed by a key that is gone.
    fleet.down(Signal::TERM).ok();
    fleet.up();
    fleet.shell("cp keys/old keys/release").ok();
    fleet.release("v2");
    wait_for_alert_saying(&fleet, "release-rejected", "no trusted key");
    fleet.write("trust.json", "{");
    wait_for_alert_saying(&fleet, "source-unreadable", "cannot use trust.json");
    assert_eq!(fleet.query(&["rollout", "list"]).as_array().unwrap().len(), 1);
}
