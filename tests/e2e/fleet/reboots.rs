//! New kernels in real Nix closures, with the test in the place of the machines' firmware.

use rustix::process::Signal;

use crate::{
    agent::nix_lab::{self, NixHost},
    harness::{Fleet, NIXFLEET, wait_until},
};

const HOSTS: [&str; 2] = ["a", "b"];
const NEW_KERNEL: &str = "ln -sfn /kernels/2 kernel";

struct Lab {
    fleet: Fleet,
    hosts: [NixHost; 2],
}

impl Lab {
    /// Two hosts in two waves and one budget, which have been given a release with a new kernel.
    fn with_new_kernel(policy: &str) -> Self {
        let fleet = Fleet::new(&HOSTS)
            .with_waves(&[&["a"], &["b"]])
            .with("disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]")
            .with(&format!("[rolloutPolicies.main]\nwhenRebootNeeded = 'switch'\n{policy}"));
        nix_lab::set_up(&fleet);
        let first = nix_lab::system(&fleet, "v0", "");
        let hosts = HOSTS.map(|name| NixHost::install(&fleet, name, &first));
        let mut lab = Self { fleet, hosts };
        lab.release("v1");
        lab.fleet.up();
        (0..HOSTS.len()).for_each(|index| lab.start_agent(index));
        lab
    }

    fn release(&mut self, version: &str) {
        let closure = nix_lab::system(&self.fleet, version, NEW_KERNEL);
        for name in HOSTS {
            self.fleet.configure(&format!("hosts.{name}.closureHash = '{closure}'"));
        }
        self.fleet.release(version);
    }

    fn start_agent(&mut self, index: usize) {
        let mut agent = self.fleet.agent_command(HOSTS[index]);
        agent.args(["--heartbeat", "1s"]).args(self.hosts[index].flags("nixos"));
        self.fleet.start_agent_as(HOSTS[index], &mut agent);
    }

    fn reboots(&self, index: usize) -> usize {
        self.hosts[index].calls().iter().filter(|call| *call == "reboot").count()
    }

    fn power_off_when_asked(&mut self, index: usize) {
        wait_until("a request to reboot", || self.reboots(index) > 0);
        self.fleet.stop_agent(HOSTS[index], Signal::KILL);
        self.fleet.kill_watchdogs();
    }

    fn power_on(&mut self, index: usize) {
        self.hosts[index].boot();
        self.start_agent(index);
    }
}

#[test]
fn a_new_kernel_and_a_fix_after_it_converge_live_and_host_reboot_then_boots_one_host_at_a_time() {
    let mut lab = Lab::with_new_kernel("");
    lab.fleet.wait("v1").ok();
    lab.release("v2");
    lab.fleet.wait("v2").ok();
    assert_eq!(lab.hosts[1].systems(), ["v2"; 3]);
    lab.fleet.nixfleet(&["status"]).ok().prints("Reboot pending on 2 hosts");
    lab.fleet.nixfleet(&["host", "list"]).ok().prints("online,reboot-pending");
    assert_eq!(lab.fleet.query(&["host", "show", "a"])["rebootReason"], "kernel");
    lab.fleet.nixfleet(&["host", "reboot", "--pending", "--preview"]).ok().prints("2 hosts");

    let mut command = lab.fleet.command(NIXFLEET);
    let reboot = lab.fleet.spawn("reboot", command.args(["host", "reboot", "--pending"]));
    lab.power_off_when_asked(0);
    assert_eq!(lab.fleet.query(&["why", "a"])["code"], "run");
    assert_eq!(lab.reboots(1), 0);
    lab.power_on(0);
    lab.power_off_when_asked(1);
    lab.power_on(1);
    reboot.finish().ok().prints("2 ok");
    assert_eq!(lab.fleet.query(&["status"])["rebootPending"], 0);
    lab.fleet.nixfleet(&["host", "reboot", "--pending"]).ok().prints("No reboot is pending");
}

#[test]
fn a_host_that_does_not_come_back_from_host_reboot_stops_the_rest() {
    let mut lab = Lab::with_new_kernel("");
    lab.fleet.wait("v1").ok();
    let mut command = lab.fleet.command(NIXFLEET);
    let reboot =
        lab.fleet.spawn("reboot", command.args(["host", "reboot", "a", "b", "--timeout", "5s"]));
    lab.power_off_when_asked(0);
    reboot.finish().exits(1).prints("was not back in time");
    assert_eq!(lab.fleet.wait_for_alert("reboot-failed")["command"], "nixfleet host skip a");
    lab.power_on(0);
    lab.fleet.query_until(&["alerts"], |alerts| alerts.as_array().unwrap().is_empty());
    assert_eq!(lab.reboots(1), 0);
}

#[test]
fn under_auto_a_canary_whose_new_kernel_does_not_boot_keeps_it_from_the_next_wave() {
    let mut lab = Lab::with_new_kernel("reboot = 'auto'");
    lab.power_off_when_asked(0);
    assert_eq!(lab.hosts[0].systems(), ["v1", "v0", "v1"]);
    // The one boot is used up by a kernel that panics.
    lab.hosts[0].boot();
    lab.power_on(0);
    lab.fleet.wait("v1").exits(1);
    lab.fleet.wait_for_why("a", "reverted");
    assert_eq!(lab.hosts.each_ref().map(NixHost::systems), [["v0"; 3]; 2]);
}
