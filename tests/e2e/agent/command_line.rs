//! Mistakes in how the agent is started.

use std::fs;

use rustix::process::Signal;

use super::rig::Rig;
use crate::harness::wait_until;

#[test]
fn each_mistake_in_starting_the_agent_is_named_with_its_fix() {
    let mut rig = Rig::new(&[]);
    rig.fleet.write("key.pub", rig.fleet.key("host-a").public);
    rig.fleet.write("empty/file", "");
    let cases: [(&[&str], i32, &str); 9] = [
        (&["--host", "site/db"], 2, "not a valid host name"),
        (&["--heartbeat", "soon"], 2, "such as `30s`"),
        (&["--backend", "nixos"], 2, "go together"),
        (&["--activator", "./nothing"], 1, "./nothing is missing"),
        (&["--identity", "key.pub"], 1, "key.pub: this is a public key"),
        (&["--identity", "/dev/zero"], 1, "cannot read the host key /dev/zero"),
        (&["--trust", "key.pub"], 1, "cannot read the trust file key.pub"),
        (&["--trust", "/dev/zero"], 1, "cannot read the trust file /dev/zero"),
        (&["--state-dir", "key.pub"], 1, "cannot create"),
    ];
    for (flags, code, words) in cases {
        rig.fleet.run(rig.agent_command().args(flags)).exits(code).warns(words);
    }
    rig.backend = ["--backend", "nixos", "--root", "empty"].map(Into::into).into();
    rig.fleet.run(&mut rig.agent_command()).exits(1).warns("this is not NixOS");
    rig.fleet.shell("nixfleet-agent status --state-dir empty").exits(1).warns("no agent has run");
}

#[test]
fn a_state_that_is_damaged_or_too_new_stops_the_agent_and_is_left_as_it_is() {
    let mut rig = Rig::start(&[]);
    rig.report_when(|_| true);
    rig.fleet.stop_agent("a", Signal::TERM).ok();
    let path = rig.host().state_dir().join("state.sqlite");
    let mut newer = fs::read(&path).unwrap();
    // The last byte of SQLite's `user_version`.
    newer[63] = 9;
    for (bytes, words) in [(newer, "upgrade nixfleet"), (vec![7; 9000], "move it away")] {
        fs::write(&path, &bytes).unwrap();
        rig.fleet.run(&mut rig.agent_command()).exits(1).warns("state.sqlite").warns(words);
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn an_agent_that_cannot_tell_what_runs_takes_no_order_until_it_can() {
    let mut rig = Rig::new(&[]);
    rig.host().set_current("two words");
    rig.start_agent();
    let order = rig.activate("v1");
    wait_until("a warning", || rig.agent().stderr().contains("must print one ID or nothing"));
    assert!(rig.host().calls().is_empty());
    rig.host().set_current("\u{feff}v0\r\n");
    assert_eq!(rig.outcome(order), nixfleet_proto::report::Stage::Converged);
}
