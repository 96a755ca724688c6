//! One nats-server process.

use std::{
    fs::{self, File, TryLockError},
    path::Path,
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use nixfleet_proto::Text;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Split},
    process::{Child, ChildStderr, ChildStdin, Command},
    time::{Instant, sleep, timeout},
};

use super::{ServerError, file_error, symptoms::Symptoms};
use crate::connection::check_version;

/// The server replays its streams before it is ready.
const START_TIMEOUT: Duration = Duration::from_secs(600);
const RELOAD_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// A script that execs the server, and leaves a guard process that reads from a pipe. If the pipe
/// closes without a line, nixfleet has died, and the guard ends the server. That works after `kill
/// -9` and on every Unix. Standard output is the lock file: the server holds the lock by having it
/// open, and its process ID goes there.
const LAUNCHER: &str = r#"
echo $$
exec 3<&0
{ read -r _ <&3 || kill $$; } >/dev/null 2>&1 &
exec "$0" --config "$1" </dev/null 3<&-
"#;

/// The version of a `nats-server` program, if it is new enough.
pub async fn program_version(program: &Path) -> Result<Text, ServerError> {
    let missing = |cause| ServerError::Missing { program: program.to_owned(), cause };
    let run = Command::new(program).arg("--version").kill_on_drop(true).output();
    let output = timeout(RELOAD_TIMEOUT, run).await.map_err(|_| missing("it hangs".into()))?;
    let output = output.map_err(|error| missing(Text::new(error)))?;
    match String::from_utf8_lossy(&output.stdout).trim().strip_prefix("nats-server: v") {
        Some(version) => {
            check_version(version).map(|()| version.into()).map_err(ServerError::Version)
        }
        None => Err(missing("it does not answer `--version` as nats-server does".into())),
    }
}

/// Locks the folder for a new server. A leftover server gets time to stop, and is then killed.
pub(super) async fn take_over(dir: &Path) -> Result<File, ServerError> {
    let path = dir.join("server.lock");
    let lock = File::options().create(true).append(true).open(&path).map_err(file_error(&path))?;
    let started = Instant::now();
    loop {
        match lock.try_lock() {
            Ok(()) => return lock.set_len(0).map(|()| lock).map_err(file_error(&path)),
            Err(TryLockError::Error(error)) => return Err(file_error(&path)(error)),
            Err(TryLockError::WouldBlock) => {}
        }
        let signal = match started.elapsed().as_secs() / STOP_TIMEOUT.as_secs() {
            0 => Signal::TERM,
            1 => Signal::KILL,
            _ => return Err(ServerError::Leftover(dir.to_owned())),
        };
        // The lock is held, so the process that is named in it still lives.
        let pid = fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<u32>().ok());
        send(pid, signal);
        send(pid, Signal::CONT);
        sleep(Duration::from_millis(100)).await;
    }
}

fn send(pid: Option<u32>, signal: Signal) {
    if let Some(pid) = pid.and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
        // It may have ended by itself.
        let _ = kill_process(pid, signal);
    }
}

pub(super) struct Process {
    child: Child,
    guard: ChildStdin,
    log: Split<BufReader<ChildStderr>>,
    last_complaint: Text,
    symptoms: Arc<Symptoms>,
}

impl Process {
    /// Returns the port too, once the server is ready.
    pub async fn start(
        program: &Path,
        config: &Path,
        lock: File,
        symptoms: Arc<Symptoms>,
    ) -> Result<(Self, u16), ServerError> {
        let mut child = Command::new("/bin/sh")
            .args(["-c", LAUNCHER])
            .args([program, config])
            .stdin(Stdio::piped())
            .stdout(lock)
            .stderr(Stdio::piped())
            // Ctrl-C must reach only nixfleet, which stops the server as its last step.
            .process_group(0)
            .spawn()
            .map_err(|error| ServerError::Start(Text::new(error)))?;
        let guard = child.stdin.take().expect("it is piped");
        let log = BufReader::new(child.stderr.take().expect("it is piped")).split(b'\n');
        let mut process =
            Self { child, guard, log, last_complaint: "it gave no reason".into(), symptoms };
        process.symptoms.note_restart();
        match timeout(START_TIMEOUT, process.ready()).await {
            Ok(Some(port)) => Ok((process, port)),
            _ => {
                let reason = process.last_complaint.clone();
                process.stop().await;
                Err(ServerError::Start(reason))
            }
        }
    }

    async fn ready(&mut self) -> Option<u16> {
        let mut port = None;
        loop {
            let line = self.line().await?;
            if let Some(address) = line.strip_prefix("Listening for client connections on ") {
                port = address.rsplit(':').next()?.parse().ok();
            } else if line == "Server is ready" {
                return port;
            }
        }
    }

    pub async fn reload(&mut self) -> Result<(), ServerError> {
        send(self.child.id(), Signal::HUP);
        let outcome = async {
            while let Some(line) = self.line().await {
                if line.starts_with("Reloaded server configuration") {
                    return Ok(());
                } else if line.starts_with("Failed to reload") {
                    return Err(line.into());
                }
            }
            Err("it stopped".into())
        };
        let outcome = timeout(RELOAD_TIMEOUT, outcome).await;
        outcome.unwrap_or_else(|_| Err("it did not answer".into())).map_err(ServerError::Reload)
    }

    /// Passes on the server's log until it ends, and returns its last complaint. Safe to cancel.
    pub async fn ended(&mut self) -> Text {
        while self.line().await.is_some() {}
        self.last_complaint.clone()
    }

    pub async fn stop(mut self) {
        send(self.child.id(), Signal::TERM);
        if timeout(STOP_TIMEOUT, self.ended()).await.is_err() {
            send(self.child.id(), Signal::KILL);
        }
        // End the guard before reaping the server, so that it never signals a reused process ID.
        let _ = self.guard.write_all(b"\n").await;
        let _ = self.child.wait().await;
    }

    /// The next line of the log, without its `[pid] [LEVEL] `.
    async fn line(&mut self) -> Option<String> {
        let line = self.log.next_segment().await.ok()??;
        let line = String::from_utf8_lossy(&line);
        let (level, message) = match line.splitn(3, "] ").collect::<Vec<_>>()[..] {
            [_, level, message] if line.starts_with('[') => (level, message),
            _ => ("", &*line),
        };
        let text = Text::new(message);
        // A host that is not in the fleet yet, or waits for approval, tries every few seconds and
        // says so itself.
        let is_applicant = message.contains(":applicant:") && message.contains(" Violation - ");
        if level == "[INF" || message.contains("authentication error") || is_applicant {
            tracing::debug!(target: "nats_server", "{text}");
        } else {
            tracing::warn!(target: "nats_server", "{text}");
            self.symptoms.note(message);
            self.last_complaint = text;
        }
        Some(message.to_owned())
    }
}
