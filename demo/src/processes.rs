//! Child processes that never outlive their owner.

use std::{
    fs, io,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

/// Inherited by every descendant, also by one that leaves the process group.
const MARK: &str = "NIXFLEET_SCRATCH";

/// A process group of its own, which ends when this is dropped or its owner dies.
///
/// Its leader does nothing but wait for a pipe from the owner to close, and then kills the group.
/// That works even if the owner gets `kill -9`.
pub struct Processes {
    leader: Child,
    scratch: PathBuf,
}

impl Processes {
    /// `scratch` is a folder that belongs to these processes alone. Its path tells them apart.
    pub fn new(scratch: &Path) -> io::Result<Self> {
        let leader = Command::new("sh")
            .args(["-c", "read -r _; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { leader, scratch: scratch.to_owned() })
    }

    /// Makes what `command` starts one of these.
    pub fn adopt(&self, command: &mut Command) {
        let group = Pid::from_child(&self.leader).as_raw_nonzero().get();
        command.process_group(group).env(MARK, &self.scratch).stdin(Stdio::null());
    }

    /// The descendants that still run, with those of a scratch folder within this one. It is
    /// empty on a system without `/proc`.
    pub fn running(&self) -> Vec<Pid> {
        let mark = [MARK.as_bytes(), b"=", self.scratch.as_os_str().as_bytes()].concat();
        let marked = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            let environment = fs::read(entry.path().join("environ")).ok()?;
            environment.split(|byte| *byte == 0).any(|pair| pair.starts_with(&mark)).then_some(pid)
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(marked).collect()
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.leader), Signal::KILL);
        let _ = self.leader.wait();
        // An activation leaves the group on purpose, so that it outlives its agent. A process
        // shows no environment while it execs, so one empty look is not enough.
        let give_up = Instant::now() + Duration::from_secs(10);
        let mut empty_looks = 0;
        while empty_looks < 2 && Instant::now() < give_up {
            let running = self.running();
            empty_looks = if running.is_empty() { empty_looks + 1 } else { 0 };
            for pid in running {
                let _ = kill_process(pid, Signal::KILL);
            }
            thread::sleep(Duration::from_millis(20));
        }
    }
}
