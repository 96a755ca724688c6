//! A bus of the user's own, whose `--reload-cmd` fails or is slow.

use super::*;
use crate::harness::Process;

/// The reload fails while the file `broken` exists, and hangs while `slow` does.
fn start() -> (Fleet, Process) {
    let mut fleet = Fleet::new(&["a", "b"]);
    fleet.add_operator("leaver", "viewer");
    fleet.release("v1");
    let key = fleet.key("reconciler").identity.public();
    fleet.shell(&format!("nixfleet bus config release --reconciler '{key}' --out fleet.conf")).ok();
    let config = "listen: 127.0.0.1:-1\npid_file: pid\njetstream { store_dir: store }\n\
        accounts {\ninclude fleet.conf\n}";
    fleet.write("nats.conf", config);
    let bus = fleet.spawn("nats", fleet.command("nats-server").args(["-c", "nats.conf"]));
    fleet.use_bus(&wait_for("the bus to listen", || {
        Some(
            bus.stderr().split_once("for client connections on ")?.1.split_once('\n')?.0.to_owned(),
        )
    }));
    fleet.script("reload", "#!/bin/sh\n[ ! -e broken ] || { echo no route >&2; exit 1; }\nwhile [ -e slow ]; do touch waits; sleep 0.1; done\nkill -HUP $(cat pid)");
    let line = "reconciler --identity keys/reconciler --source release --poll 200ms --debounce 50ms \
        --accounts-file fleet.conf --reload-cmd ./reload";
    let mut reconciler = fleet.spawn("reconciler", fleet.command(NIXFLEET).args(line.split(' ')));
    reconciler.wait_for_line("fleet: ");
    fleet.server = Some(reconciler);
    (fleet, bus)
}

#[test]
fn while_reloads_fail_a_removed_operator_reads_nothing_and_a_revocation_says_so() {
    let (mut fleet, _bus) = start();
    fleet.line("audit export --identity keys/leaver").ok();
    fleet.write("broken", "");
    fleet.file["operators"].as_table_mut().unwrap().remove("leaver");
    fleet.release("v2");
    assert!(fleet.wait_for_alert("logins-outdated")["message"].to_string().contains("no route"));
    for query in ["audit export", "status", "host list"] {
        fleet.line(&format!("{query} --identity keys/leaver")).exits(1).warns("has no operator");
    }
    fleet.line("host revoke a").ok().prints("But the bus still has the old logins");

    std::fs::remove_file(fleet.path("broken")).unwrap();
    wait_until("the alert to end", || !fleet.line("alerts").ok().stdout.contains("old logins"));
    fleet.line("status --identity keys/leaver").exits(1).warns("does not know the key");
    assert!(!fleet.line("host revoke b").ok().stdout.contains("But"));
}

#[test]
fn a_reload_that_hangs_holds_up_no_command() {
    let (fleet, _bus) = start();
    fleet.write("slow", "");
    fleet.line("host revoke a").ok().prints("its reload has yet to end");
    assert!(fleet.path("waits").exists());
    fleet.line("rollout pause stable@v1").ok();
    // Had the tick waited, the reload would have run out of time by now.
    assert!(!fleet.server.as_ref().unwrap().stderr().contains("did not end in time"));
    std::fs::remove_file(fleet.path("slow")).unwrap();
}
