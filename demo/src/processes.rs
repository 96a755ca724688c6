//! Child processes that never outlive their owner.

use std::{
    ffi::{OsStr, OsString},
    fs, io,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

/// A variable that identifies every descendant, even one that leaves the process group.
const MARK: &str = "NIXFLEET_SCRATCH";

/// A script that waits for the owner's pipe to close. It then kills each process whose environment
/// holds `$0`, three times over in case more have started. Last it kills its own process group,
/// which is all that it can do without `/proc`.
const LEADER: &str = r#"
read -r _
for _ in 1 2 3; do
    for file in $(grep -lF -e "$0" /proc/[0-9]*/environ); do
        pid=${file#/proc/}
        kill -s KILL "${pid%/environ}"
    done
    sleep 0.1
done
kill -s KILL 0
"#;

/// A process group of its own, which ends when this is dropped or its owner dies, even of `kill -9`.
pub struct Processes {
    leader: Child,
    scratch: PathBuf,
}

impl Processes {
    /// `scratch` is a folder that belongs to these processes alone. Its path identifies them.
    pub fn new(scratch: &Path) -> io::Result<Self> {
        // grep would take each line of the path for a pattern, and so match other processes.
        if scratch.as_os_str().as_bytes().contains(&b'\n') {
            let advice = "set TMPDIR to a folder without one";
            return Err(io::Error::other(format!("{scratch:?} has a line break; {advice}")));
        }
        let leader = Command::new("sh")
            .args(["-c", LEADER])
            .arg(mark(scratch))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { leader, scratch: scratch.to_owned() })
    }

    /// Makes the process that `command` starts a member of this group.
    pub fn adopt(&self, command: &mut Command) {
        let group = Pid::from_child(&self.leader).as_raw_nonzero().get();
        command.process_group(group).env(MARK, &self.scratch).stdin(Stdio::null());
    }

    /// The descendants that still run, with those of a scratch folder within this one. It is
    /// empty on a system without `/proc`.
    pub fn running(&self) -> Vec<Pid> {
        let mark = mark(&self.scratch).into_encoded_bytes();
        let marked = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            let environment = fs::read(entry.path().join("environ")).ok()?;
            environment.split(|byte| *byte == 0).any(|pair| pair.starts_with(&mark)).then_some(pid)
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(marked).collect()
    }
}

fn mark(scratch: &Path) -> OsString {
    [MARK.as_ref(), scratch.as_os_str()].join(OsStr::new("="))
}

impl Drop for Processes {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.leader), Signal::KILL);
        let _ = self.leader.wait();
        // An activation leaves the group on purpose, so that it outlives its agent. A process shows
        // no environment while it execs, so one empty scan is not enough.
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

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader},
        os::unix::process::ExitStatusExt,
    };

    use super::*;

    /// Starts a process that leaves the group, as an agent's watchdog does.
    fn stray(processes: &Processes) -> Child {
        let mut command = Command::new("sh");
        processes.adopt(command.args(["-c", "echo; exec sleep 60"]).stdout(Stdio::piped()));
        let mut child = command.process_group(0).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        child
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn the_owners_death_ends_a_process_that_left_the_group_and_none_of_another_owner() {
        let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [mut ours, theirs] = dirs.each_ref().map(|dir| Processes::new(dir.path()).unwrap());
        let [mut our_stray, mut their_stray] = [&ours, &theirs].map(stray);
        // Waiting closes the pipe, as the owner's death would.
        ours.leader.wait().unwrap();
        assert_eq!(our_stray.wait().unwrap().signal(), Some(Signal::KILL.as_raw()));
        assert_eq!(their_stray.try_wait().unwrap(), None);
    }

    #[test]
    fn a_folder_whose_name_could_match_other_processes_is_refused() {
        let error = Processes::new(Path::new("/tmp/a\n\nb")).err().unwrap();
        assert!(error.to_string().contains("set TMPDIR"), "{error}");
    }
}
