//! Starting and stopping `up` and `reconciler`.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::unix::fs::PermissionsExt,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::*;
use crate::harness::{NIXFLEET, Sandbox, wait_for};

fn nats_server_pid(fleet: &Fleet) -> Pid {
    let text = fs::read_to_string(fleet.path("server/bus/server.lock")).unwrap();
    Pid::from_raw(text.trim().parse().unwrap()).unwrap()
}

#[test]
fn the_bus_ends_with_up_however_up_ends_and_its_folder_serves_one_at_a_time() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    for (signal, code) in [(Signal::TERM, 0), (Signal::KILL, 137), (Signal::INT, 0)] {
        fleet.up();
        // No retry: once the address is printed, operators are served.
        assert_eq!(fleet.query(&["status"])["hosts"], 1);
        if signal == Signal::TERM {
            let second = ["up", "--dir", "server", "--listen", "127.0.0.1:0"];
            fleet.nixfleet(&second).exits(1).warns("another nixfleet is using it");
        }
        fleet.down(signal).exits(code);
        wait_until("every process to end", || Sandbox::running(&fleet).is_empty());
    }
    let mode = |path| fs::metadata(fleet.path(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("server"), mode("server/reconciler.key")), (0o700, 0o600));
}

#[test]
fn what_would_stop_a_start_is_named_with_its_fix() {
    let fleet = Fleet::new(&["a"]);
    let up = |flags: &str| fleet.shell(&format!("nixfleet up --dir server --listen 0 {flags}"));
    up("--nats-server ./none").exits(1).warns("install nats-server 2.12 or newer");
    up("--trust none.json").exits(1).warns("none.json: there is no such file");
    up("--source https://127.0.0.1/fleet.git").exits(2).warns("URL#BRANCH");
    up("--tick 0s").exits(2).warns("above zero");
    up("--poll 9000h").exits(2).warns("at most a year");
    up("--forge github").exits(2).warns("--forge-repo");
    up("--bootstrap nowhere").exits(1).warns("cannot start from the release in nowhere");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    up(&format!("--http {address}")).exits(1).warns("give another --http");
    let listen = format!("nixfleet up --dir server --listen {address}");
    fleet.shell(&listen).exits(1).warns("give another --listen");
    fleet.write("empty", "\n");
    up("--source r --http 0 --webhook-secret-file empty").exits(1).warns("it is empty");
    fleet.release("v1");
    up("--bootstrap release --fleet other").exits(1).warns("give `--fleet default`");
    wait_until("every process to end", || Sandbox::running(&fleet).is_empty());
}

#[test]
fn the_error_that_ends_a_server_is_a_line_of_its_json_log_under_any_filter() {
    let sandbox = Sandbox::new();
    sandbox.set_env("NIXFLEET_LOG", "off");
    for (line, code, says) in
        [("up --dir d --listen 0 --trust none.json", 1, "none.json"), ("reconciler", 2, "--trust")]
    {
        let run = sandbox.shell(&format!("nixfleet {line} --log-format json")).exits(code);
        let line: Value = serde_json::from_str(&run.stderr).unwrap();
        assert_eq!(line["level"], "ERROR");
        assert!(line["message"].as_str().unwrap().contains(says), "{line}");
    }
}

#[test]
fn a_bus_that_is_killed_in_mid_rollout_comes_back_and_no_host_pays_for_it() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).with_rollback();
    fleet.host("a").block("activate");
    fleet.start("v1");
    fleet.host("a").wait_for_call("activate", "v1");
    kill_process(nats_server_pid(&fleet), Signal::KILL).unwrap();
    fleet.host("a").unblock("activate");
    fleet.wait("v1").ok();
    assert_eq!([fleet.host("a").activations(), fleet.host("b").activations()], [["v1"], ["v1"]]);
    wait_for_log_line(&fleet, "nats-server stopped, and is started again");
}

#[test]
fn a_reconciler_that_stood_still_takes_no_host_for_offline() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--offline-after", "8s"]);
    fleet.start_agent("a");
    fleet.wait("v1").ok();
    fleet.server.as_mut().unwrap().signal(Signal::STOP);
    // The length of the freeze is what is tested.
    std::thread::sleep(std::time::Duration::from_secs(11));
    fleet.server.as_mut().unwrap().signal(Signal::CONT);
    wait_for_log_line(&fleet, "nothing is decided until the bus is heard again");
    fleet.nixfleet(&["nudge"]).ok();
    let offline = nixfleet_proto::log::Presence::Offline;
    let is_offline =
        |fact: &Fact| matches!(fact, Fact::Presence { presence, .. } if *presence == offline);
    assert_eq!(count_facts(&fleet, is_offline), 0);

    fleet.stop_agent("a", Signal::KILL);
    fleet.query_until(&["host", "list"], |hosts| hosts[0]["online"] == false);
}

#[test]
fn events_are_log_lines_once_and_not_again_after_a_restart() {
    let mut fleet = Fleet::new(&["a"]);
    let flags = ["--source", "release", "--log-format", "json"];
    fleet.release("v1");
    fleet.up_with(&flags);
    fleet.start_agent("a");
    fleet.wait("v1").ok();
    let dispatches = |fleet: &mut Fleet| -> Vec<Value> {
        let log = fleet.down(Signal::TERM).ok().stderr;
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.filter(|line| line["transition"] == "Pending -> Activating").collect()
    };
    let [line] = &dispatches(&mut fleet)[..] else { panic!("there should be one") };
    assert_eq!([&line["rollout"], &line["host"], &line["kind"]], ["stable@v1", "a", "host"]);
    fleet.up_with(&flags);
    assert!(dispatches(&mut fleet).is_empty());
}

#[test]
fn a_reconciler_runs_on_a_server_of_ones_own_with_the_accounts_of_bus_config() {
    let mut fleet = Fleet::new(&["web.example.com"]);
    fleet.release("v1");
    let key = fleet.key("reconciler").public;
    let accounts = fleet.nixfleet(&["bus", "config", "release", "--reconciler", &key]).ok();
    fleet.write("nixfleet.conf", accounts.stdout);
    let ip = format!("127.{}.{}.1", fastrand::u8(1..), fastrand::u8(..));
    let address = TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap();
    let settings = "jetstream { store_dir: store }\naccounts {\n include nixfleet.conf\n}";
    fleet.write("nats.conf", format!("listen: \"{address}\"\n{settings}\n"));
    fleet.set_env("NIXFLEET_SERVER", format!("nats://{address}"));

    // It waits for a bus that is not there yet.
    let flags = ["reconciler", "--identity", "keys/reconciler", "--source", "release"];
    let mut reconciler = fleet.spawn("reconciler", fleet.command(NIXFLEET).args(flags));
    wait_until("it to miss the bus", || reconciler.stderr().contains("cannot reach the bus"));
    let _server = fleet.spawn("nats", fleet.command("nats-server").args(["-c", "nats.conf"]));
    wait_for("the bus", || TcpStream::connect(address).ok());
    reconciler.wait_for_line("fleet: default");

    let mut agent = fleet.command(crate::harness::AGENT);
    agent.args(["--host", "web.example.com", "--identity", "keys/host-web.example.com"]);
    agent.args(["--state-dir", "state", "--backend", "command", "--activator"]);
    fleet.start_agent_as("web", agent.arg(fleet.host("web.example.com").activator()));
    fleet.wait("v1").ok();
    reconciler.stop(Signal::TERM).ok();
}
