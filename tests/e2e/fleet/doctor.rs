//! `nixfleet doctor`.

use crate::harness::Fleet;

/// Such as `trust:ok identity:failed`.
fn results(fleet: &Fleet, flags: &str, code: i32) -> String {
    let run = fleet.shell(&format!("nixfleet doctor --json {flags}")).exits(code);
    let findings: Vec<serde_json::Value> = serde_json::from_str(&run.stdout).unwrap();
    let findings = findings.iter().map(|it| format!("{}:{}", it["check"], it["result"]));
    findings.collect::<Vec<_>>().join(" ").replace('"', "")
}

#[test]
fn doctor_finds_each_fault_and_names_its_fix() {
    let mut fleet = Fleet::new(&["a"]).running();
    assert_eq!(
        results(&fleet, "--key keys/release --release release", 0),
        "trust:ok release key:ok release:ok identity:ok bus:ok reconciler:ok clock:ok \
         open files:ok nats-server:ok"
    );
    fleet.key("stranger");
    fleet.script("old-nats", "#!/bin/sh\necho 'nats-server: v2.9.10'");
    fleet.shell("cp keys/ops open.key; chmod 644 open.key; echo '{' >torn.json").ok();
    for (flags, code, says) in [
        ("--key keys/stranger", 1, "pin it in the trust file"),
        ("--trust torn.json", 1, "torn.json"),
        ("--release keys", 1, "fleet.resolved.json"),
        ("--identity keys/stranger", 1, "list the key in the fleet file"),
        ("--identity trust.json", 1, "it takes an identity"),
        ("--identity open.key", 0, "chmod 600 open.key"),
        ("--fleet other", 1, "check `--fleet`"),
        ("--nats-server ./old-nats", 0, "2.9.10 is too old"),
    ] {
        fleet.shell(&format!("nixfleet doctor {flags}")).exits(code).prints(says);
    }
    fleet.add_host("b");
    fleet.release("v1");
    fleet.query_until(&["status"], |status| status["hosts"] == 2);
    fleet.shell("nixfleet doctor").ok().prints("1 of 2 hosts offline; see `nixfleet host list");

    fleet.down(rustix::process::Signal::TERM);
    assert_eq!(results(&fleet, "", 1), "trust:ok identity:ok bus:failed nats-server:ok");
    fleet.set_env("NIXFLEET_CONFIG", "torn.json");
    assert_eq!(results(&fleet, "", 1), "config:failed nats-server:ok");
}
