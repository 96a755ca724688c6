//! Several fleets on one bus that the user runs.

use std::fs;

use futures_util::{FutureExt, StreamExt};
use rustix::process::Signal;

use super::*;
use crate::harness::{AGENT, Process, Sandbox};

/// It includes `red.conf` and `blue.conf` from its folder.
struct Bus {
    _server: Process,
    url: String,
    folder: Sandbox,
}

/// Both have an operator `ops`, a host `a` and a host `new`, each with keys of their own.
fn fleet(name: &str, folder: &Sandbox, limit: &str) -> Fleet {
    let fleet = Fleet::new(&["a", "new"]).without_key("new").with(&format!("name = '{name}'"));
    fleet.set_env("NIXFLEET_FLEET", name);
    fleet.set_env("ACCOUNTS", folder.path(format!("{name}.conf")));
    fleet.set_env("PID_FILE", folder.path("pid"));
    fleet.release("v1");
    write_accounts(&fleet, limit).ok();
    fleet
}

fn write_accounts(fleet: &Fleet, limit: &str) -> Run {
    let key = fleet.key("reconciler").public;
    let flags = format!("--reconciler '{key}' --out \"$ACCOUNTS\" --storage-limit {limit}");
    fleet.shell(&format!("nixfleet bus config release {flags}"))
}

fn start_agent(fleet: &mut Fleet, host: &str) {
    let flags = format!(
        "--host {host} --identity keys/host-{host} --state-dir hosts/{host}/state --heartbeat 1s \
         --activator hosts/{host}/activator --enroll-token token-{host}"
    );
    fleet.key(&format!("host-{host}"));
    let mut command = fleet.command(AGENT);
    fleet.start_agent_as(host, command.args(flags.split(' ')));
}

fn start() -> (Bus, Fleet, Fleet) {
    let folder = Sandbox::new();
    let (mut red, mut blue) = (fleet("red", &folder, "1M"), fleet("blue", &folder, "1G"));
    let config = "listen: 127.0.0.1:-1
        pid_file: pid
        authorization { timeout: 10 }
        jetstream { store_dir: store }
        accounts {
            include red.conf
            include blue.conf
        }";
    folder.write("nats.conf", config);
    let server = folder.spawn("nats", folder.command("nats-server").args(["-c", "nats.conf"]));
    let url = wait_for("the bus to listen", || {
        let log = server.stderr();
        let (address, _) = log.split_once("for client connections on ")?.1.split_once('\n')?;
        Some(format!("nats://{address}"))
    });
    for fleet in [&mut red, &mut blue] {
        fleet.set_env("NIXFLEET_SERVER", &url);
        let line = "exec nixfleet reconciler --identity keys/reconciler --source release \
            --poll 300ms --tick 1s --debounce 50ms --accounts-file \"$ACCOUNTS\" \
            --reload-cmd 'kill -HUP $(cat \"$PID_FILE\")'";
        let mut reconciler = fleet.spawn("reconciler", fleet.command("sh").args(["-c", line]));
        reconciler.wait_for_line("fleet: ");
        fleet.server = Some(reconciler);
        start_agent(fleet, "a");
    }
    for fleet in [&red, &blue] {
        fleet.wait_until_it_runs("a", "v1");
    }
    (Bus { _server: server, url, folder }, red, blue)
}

#[test]
fn fleets_on_one_bus_see_nothing_of_each_other() {
    let (bus, mut red, blue) = start();
    red.line("status --fleet blue").exits(1).warns("this key may not");
    red.line("host hold a --fleet blue").exits(1).warns("this key may not");
    blue.line(&format!("publish {}", red.path("release").display())).exits(1);

    // Not even a reconciler's login hears or finds the other fleet.
    block_on(async {
        let client = bare(&bus.url, &red, "reconciler").await;
        let mut own = client.subscribe("nixfleet.red.>").await.unwrap();
        let mut foreign = client.subscribe("nixfleet.blue.>").await.unwrap();
        let streams = client.request("$JS.API.STREAM.NAMES", "".into()).await.unwrap();
        let streams = String::from_utf8_lossy(&streams.payload).into_owned();
        assert!(streams.contains("nixfleet-log-red") && !streams.contains("blue"), "{streams}");
        blue.release("v2");
        blue.wait_until_it_runs("a", "v2");
        client.request("$JS.API.INFO", "".into()).await.unwrap();
        own.next().await.unwrap();
        assert!(foreign.next().now_or_never().is_none());
    });
    assert_eq!(red.host("a").activations(), ["v1"]);

    // One key in two accounts would make the server refuse its whole configuration.
    let taken = blue.key("ops").public;
    red.configure(&format!("operators.guest = {{ pubkey = '{taken}', roles = ['admin'] }}"));
    red.add_operator("late", "viewer");
    red.release("v3");
    wait_until("the new login", || red.line("status --identity keys/late").code == 0);
    assert!(red.server.as_ref().unwrap().stderr().contains("as another fleet has its key"));
    blue.query_until(&["status"], |status| status["fleet"] == "blue");
    blue.line("status --fleet red").exits(1).warns("this key may not");
}

#[test]
fn the_accounts_file_follows_enrolment_and_revocation() {
    let (bus, _red, mut blue) = start();
    blue.issue_token("new");
    start_agent(&mut blue, "new");
    blue.wait_for_standing("new", "pending-approval");
    blue.line("host approve new").ok();
    blue.wait_until_it_runs("new", "v1");
    blue.line("host revoke a").ok();
    blue.wait_for_agent_to_say("a", "does not know the key");

    // `bus config` knows only the release, so the reconciler puts right what it writes.
    write_accounts(&blue, "2G").ok();
    wait_until("the accounts to be put right", || {
        let accounts = fs::read_to_string(bus.folder.path("blue.conf")).unwrap();
        assert!(accounts.contains(&(2_u64 << 30).to_string()));
        accounts.contains(":host:new") && !accounts.contains(":host:a")
    });
    blue.down(Signal::TERM).ok();
}

#[test]
fn a_fleet_that_reaches_its_storage_limit_stops_alone_and_goes_on_with_more() {
    let (_bus, mut red, blue) = start();
    red.configure(&format!("hosts.a.facts.notes = '{}'", "x".repeat(1_200_000)));
    red.release("v2");
    red.wait_for_alert("disk-full");
    blue.release("v2");
    blue.wait_until_it_runs("a", "v2");
    assert_eq!(red.host("a").current(), "v1");

    write_accounts(&red, "100M").ok();
    red.shell("kill -HUP $(cat \"$PID_FILE\")").ok();
    red.wait_until_it_runs("a", "v2");
}
