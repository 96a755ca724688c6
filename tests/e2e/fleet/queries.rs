//! What the queries print, for people and for scripts.

use serde_json::{Value, json};

use crate::harness::{Fleet, NIXFLEET};

const DOTTED: &str = "web.01.example.com";
const CAPITAL: &str = "Web-01";

/// The named fields of each element.
fn columns(list: &Value, fields: &[&str]) -> Value {
    let row = |row: &Value| fields.iter().map(|field| row[field].clone()).collect::<Value>();
    list.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn every_query_answers_for_hosts_named_with_dots_and_capitals() {
    let fleet = Fleet::new(&[DOTTED, CAPITAL])
        .with_waves(&[&[DOTTED], &[CAPITAL]])
        .with("disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]")
        .running();
    assert_eq!([DOTTED, CAPITAL].map(|name| fleet.host(name).committed()), ["v1", "v1"]);

    let status = fleet.query(&["status"]);
    assert_eq!([&status["hosts"], &status["online"], &status["alerts"]], [2, 2, 0]);
    assert_eq!(
        columns(&fleet.query(&["rollout", "list"]), &["id", "channel", "state"]),
        json!([["stable@v1", "stable", "Terminal"]])
    );
    let rollout = fleet.query(&["rollout", "show", "stable"]);
    assert_eq!([&rollout["id"], &rollout["state"]], ["stable@v1", "Terminal"]);
    assert_eq!(
        columns(&rollout["hosts"], &["name", "state", "wave", "skipped"]),
        json!([[DOTTED, "Converged", 0, false], [CAPITAL, "Converged", 1, false]])
    );
    assert_eq!(
        columns(&fleet.query(&["host", "list"]), &["name", "channel", "online", "closure"]),
        json!([[CAPITAL, "stable", true, "v1"], [DOTTED, "stable", true, "v1"]])
    );
    let why = fleet.query(&["why", DOTTED]);
    assert_eq!([&why["host"], &why["state"], &why["code"]], [DOTTED, "Converged", "up-to-date"]);
    assert_eq!(fleet.query(&["host", "show", CAPITAL])["target"], "v1");

    let events = fleet.nixfleet(&["rollout", "events", "stable", "--host", CAPITAL, "--json"]);
    let mut events = events.json_lines();
    events.retain(|event| event["transition"].is_string());
    assert!(events.iter().all(|event| event["host"] == CAPITAL && event["wave"] == 1));
    assert_eq!(events[0]["transition"], "Pending -> Activating");
    assert_eq!(events[0]["budgets"], json!({ "all": "1/1 in flight" }));
    assert!(events.last().unwrap()["transition"].as_str().unwrap().ends_with("-> Converged"));

    for (line, says) in [
        ("status", "Fleet default: 2 hosts, all online"),
        ("alerts", "Nothing needs you"),
        ("why Web-01", "Web-01 is Converged (up-to-date)"),
        ("rollout list", "2/2 converged"),
        ("rollout show stable", "web.01.example.com  0     Converged"),
        ("rollout events stable", "Pending -> Activating"),
        ("rollout watch stable", "stable@v1 is Terminal"),
        ("host list --channel stable", "Web-01              stable   Converged  online    v1"),
        ("host show Web-01", "service passes"),
    ] {
        let run = fleet.nixfleet(&line.split(' ').collect::<Vec<_>>()).ok().prints(says);
        assert!(!run.stdout.contains('\x1b') && run.stderr.is_empty(), "{run:?}");
    }
    for (line, names) in [
        ("why web-02", "web-02"),
        ("host show web-02", "web-02"),
        ("host list --channel edge", "edge"),
        ("rollout show edge", "edge"),
        ("rollout events stable@v7", "stable@v7"),
        ("rollout events stable --host web-02", "web-02"),
        ("rollout rollback stable@v7", "stable@v7"),
        ("status --fleet other", "other"),
    ] {
        let run = fleet.nixfleet(&line.split(' ').collect::<Vec<_>>()).exits(1).warns(names);
        assert_eq!(run.stdout, "");
    }
}

#[test]
fn colours_pipes_and_full_disks_behave() {
    let fleet = Fleet::new(&["a"]).running();
    let coloured = |variables: &[(&str, &str)]| {
        let mut status = fleet.command(NIXFLEET);
        fleet.run(status.arg("status").envs(variables.iter().copied())).ok().stdout.contains('\x1b')
    };
    assert!(coloured(&[("CLICOLOR_FORCE", "1")]));
    assert!(!coloured(&[("CLICOLOR_FORCE", "1"), ("NO_COLOR", "1")]));

    let with_no_reader = |line: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = fleet.command(NIXFLEET).args(line.split(' ')).stdout(writer).output().unwrap();
        assert!(!String::from_utf8_lossy(&output.stderr).contains("panic"), "{output:?}");
        output.status.code().unwrap()
    };
    for line in ["status", "host list --json", "rollout events stable -f", "rollout wait stable"] {
        assert_eq!(with_no_reader(line), 0, "{line}");
    }
    fleet.shell("nixfleet status --json >/dev/full").exits(1).warns("cannot write to stdout");

    fleet.release("v2-bad");
    assert_eq!(with_no_reader("rollout wait stable@v2-bad"), 1);
}

#[test]
fn drift_and_sickness_raise_alerts_that_end_with_their_cause() {
    let fleet = Fleet::new(&["a"]).running();
    fleet.host("a").set_sick(true);
    fleet.wait_for_alert("unhealthy");
    fleet.nixfleet(&["alerts"]).ok().prints("the host is sick");
    fleet.host("a").set_sick(false);
    fleet.query_until(&["alerts"], |alerts| alerts == &json!([]));

    fleet.host("a").set_current("by-hand");
    fleet.wait_for_alert("drifted");
    fleet.nixfleet(&["why", "a"]).ok().prints("by-hand");
    assert_eq!(fleet.host("a").activations(), ["v1"]);
}

#[test]
fn ten_thousand_hosts_fit_a_screen_and_scripts_still_get_them_all() {
    let mut fleet = Fleet::new(&["canary"]).with_waves(&[&["canary"]]);
    let mut file =
        fleet.file.to_string().replace("channel = ", "closureHash = 'v1-bad'\nchannel = ");
    for number in 1..10_000 {
        file += &format!("[hosts.web-{number}]\nchannel = 'stable'\nclosureHash = 'v1-bad'\n");
    }
    fleet.write("fleet.toml", file);
    fleet.shell("nixfleet release fleet.toml --out release --key keys/release --ref v1").ok();
    fleet.up();
    fleet.start_agent("canary");
    fleet.wait("v1").exits(1);

    let lines = |args: &[&str], says| fleet.nixfleet(args).ok().prints(says).stdout.lines().count();
    assert!(lines(&["status"], "0/10000 converged, 1 failed") <= 24);
    assert!(lines(&["rollout", "show", "stable"], "and 9960 more") <= 60);
    assert!(lines(&["rollout", "events", "stable"], "the service is broken") <= 60);
    let rollout = fleet.query(&["rollout", "show", "stable"]);
    assert_eq!(rollout["hosts"].as_array().unwrap().len(), 10_000);
    assert_eq!(lines(&["host", "list"], "web-9999"), 10_001);
}
