//! Runs programs, each in a process group that is killed when its handle is dropped.

use std::{
    io,
    os::unix::process::ExitStatusExt,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use nixfleet_proto::Text;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncRead, AsyncReadExt, Take},
    process::{Child, Command},
};

/// A program that prints more than this is assumed to be stuck in a loop.
pub const MAX_OUTPUT_BYTES: u64 = 16 << 20;
const KEPT_BYTES: usize = 256 << 10;
/// How much of its output a report shows for a program.
pub const TAIL_BYTES: usize = 3000;
/// How long to keep reading after exit, as a leftover child may hold the pipes open.
const DRAIN: Duration = Duration::from_millis(200);

/// The agent's own systemd notification variables, which child processes must not inherit.
pub const SERVICE_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"];

/// A running program. Dropping this kills it, with all that it started.
pub struct Group {
    pub child: Child,
    pub id: Option<Pid>,
}

impl Group {
    pub fn spawn(command: &mut Command) -> Result<Self, Text> {
        for name in SERVICE_VARIABLES {
            command.env_remove(name);
        }
        let child = command.stdin(Stdio::null()).process_group(0).spawn();
        let child = child.map_err(|error| format!("cannot run {}: {error}", name(command)))?;
        let id = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        Ok(Self { child, id })
    }

    /// Lets what the program left behind live on, such as a service that it started.
    pub fn release(mut self) {
        self.id = None;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let _ = kill_process_group(id, Signal::KILL);
        }
    }
}

#[derive(Debug)]
pub struct Ended {
    pub name: String,
    pub status: ExitStatus,
    /// The end of each output stream.
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

impl Ended {
    /// Its stdout, if it succeeded.
    pub fn success(self) -> Result<String, Text> {
        match self.status.success() {
            true => Ok(String::from_utf8_lossy(&self.stdout).into_owned()),
            false => Err(self.failure()),
        }
    }

    /// Describes how the program ended, with the last lines of its output.
    pub fn failure(&self) -> Text {
        let how = match (self.status.code(), self.status.signal()) {
            (Some(code), _) => format!("{} exited with {code}", self.name),
            (None, signal) => format!("{} was killed by signal {}", self.name, signal.unwrap_or(0)),
        };
        let output = if self.stderr.trim_ascii().is_empty() { &self.stdout } else { &self.stderr };
        let output = String::from_utf8_lossy(output);
        let lines: Vec<_> = output.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        match lines[lines.len().saturating_sub(3)..].join("\n") {
            last if last.is_empty() => how.into(),
            last => format!("{how}: {}", tail(last.as_bytes(), 600)).into(),
        }
    }
}

/// Runs a program, captures its output, and kills any processes that it leaves behind.
pub async fn capture(command: &mut Command, limit: Duration) -> Result<Ended, Text> {
    capture_up_to(MAX_OUTPUT_BYTES, command, limit).await
}

/// Like [`capture`], but with no output limit, for downloads that print their progress.
pub async fn capture_unlimited(command: &mut Command, limit: Duration) -> Result<Ended, Text> {
    capture_up_to(u64::MAX, command, limit).await
}

async fn capture_up_to(bytes: u64, command: &mut Command, limit: Duration) -> Result<Ended, Text> {
    let name = name(command);
    let mut group = Group::spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let pipes = (
        group.child.stdout.take().map(|pipe| pipe.take(bytes)),
        group.child.stderr.take().map(|pipe| pipe.take(bytes)),
    );
    let run = async {
        let read =
            async { tokio::try_join!(drain(pipes.0, &mut stdout), drain(pipes.1, &mut stderr)) };
        tokio::pin!(read);
        tokio::select! {
            result = &mut read => { result?; group.child.wait().await }
            status = group.child.wait() => {
                let _ = tokio::time::timeout(DRAIN, read).await;
                status
            }
        }
    };
    match tokio::time::timeout(limit, run).await {
        Ok(Ok(status)) => Ok(Ended { name, status, stdout, stderr }),
        Ok(Err(error)) => Err(format!("{name} was stopped: {error}").into()),
        Err(_) => Err(format!("{name} did not finish within {}s", limit.as_secs()).into()),
    }
}

async fn drain(pipe: Option<Take<impl AsyncRead + Unpin>>, kept: &mut Vec<u8>) -> io::Result<()> {
    let Some(mut pipe) = pipe else { return Ok(()) };
    while pipe.read_buf(kept).await? > 0 {
        if kept.len() > KEPT_BYTES {
            kept.drain(..kept.len() - KEPT_BYTES / 2);
        }
    }
    match pipe.limit() {
        0 => Err(io::Error::other("it printed 16 MiB")),
        _ => Ok(()),
    }
}

/// At most the last `length` bytes, as text.
pub fn tail(output: &[u8], length: usize) -> String {
    String::from_utf8_lossy(&output[output.len().saturating_sub(length)..]).into_owned()
}

/// As much of the end as fits in a [`Text`], which would itself keep the beginning.
pub fn tail_text(output: &[u8]) -> Text {
    let mut length = Text::MAX_BYTES;
    loop {
        // Escaping can make the text longer than the output.
        let text = Text::new(tail(output, length));
        if text.as_str().len() + "…".len() < Text::MAX_BYTES {
            return text;
        }
        length -= length / 16;
    }
}

pub fn name(command: &Command) -> String {
    let program = std::path::Path::new(command.as_std().get_program());
    program.file_name().unwrap_or(program.as_os_str()).to_string_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_that_grows_by_its_escapes_keeps_its_end() {
        for filler in ["\u{1b}", "é", "\u{1f600}", "x"] {
            let text = tail_text(format!("{}the cause", filler.repeat(5000)).as_bytes());
            assert!(text.as_str().ends_with("the cause") && text.as_str().len() > 3000, "{text}");
        }
    }
}
