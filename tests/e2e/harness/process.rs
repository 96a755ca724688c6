//! A process that a test started, and what it printed.

use std::{
    fs::{self, File},
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::wait_for;

/// A running process, whose output goes to files. Dropping it kills it.
pub struct Process {
    child: Child,
    line: String,
    log: PathBuf,
}

impl Process {
    pub(super) fn spawn(command: &mut Command, log: &Path) -> Self {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let file = |extension| File::create(log.with_extension(extension)).unwrap();
        let child = command.stdout(file("stdout")).stderr(file("stderr")).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start `{line}`: {error}"));
        Self { child, line, log: log.to_owned() }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "`{}` has ended:\n{}", self.line, self.stderr());
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for a whole line of stdout that holds `marker`, and gives what follows that.
    #[track_caller]
    pub fn wait_for_line(&mut self, marker: &str) -> String {
        wait_for(&format!("`{}` to print {marker:?}", self.line), || {
            let running = self.is_running();
            let stdout = self.stdout();
            let rest = || Some(stdout.split_once(marker)?.1.split_once('\n')?.0.to_owned());
            assert!(
                running || rest().is_some(),
                "`{}` ended before it printed {marker:?}:\n{stdout}{}",
                self.line,
                self.stderr()
            );
            rest()
        })
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn finish(mut self) -> Run {
        let what = format!("`{}` to end", self.line);
        let status = wait_for(&what, || self.child.try_wait().unwrap());
        let code = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap();
        Run { line: self.line.clone(), code, stdout: self.stdout(), stderr: self.stderr() }
    }

    #[track_caller]
    pub fn stop(mut self, signal: Signal) -> Run {
        self.signal(signal);
        self.finish()
    }

    fn read(&self, extension: &str) -> String {
        let bytes = fs::read(self.log.with_extension(extension)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A process that has ended. If a signal ended it, its code is 128 plus that, as in a shell.
#[derive(Debug)]
pub struct Run {
    line: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "`{}` printed:\n{}{}", self.line, self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that stdout holds `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no {text:?} from `{}`:\n{}", self.line, self.stdout);
        self
    }

    /// Asserts that stderr holds `text`.
    #[track_caller]
    pub fn warns(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} from `{}`:\n{}", self.line, self.stderr);
        self
    }

    /// The stdout of a success, as one JSON document.
    #[track_caller]
    pub fn json(self) -> Value {
        let run = self.ok();
        serde_json::from_str(&run.stdout).unwrap_or_else(|error| panic!("{error}: {run:?}"))
    }

    /// The stdout of a success, as one JSON document a line.
    #[track_caller]
    pub fn json_lines(self) -> Vec<Value> {
        self.ok().stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
