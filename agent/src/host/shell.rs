//! Runs an operation's programs. Output goes to a file, as a pipe's reader could exit first.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::Text;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{process::Command, time::timeout};

use super::Settings;
use crate::{
    Error,
    backend::uptime,
    files,
    process::{self, Ended, Group, MAX_OUTPUT_BYTES, TAIL_BYTES},
};

const SIZE_CHECK: Duration = Duration::from_millis(250);

pub struct Shell<'a> {
    pub settings: &'a Settings,
    output: PathBuf,
    /// The file that holds the ID of the running process group.
    group: PathBuf,
    began: Duration,
    /// Where the last program's output begins; `None` if some of it had to be dropped.
    last_start: Mutex<Option<u64>>,
}

impl<'a> Shell<'a> {
    pub fn new(settings: &'a Settings, dir: &Path) -> Self {
        let (output, group) = (dir.join("output"), dir.join("group"));
        Self { settings, output, group, began: uptime(), last_start: Mutex::default() }
    }

    /// The uptime at which the operation is stopped.
    pub fn deadline(&self, operation: &Operation) -> Duration {
        self.began + operation.limit
    }

    /// Runs a program to its end. Both its streams come back as `stderr`.
    pub async fn run(&self, command: &mut Command) -> Result<Ended, Outcome> {
        let open = || files::open_private(&self.output).map_err(Outcome::failed);
        let (file, name) = (open()?, process::name(command));
        let length = || file.metadata().map_or(0, |file| file.len());
        let mut start = Some(length());
        let group = Group::spawn(command.stdout(open()?).stderr(open()?));
        let mut group = group.map_err(|detail| self.failed(detail))?;
        if let Some(id) = group.id {
            let _ = fs::write(&self.group, id.as_raw_nonzero().to_string());
        }
        let status = loop {
            match timeout(SIZE_CHECK, group.child.wait()).await {
                Ok(status) => break status.map_err(|error| self.failed(error))?,
                // A program that prints without end must not fill the disk.
                Err(_) if length() > MAX_OUTPUT_BYTES && file.set_len(0).is_ok() => start = None,
                Err(_) => {}
            }
        };
        group.release();
        files::remove(&self.group);
        *self.last_start.lock().unwrap_or_else(PoisonError::into_inner) = start;
        let stderr = self.tail_from(start.unwrap_or(0));
        Ok(Ended { name, status, stdout: Vec::new(), stderr })
    }

    /// All that the last program printed. Fails if any of it was dropped.
    pub fn whole_output(&self) -> Result<String, Outcome> {
        let too_long = || self.failed("it printed more than 16 MiB, so its result cannot be read");
        let start = *self.last_start.lock().unwrap_or_else(PoisonError::into_inner);
        let (start, mut bytes) = (start.ok_or_else(too_long)?, Vec::new());
        let read = File::open(&self.output).and_then(|mut file| {
            file.seek(SeekFrom::Start(start))?;
            file.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes)
        });
        let length = read.map_err(Error::file("read", &self.output)).map_err(Outcome::failed)?;
        if length as u64 > MAX_OUTPUT_BYTES {
            return Err(too_long());
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn output_tail(&self) -> Vec<u8> {
        self.tail_from(0)
    }

    pub async fn succeed(&self, command: &mut Command) -> Result<(), Outcome> {
        self.run(command).await?.success().map(drop).map_err(|detail| self.failed(detail))
    }

    /// A failure, with the end of the operation's output.
    pub fn failed(&self, detail: impl Display) -> Outcome {
        let output = process::tail_text(&self.output_tail());
        Outcome::Failed { detail: Text::new(detail), output }
    }

    /// Ends the program that a dead worker left running.
    pub fn kill_leftovers(&self) {
        let id = fs::read_to_string(&self.group).ok().and_then(|text| text.parse().ok());
        if let Some(id) = id.filter(|id| *id > 1).and_then(Pid::from_raw) {
            let _ = kill_process_group(id, Signal::KILL);
        }
    }

    /// The end of the output, from `start` at the earliest.
    fn tail_from(&self, start: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        let _ = File::open(&self.output).and_then(|mut file| {
            let end = file.metadata()?.len().saturating_sub(TAIL_BYTES as u64);
            file.seek(SeekFrom::Start(start.max(end)))?;
            file.take(TAIL_BYTES as u64).read_to_end(&mut bytes)
        });
        bytes
    }
}
