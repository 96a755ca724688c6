//! Runs and jobs, on real agents.

mod budgets;
mod jobs;
mod mcp;
mod modes;
mod output;
mod refusals;
mod targets;

use std::fs;

use serde_json::Value;

use crate::harness::{Fleet, NIXFLEET, Process, Run, wait_for, wait_until};

/// A deadline that no test reaches.
const PATIENT: [&str; 2] = ["--deadline", "1h"];

/// With the actions `work`, which is mutating, and `look`, which is the same program and is not.
fn fleet(hosts: &[&str]) -> Fleet {
    let fleet = Fleet::new(hosts);
    let work = fleet.script("work", include_str!("work.sh"));
    fleet.with(&format!(
        "actions.work.command = [{work:?}]
        actions.look = {{ command = [{work:?}], mutating = false }}"
    ))
}

/// The JSON of a command that need not have succeeded.
#[track_caller]
fn json(run: &Run) -> Value {
    serde_json::from_str(&run.stdout).unwrap_or_else(|error| panic!("{error}: {run:?}"))
}

/// Such as `a:ok b:err c:skipped`.
fn statuses(detail: &Value) -> String {
    let word = |host: &Value| {
        format!(
            "{}:{}",
            host["name"].as_str().unwrap(),
            host["status"].as_str().unwrap_or("skipped")
        )
    };
    let all = ["hosts", "skipped"].into_iter().flat_map(|list| detail[list].as_array().unwrap());
    all.map(word).collect::<Vec<_>>().join(" ")
}

fn is_alive(pid: &str) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.rsplit(')').next().unwrap().starts_with(" Z"))
}

impl Fleet {
    fn start_agent_with(&mut self, name: &str, flags: &[&str]) {
        let mut command = self.agent_command(name);
        command.args(["--heartbeat", "1s", "--activator"]).arg(self.host(name).activator());
        self.start_agent_as(name, command.args(flags));
    }

    /// Makes `work` and `look` behave so on some hosts: `slow` or `stubborn`.
    fn make(&self, hosts: &str, how: &str) {
        for host in hosts.split(' ') {
            let _ = fs::remove_file(self.path(format!("hosts/{host}/pids")));
            self.write(format!("hosts/{host}/{how}"), "");
        }
    }

    fn let_go(&self, hosts: &str) {
        hosts
            .split(' ')
            .for_each(|host| fs::remove_file(self.path(format!("hosts/{host}/slow"))).unwrap());
    }

    /// The runs and jobs that began on a host, by its own account.
    fn began(&self, host: &str) -> Vec<String> {
        let lines = fs::read_to_string(self.path(format!("hosts/{host}/began")));
        lines.unwrap_or_default().lines().map(String::from).collect()
    }

    /// Waits for a slow action to be under way, and gives its process and that one's child.
    #[track_caller]
    fn slow_processes(&self, host: &str) -> Vec<String> {
        let read = || fs::read_to_string(self.path(format!("hosts/{host}/pids"))).ok();
        let pids = wait_for(&format!("the action to run on {host}"), read);
        let pids: Vec<_> = pids.split_whitespace().map(String::from).collect();
        assert!(pids.len() == 2 && pids.iter().all(|pid| is_alive(pid)));
        pids
    }

    /// Starts `nixfleet run` in the background, and gives the run's ID.
    #[track_caller]
    fn begin_run(&self, args: &[&str]) -> (Process, String) {
        let mut cli = self.spawn("run", self.command(NIXFLEET).arg("run").args(args).args(PATIENT));
        let id = wait_for("the run to begin", || {
            let (is_running, said) = (cli.is_running(), cli.stderr());
            let id = said
                .split_once(" begins")
                .map(|(before, _)| before[before.len() - 12..].to_owned());
            assert!(is_running || id.is_some(), "{said}");
            id
        });
        (cli, id)
    }

    /// Runs `nixfleet run --json` to its end.
    #[track_caller]
    fn act(&self, args: &[&str]) -> Run {
        self.nixfleet(&[&["run", "--json"], args, &PATIENT].concat())
    }

    #[track_caller]
    fn submit(&self, args: &[&str]) -> String {
        self.nixfleet(&[&["job", "submit"], args].concat()).ok().stdout.trim().to_owned()
    }

    #[track_caller]
    fn wait_for_statuses(&self, id: &str, wanted: &str) -> Value {
        self.query_until(&["run", "show", id], |run| statuses(run) == wanted)
    }

    #[track_caller]
    fn wait_for_job(&self, id: &str, state: &str) -> Value {
        self.query_until(&["job", "show", id], |job| job["state"] == state)
    }
}

#[track_caller]
fn wait_until_gone(pids: &[String]) {
    wait_until("the action and its child to be gone", || !pids.iter().any(|pid| is_alive(pid)));
}
