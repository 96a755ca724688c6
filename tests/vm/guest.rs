//! A virtual machine or a container, and a shell in it.

use std::{
    io::{PipeWriter, Write, pipe},
    net::SocketAddr,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use crate::{
    cgroup::Cgroup,
    harness::{Process, Sandbox},
    image::Kind,
};

/// Emulation on a busy machine is many times slower than anything else that the tests run.
const TIMEOUT: Duration = Duration::from_secs(600);

#[track_caller]
pub fn wait_for<T>(what: &str, mut answer: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = answer() {
            return value;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep((start.elapsed() / 4).clamp(TIMEOUT / 6000, TIMEOUT / 300));
    }
}

/// Dropping it cuts its power: what it has not written to its disk is lost.
pub struct Guest {
    process: Process,
    _cgroup: Option<Cgroup>,
    input: PipeWriter,
    commands: u32,
    boots: usize,
}

impl Guest {
    /// Starts on the sandbox's `disk.img`, or as a container in `tree`. Its network holds nothing
    /// but the bus and the cache.
    pub fn power_on(sandbox: &Sandbox, kind: Kind, tree: &Path, peers: [SocketAddr; 2]) -> Self {
        let cgroup = (kind == Kind::Container).then(Cgroup::new);
        let mut command = match &cgroup {
            Some(cgroup) => {
                let mut command = sandbox.command("sh");
                command.arg("start-container.sh").arg(tree).arg(&cgroup.path);
                command.args(peers.map(|peer| peer.to_string()));
                command
            }
            None => qemu(sandbox, kind, peers),
        };
        let (output, input) = pipe().unwrap();
        let process = sandbox.spawn("guest", command.stdin(output));
        Self { process, _cgroup: cgroup, input, commands: 0, boots: 0 }
    }

    /// Waits for the next boot, and gives the version of its system.
    #[track_caller]
    pub fn boot(&mut self) -> String {
        self.boots += 1;
        let boots = self.boots;
        self.wait_for_output("a boot", |output| {
            Some(output.split("<booted ").nth(boots)?.split_once('>')?.0.to_owned())
        })
    }

    /// How often it has booted since it got power.
    pub fn boots(&self) -> usize {
        self.process.stdout().matches("<booted ").count()
    }

    /// Runs a line of shell that must succeed, and gives what it printed.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        let number = self.send(line);
        let (printed, code) = self.wait_for_output(line, |output| {
            let rest = output.split_once(&format!("<begin {number}>"))?.1;
            let (printed, rest) = rest.split_once(&format!("<end {number}>"))?;
            Some((printed.trim().to_owned(), rest.split_once('\n')?.0.to_owned()))
        });
        assert_eq!(code, "0", "`{line}` printed:\n{printed}");
        printed
    }

    /// Runs a line of shell until it succeeds.
    #[track_caller]
    pub fn wait_until(&mut self, line: &str) {
        self.run(&format!("until {{ {line}; }} >/dev/null 2>&1; do sleep 1; done"));
    }

    /// Starts a line of shell, and does not wait for it.
    pub fn send(&mut self, line: &str) -> u32 {
        self.commands += 1;
        writeln!(self.input, "{} {}", self.commands, line.replace('\n', " ")).unwrap();
        self.commands
    }

    #[track_caller]
    fn wait_for_output<T>(&mut self, what: &str, find: impl Fn(&str) -> Option<T>) -> T {
        wait_for(what, || {
            assert!(self.process.is_running(), "the guest has ended: {}", self.process.stderr());
            find(&self.process.stdout())
        })
    }
}

fn qemu(sandbox: &Sandbox, kind: Kind, [bus, cache]: [SocketAddr; 2]) -> Command {
    let network = format!(
        "user,model=virtio-net-pci,restrict=on,ipv6=off,\
         guestfwd=tcp:10.0.2.100:4222-cmd:socat -lf/dev/null STDIO TCP:{bus},\
         guestfwd=tcp:10.0.2.101:80-cmd:socat -lf/dev/null STDIO TCP:{cache}"
    );
    let mut qemu = sandbox.command("qemu-system-x86_64");
    qemu.args(["-accel", "tcg", "-m", "1024", "-nodefaults", "-display", "none"]);
    qemu.args(["-cpu", "qemu64,+rdrand", "-nic", &network]);
    if kind == Kind::Grub {
        let grub = kind.base().join("grub.img");
        qemu.arg("-drive").arg(format!("file={},format=raw,snapshot=on", grub.display()));
        qemu.args(["-device", "nvme,drive=disk,serial=disk"]);
    } else {
        let firmware = "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd";
        qemu.args(["-drive", firmware, "-drive", "if=pflash,format=raw,file=efi-variables.img"]);
        qemu.args(["-device", "nvme,drive=disk,serial=disk,bootindex=0"]);
    }
    qemu.args(["-drive", "file=disk.img,format=raw,if=none,id=disk,cache=unsafe"]);
    qemu.args(["-chardev", "file,id=console,path=logs/console.log,append=on"]);
    qemu.args(["-serial", "chardev:console", "-serial", "stdio"]);
    qemu
}
