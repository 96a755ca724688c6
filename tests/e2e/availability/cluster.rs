//! Three machines, each with a NATS server, and two of them with a reconciler.

use std::fs;

use rustix::process::Signal;

use super::{inspector::Inspector, namespaces::Machine};
use crate::harness::{Fleet, NIXFLEET, Process, wait_for, wait_until};

pub const ROUTE_PORT: u16 = 6222;
const SERVERS: usize = 3;
const RECONCILERS: usize = 2;

/// Servers and reconcilers have the numbers of their machines.
pub struct Cluster {
    pub servers: Vec<Process>,
    pub reconcilers: Vec<Process>,
    pub machines: Vec<Machine>,
    pub inspector: Inspector,
    pub fleet: Fleet,
}

impl Cluster {
    /// Rolls out `v1`, and leaves everything running.
    pub fn running(mut fleet: Fleet) -> Self {
        let machines = Machine::network(&fleet, SERVERS);
        let addresses = |port: u16| {
            let all = machines.iter().map(|machine| format!("{}:{port}", machine.address));
            all.collect::<Vec<_>>().join(",nats://")
        };
        fleet.use_bus(&addresses(4222));
        fleet.release("v1");
        let key = Inspector::install_key(&fleet);
        let accounts = ["bus", "config", "release", "--reconciler", &key, "--out", "nixfleet.conf"];
        fleet.nixfleet(&accounts).ok();
        for (number, Machine { address, .. }) in machines.iter().enumerate() {
            let routes = addresses(ROUTE_PORT);
            let config = format!(
                "server_name: bus-{number}
                listen: {address}:4222
                jetstream {{ store_dir: store-{number}, sync_interval: always }}
                cluster {{
                  name: nixfleet
                  listen: {address}:{ROUTE_PORT}
                  routes: [nats://{routes}]
                }}
                accounts {{
                  include nixfleet.conf
                }}\n"
            );
            fleet.write(format!("bus-{number}.conf"), config);
        }

        let inspector = Inspector::new(fleet.url());
        let mut cluster = Self { servers: vec![], reconcilers: vec![], machines, inspector, fleet };
        cluster.servers = (0..SERVERS).map(|number| cluster.server(number)).collect();
        cluster.reconcilers = (0..RECONCILERS).map(|number| cluster.reconciler(number)).collect();
        cluster.wait_until_whole();
        for name in cluster.fleet.host_names() {
            cluster.fleet.start_agent(&name);
        }
        cluster.fleet.wait("v1").ok();
        cluster
    }

    fn server(&self, number: usize) -> Process {
        let mut command = self.machines[number].command(&self.fleet, "nats-server");
        command.args(["--config", &format!("bus-{number}.conf")]);
        self.fleet.spawn(&format!("server-{number}"), &mut command)
    }

    /// It starts with an empty disk, and takes a snapshot for each 256 KiB of log.
    fn reconciler(&self, number: usize) -> Process {
        let dir = self.fleet.path(format!("reconciler-{number}"));
        let _ = fs::remove_dir_all(&dir);
        let mut command = self.machines[number].command(&self.fleet, NIXFLEET);
        command.args(["reconciler", "--identity", Inspector::KEY, "--source", "release"]);
        command.args(["--debounce", "50ms", "--poll", "300ms", "--keep-log-size", "2M"]);
        self.fleet.spawn(&format!("reconciler-{number}"), command.arg("--dir").arg(dir))
    }

    /// Starts whatever has been killed.
    pub fn restart_the_dead(&mut self) {
        for number in 0..SERVERS {
            if !self.servers[number].is_running() {
                self.servers[number] = self.server(number);
            }
        }
        for number in 0..RECONCILERS {
            if !self.reconcilers[number].is_running() {
                let last_words = self.reconcilers[number].stderr();
                assert!(!last_words.contains("\nerror: "), "a reconciler gave up:\n{last_words}");
                self.reconcilers[number] = self.reconciler(number);
            }
        }
    }

    /// Waits until the cluster could again survive the loss of any one part.
    pub fn wait_until_whole(&mut self) {
        for reconciler in &mut self.reconcilers {
            reconciler.wait_for_line("fleet: ");
        }
        for name in ["log", "reports", "commands", "intents", "heartbeats", "objects"] {
            wait_until(&format!("three current replicas of the stream {name}"), || {
                let stream = self.inspector.stream(name);
                let followers = stream["cluster"]["replicas"].as_array().into_iter().flatten();
                followers.filter(|follower| follower["current"] == true).count() == SERVERS - 1
            });
        }
        self.leader();
    }

    /// The one reconciler whose log says that it leads.
    pub fn leader(&self) -> usize {
        wait_for("one reconciler to lead", || {
            let mut leaders = (0..RECONCILERS).filter(|number| leads(&self.reconcilers[*number]));
            leaders.next().filter(|_| leaders.next().is_none())
        })
    }

    /// The server that leads a stream.
    pub fn leader_of(&self, stream: &str) -> usize {
        wait_for("a stream's leader", || {
            let stream = self.inspector.stream(stream);
            stream["cluster"]["leader"].as_str()?.strip_prefix("bus-")?.parse().ok()
        })
    }
}

/// Whether the reconciler leads, going by the latest line of its log on that.
pub fn leads(reconciler: &Process) -> bool {
    let log = reconciler.stderr();
    log.rfind("INFO leading") > log.rfind("INFO standing by")
}

/// Whether the reconciler is connected, going by the latest line of its log on that.
pub fn hears_the_bus(reconciler: &Process) -> bool {
    let log = reconciler.stderr();
    log.rfind("listening to the bus") > log.rfind("until the bus is heard again")
}

pub fn kill(process: &mut Process) {
    process.signal(Signal::KILL);
    wait_until("a process to die", || !process.is_running());
}
