//! The agent as systemd and someone on the host see it.

use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use super::{
    proxy::ProxyMode,
    rig::{LONG_SOAK, Rig},
};
use crate::harness::TIMEOUT;

#[test]
fn systemd_hears_that_the_agent_is_ready_and_alive_even_with_no_bus() {
    let mut rig = Rig::new(&[]);
    rig.wrap_activator(r#"env >seen; real "$@""#);
    rig.proxy.set(ProxyMode::Shut);
    let socket = UnixDatagram::bind(rig.fleet.path("notify")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let (agent, mut command) = (rig.agent_command(), rig.fleet.command("sh"));
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""]).arg(agent.get_program());
    command.env("NOTIFY_SOCKET", rig.fleet.path("notify")).env("WATCHDOG_USEC", "300000");
    rig.fleet.start_agent_as("a", command.args(agent.get_args()).args(["--heartbeat", "1h"]));
    let mut heard = std::iter::repeat_with(|| {
        let mut message = [0; 64];
        let length = socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    });
    assert_eq!(heard.next().unwrap(), "READY=1");
    assert!(heard.by_ref().take(20).all(|message| message == "WATCHDOG=1"));
    crate::harness::wait_until("the agent to miss the bus", || {
        assert_eq!(heard.next().unwrap(), "WATCHDOG=1");
        rig.agent().stderr().contains("cannot reach the bus")
    });
    let seen = std::fs::read_to_string(rig.host().dir.join("seen")).unwrap();
    assert!(seen.contains("HOME=") && !seen.contains("NOTIFY_SOCKET"), "{seen}");
}

#[test]
fn status_tells_what_the_agent_does_with_no_bus_and_with_no_agent() {
    let mut rig = Rig::start(&[LONG_SOAK]);
    let order = rig.activate("v1");
    rig.wait_for_soak(order);
    rig.proxy.set(ProxyMode::Shut);
    let json = rig.status_when(|status| status["connected"] == false);
    assert!(json["running"] == "v1" && json["rollout"] == "stable@v1", "{json}");

    let status = "nixfleet-agent status --state-dir hosts/a/state";
    let text = rig.fleet.shell(status).ok().prints("host     a (fleet default)\n");
    text.prints("stage    soaking, ").prints("probe    service passes\n").prints("kept     v0\n");
    rig.fleet.stop_agent("a", Signal::INT).ok();
    rig.fleet.shell(status).ok().prints("agent    not running").prints("runs     v1\n");
}

#[test]
fn a_second_agent_in_the_same_folder_is_refused() {
    let mut rig = Rig::start(&[]);
    rig.report_when(|_| true);
    rig.fleet.run(&mut rig.agent_command()).exits(1).warns("another agent");
    rig.converge("v1");
}
