//! `kill -9` on the agent at every step, with the real reconciler keeping the log.

use rustix::process::Signal;

use crate::harness::{Fleet, wait_until};

/// An activator that kills the agent of host `a` once at the start and once at the end of each step
/// of a release, such as `activate v2`. A step that was begun goes on without the agent.
const KILLER: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
strike() {
    [ -e armed ] && mkdir "struck/$1" 2>/dev/null || return 0
    # The agent may be away for a moment after the last strike.
    until ! flock -ns state/lock true && read -r role pid <state/lock && [ "$role" = agent ] &&
        grep -qsF "$PWD" "/proc/$pid/cmdline"; do sleep 0.1; done
    kill -9 "$pid"
}
step="$1 ${2:-$(tail -n 1 calls | cut -d ' ' -f 2-)}"
strike "before $step"
./activator "$@"
code=$?
strike "after $step"
exit $code
"#;

struct Victim(Fleet);

impl Victim {
    fn new() -> Self {
        let mut fleet = Fleet::new(&["a"]).with_rollback();
        let killer = fleet.script("hosts/a/killer", KILLER);
        fleet.configure(&format!("hosts.a.healthChecks.service.command = [{killer:?}, 'probe']"));
        let mut victim = Self(fleet);
        victim.0.release("v1");
        victim.0.up();
        victim.start_agent();
        victim.0.wait("v1").ok();
        victim.0.shell("mkdir hosts/a/struck && touch hosts/a/armed").ok();
        victim
    }

    fn start_agent(&mut self) {
        let mut command = self.0.agent_command("a");
        command.args(["--heartbeat", "1s", "--activator", "hosts/a/killer"]);
        self.0.start_agent_as("a", &mut command);
    }

    /// Starts the agent again after each kill, until the log gives the host this state.
    fn survive(&mut self, version: &str, state: &str) {
        let id = format!("stable@{version}");
        wait_until(&format!("the host to be {state}"), || {
            if !self.0.agents.get_mut("a").unwrap().is_running() {
                self.start_agent();
                return false;
            }
            let show = self.0.nixfleet(&["rollout", "show", &id, "--json"]);
            show.code == 0 && show.json()["hosts"][0]["state"] == state
        });
    }

    #[track_caller]
    fn assert_ends_on(&mut self, closure: &str, activations: &[&str], struck: &[&str]) {
        let host = self.0.host("a");
        assert_eq!([host.current(), host.committed()], [closure; 2]);
        assert_eq!(host.activations(), activations);
        assert_eq!(self.0.query(&["host", "list"])[0]["closure"], closure);
        for point in
            struck.iter().flat_map(|step| ["before", "after"].map(|it| [it, step].join(" ")))
        {
            assert!(host.dir.join("struck").join(&point).exists(), "no kill {point}");
        }
    }
}

#[test]
fn killed_at_every_step_of_an_activation_the_host_converges_once() {
    let mut victim = Victim::new();
    victim.0.release("v2");
    victim.survive("v2", "Converged");
    let steps =
        ["prepare v2", "activate v2", "current activate v2", "probe activate v2", "commit v2"];
    victim.assert_ends_on("v2", &["v1", "v2"], &steps);
}

#[test]
fn killed_at_every_step_of_a_failed_release_the_host_goes_back_once() {
    let mut victim = Victim::new();
    victim.0.release("bad");
    victim.survive("bad", "Reverted");
    let steps =
        ["activate bad", "probe activate bad", "activate v1", "current activate v1", "commit v1"];
    victim.assert_ends_on("v1", &["v1", "bad", "v1"], &steps);
}

#[test]
fn killed_at_every_step_of_an_ordered_revert_the_host_goes_back_once() {
    let mut victim = Victim::new();
    victim.0.shell("rm hosts/a/armed").ok();
    victim.0.release("v2");
    victim.survive("v2", "Converged");
    victim.0.stop_agent("a", Signal::TERM).ok();
    victim.0.shell("touch hosts/a/armed && nixfleet rollout rollback stable@v2").ok();
    victim.start_agent();
    victim.survive("v2", "Reverted");
    let steps = ["activate v1", "current activate v1", "commit v1"];
    victim.assert_ends_on("v1", &["v1", "v2", "v1"], &steps);
}
