//! Networks and disks that a test makes for itself, and that nothing else on the machine sees.

use std::{
    env, fs,
    io::{self, BufRead, BufReader},
    process::Command,
    thread,
};

use crate::harness::{Process, Sandbox, wait_until};

const INSIDE: &str = "NIXFLEET_TEST_ISOLATED";

/// Runs the calling test again in new user, network and mount namespaces, where it is root and
/// has only a loopback device. `test` runs there alone.
pub fn isolated(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        assert!(Command::new("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
        return test();
    }
    let (output, writer) = io::pipe().unwrap();
    let mut child = Command::new("unshare")
        .args(["--user", "--map-root-user", "--net", "--mount"])
        .arg(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--include-ignored", "--nocapture"])
        .env(INSIDE, "1")
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()))
        .stdout(writer.try_clone().unwrap())
        .stderr(writer)
        .spawn()
        .expect("this test needs `unshare`, from util-linux");
    let mut passed = false;
    for line in BufReader::new(output).lines().map_while(Result::ok) {
        passed |= line.starts_with("test result: ok. 1 passed");
        eprintln!("| {line}");
    }
    let advice = "if `unshare` was refused, allow user namespaces or run the tests as root";
    assert!(child.wait().unwrap().success() && passed, "it failed in its namespaces; {advice}");
}

pub fn assert_isolated() {
    assert!(env::var_os(INSIDE).is_some(), "only a test within `isolated` may do this");
}

/// What a machine is cut off from.
pub enum Cut {
    Port(u16),
    /// The other machines only. The test, its agents and its commands still reach it.
    OtherMachines,
    Everything,
}

/// A network namespace with one address, on a bridge that it shares with the test.
pub struct Machine {
    pub address: String,
    holder: Process,
}

impl Machine {
    /// Where the test, its agents and its commands are.
    const OUTSIDE: &str = "192.0.2.254";

    pub fn network(sandbox: &Sandbox, machines: usize) -> Vec<Self> {
        assert_isolated();
        let outside = Self::OUTSIDE;
        let bridge = format!(
            "ip link add name switch type bridge
            ip address add {outside}/24 dev switch
            ip link set dev switch up"
        );
        sandbox.shell(&bridge).ok();
        (1..=machines).map(|number| Self::new(sandbox, number)).collect()
    }

    fn new(sandbox: &Sandbox, number: usize) -> Self {
        let mut hold = sandbox.command("unshare");
        let holder = sandbox.spawn("machine", hold.args(["--net", "sleep", "infinity"]));
        let (pid, address) = (holder.pid().as_raw_nonzero(), format!("192.0.2.{number}"));
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        wait_until("a new namespace", || namespace(&pid.to_string()) != namespace("self"));
        let cable = format!(
            "ip link add name port{number} type veth peer name eth0 netns {pid}
            ip link set dev port{number} master switch up"
        );
        sandbox.shell(&cable).ok();
        let set_up = format!(
            "ip link set dev lo up
            ip address add {address}/24 dev eth0
            ip link set dev eth0 up"
        );
        let machine = Self { address, holder };
        sandbox.run(machine.command(sandbox, "sh").args(["-euc", &set_up])).ok();
        machine
    }

    pub fn command(&self, sandbox: &Sandbox, program: &str) -> Command {
        let mut command = sandbox.command("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.holder.pid().as_raw_nonzero()));
        command.arg(program);
        command
    }

    /// Silently drops packets in both directions.
    pub fn cut_off(&self, sandbox: &Sandbox, cut: Cut) {
        let outside = Self::OUTSIDE;
        let drops = match cut {
            Cut::Port(port) => format!("tcp sport {port} drop; tcp dport {port} drop;"),
            Cut::OtherMachines => format!("ip saddr != {outside} ip daddr != {outside} drop;"),
            Cut::Everything => "drop;".to_owned(),
        };
        let rules = format!(
            "table ip fault {{
              chain in {{ type filter hook input priority 0; iifname lo accept; {drops} }}
              chain out {{ type filter hook output priority 0; oifname lo accept; {drops} }}
            }}\n"
        );
        let rules = sandbox.write("fault.nft", rules);
        sandbox.run(self.command(sandbox, "nft").arg("--file").arg(rules)).ok();
    }

    pub fn reconnect(&self, sandbox: &Sandbox) {
        sandbox.run(self.command(sandbox, "nft").args(["flush", "ruleset"])).ok();
    }
}

/// A small file system on a folder of a sandbox.
pub struct Disk(std::path::PathBuf);

impl Disk {
    pub fn mount(sandbox: &Sandbox, folder: &str) -> Self {
        assert_isolated();
        let mount = format!("mkdir {folder} && mount -t tmpfs -o size=32m,mode=700 disk {folder}");
        sandbox.shell(&mount).ok();
        Self(sandbox.path(folder))
    }

    /// Takes all the room that there is now.
    pub fn fill(&self) {
        let mut ballast = fs::File::options().create(true).append(true).open(self.ballast());
        let error = io::copy(&mut io::repeat(0), ballast.as_mut().unwrap()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    pub fn make_room(&self) {
        fs::remove_file(self.ballast()).unwrap();
    }

    fn ballast(&self) -> std::path::PathBuf {
        self.0.join("ballast")
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}
