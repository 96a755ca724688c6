//! `nixfleet plan`.

use serde_json::{Value, json};

use crate::{
    harness::{Run, Sandbox},
    signing::flake,
};

/// A canary that soaks for 30 minutes, then four hosts that go two at a time and soak for 5.
const FLEET: &str = "
[hosts]
canary = { channel = 'stable', tags = ['canary'], closureHash = 'v1' }
a = { channel = 'stable', tags = ['web'], closureHash = 'v1' }
b = { channel = 'stable', tags = ['web'], closureHash = 'v1' }
c = { channel = 'stable', tags = ['web'], closureHash = 'v1' }
d = { channel = 'stable', tags = ['web'], closureHash = 'v1' }

[channels.stable]
rolloutPolicy = 'careful'
freshnessWindow = 1440

[rolloutPolicies.careful]
onHealthFailure = 'rollback-and-halt'
waves = [
  { selector = { tags = ['canary'] }, soakMinutes = 30, minHealthy = 1 },
  { selector = { all = true }, soakMinutes = 5 },
]

[[disruptionBudgets]]
selector = { tags = ['web'] }
maxInFlight = 2
";

#[track_caller]
fn plan(fleet: &str, flags: &[&str]) -> Run {
    let sandbox = Sandbox::new();
    sandbox.write("fleet.toml", fleet);
    sandbox.nixfleet(&[&["plan"], flags].concat())
}

/// One field of each host, by name.
fn of_hosts(plan: &Value, field: &str) -> Value {
    let list = |value: &Value, key: &str| value[key].as_array().unwrap().clone();
    let waves = list(plan, "channels").into_iter().flat_map(|channel| list(&channel, "waves"));
    let hosts = waves.flat_map(|wave| list(&wave, "hosts"));
    hosts.map(|host| (host["name"].as_str().unwrap().to_owned(), host[field].clone())).collect()
}

#[test]
fn the_least_time_is_the_sum_of_soaks_switches_and_waits_for_a_budget() {
    let json = plan(FLEET, &["--json"]).ok().json();
    assert_eq!(json["seconds"], 31 * 60 + 2 * 6 * 60);
    let dispatched = json!({ "canary": 0, "a": 1860, "b": 1860, "c": 2220, "d": 2220 });
    assert_eq!(of_hosts(&json, "dispatched"), dispatched);
    plan(FLEET, &[])
        .ok()
        .prints("It reaches 5 of 5 hosts in 43m at the least. Broken everywhere, it would reach 1.")
        .prints("·················███████  31m to 43m  soak 5m, waits for budget tags=web")
        .prints("The time goes to: soaks 35m, budget tags=web 6m, switching 2m.");
}

#[test]
fn a_failing_host_shows_how_far_the_release_gets_and_who_goes_back() {
    let json = plan(FLEET, &["--fail", "b", "--json"]).ok().json();
    assert_eq!((&json["reached"], &json["channels"][0]["state"]), (&json!(3), &json!("Reverted")));
    let states = json!({
        "canary": "Reverted", "a": "Reverted", "b": "Reverted", "c": "Pending", "d": "Pending",
    });
    assert_eq!(of_hosts(&json, "state"), states);

    let halting = FLEET.replace("rollback-and-halt", "halt");
    let run = plan(&halting, &["--fail", "canary"]).ok();
    run.prints("It reaches 1 of 5 hosts, and stops after 2m.").prints("not reached");
}

#[test]
fn an_offline_host_is_skipped_but_an_offline_canary_holds_the_rest() {
    plan(FLEET, &["--offline", "a,b"]).ok().prints("3 of 5 hosts in 37m").prints("skipped: a b");
    plan(FLEET, &["--offline", "canary"]).ok().prints("reaches 0 of 5").prints("minHealthy");
    plan(FLEET, &["--offline", "e"]).exits(2).warns("--offline: the fleet has no host e");
}

#[test]
fn channel_edges_and_windows_take_their_time() {
    let example = Sandbox::repository().join("examples/web-and-database.toml");
    let flags = [example.to_str().unwrap(), "--at", "2027-01-09T23:00:00+01:00", "--json"];
    let json = plan("", &flags).ok().json();
    let dispatched = of_hosts(&json, "dispatched");
    assert_eq!((&dispatched["web-01"], &dispatched["db-replica"]), (&json!(360), &json!(3 * 3600)));
    assert_eq!(json["limits"][0]["cause"], "windows");
    let shares = json["limits"].as_array().unwrap().iter().map(|limit| &limit["seconds"]);
    assert_eq!(json["seconds"], shares.filter_map(Value::as_u64).sum::<u64>());
}

#[test]
fn against_a_release_only_the_hosts_that_differ_change() {
    let sandbox = Sandbox::new();
    sandbox.key("release");
    sandbox.write("fleet.toml", FLEET);
    sandbox.shell("nixfleet release --key keys/release --ref v1 --out old").ok();
    sandbox.shell("nixfleet plan old --against old").ok().prints("It changes none of 5 hosts.");

    let edited = FLEET.replace("'v1' }\nc = ", "'v2' }\ne = ");
    sandbox.write("fleet.toml", edited);
    let run = sandbox.shell("nixfleet plan --against old --fail a").ok();
    run.prints("2 of 5 hosts in 6m at the least. Broken everywhere, it would reach 2.")
        .prints("b  v1 -> v2")
        .prints("e  new, with v1")
        .prints("no longer in the fleet: c")
        .warns("--fail a: it does not change");
}

#[test]
fn a_flake_is_compared_without_a_build() {
    let sandbox = flake::flake();
    let fleet = "hosts.a.channel = 'stable'\n[rolloutPolicies.main]\n\
                 [channels.stable]\nrolloutPolicy = 'main'\nfreshnessWindow = 1440";
    sandbox.write("fleet.toml", fleet);
    sandbox.shell("nixfleet release --key keys/release --flake work --out old").ok();
    sandbox.shell("nixfleet plan --against old").exits(1).warns("add --flake");
    let compare = "nixfleet plan --against old --flake work";
    sandbox.shell(compare).ok().prints("It changes none");
    // This version cannot be built.
    flake::commit(&sandbox, "broken");
    sandbox.shell(compare).ok().prints("-system-a-1 -> ").prints("-system-a-broken");
}

#[test]
fn markdown_keeps_the_fleets_own_text_inside_its_fence() {
    let run = plan(&FLEET.replace("'web'", "'``` @everyone'"), &["--markdown"]).ok();
    let parts: Vec<_> = run.stdout.split("````").collect();
    assert_eq!(parts.len(), 3, "{}", run.stdout);
    assert!(parts[1].contains("@everyone") && !parts[0].contains('@') && parts[2] == "\n");
}
