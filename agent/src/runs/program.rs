//! One program, in a process group that ends with it, and with the agent.

use std::{
    os::unix::process::ExitStatusExt,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use nixfleet_agent_machine::Launch;
use nixfleet_proto::{
    HostName,
    runs::{Chunk, Ending, Stream, TaskResult},
};
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    process::{Child, Command},
    sync::{mpsc, oneshot},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::transcript::Transcript;
use crate::process::Group;

/// The time between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// How long to keep reading after exit, as a process outside the group may hold the pipes.
const DRAIN: Duration = Duration::from_secs(2);
/// Output is gathered for this long before it is sent.
const GATHER: Duration = Duration::from_millis(100);
/// The keeper process starts only after this long, so short programs do not need one.
const KEEPER_AFTER: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 16 << 10;

pub async fn run(
    launch: &Launch,
    host: &HostName,
    said: mpsc::UnboundedSender<Chunk>,
    stop: oneshot::Receiver<()>,
) -> TaskResult {
    let mut command = Command::new(&launch.argv[0]);
    command.args(&launch.argv[1..]).current_dir("/");
    command.env("NIXFLEET_HOST", host.as_str()).env("NIXFLEET_OPERATOR", launch.by.as_str());
    command.env("NIXFLEET_RUN", launch.id.run.to_string());
    command.env("NIXFLEET_ATTEMPT", launch.id.attempt.to_string());
    let mut group = match Group::spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped())) {
        Ok(group) => group,
        Err(problem) => return Ending::Unrunnable(format!("{problem:.500}").into()).into(),
    };
    let mut transcript = Transcript::new(launch, said);
    let ending = {
        let read = read(group.child.stdout.take(), group.child.stderr.take(), &mut transcript);
        let watch = watch(group, launch.limit, stop);
        tokio::pin!(read, watch);
        tokio::select! {
            () = &mut read => watch.await,
            ending = &mut watch => {
                let _ = timeout(DRAIN, read).await;
                ending
            }
        }
    };
    TaskResult { ending, output: transcript.finish() }
}

/// Waits for the program, and kills its whole group before the host's slot is freed.
async fn watch(mut group: Group, limit: Duration, stop: oneshot::Receiver<()>) -> Ending {
    let id = group.id;
    let keep = async {
        sleep(KEEPER_AFTER).await;
        let _keeper = id.and_then(keeper);
        std::future::pending().await
    };
    let end = async {
        let ending = tokio::select! {
            biased;
            status = group.child.wait() => return ending(status),
            Ok(()) = stop => Ending::Stopped,
            () = sleep(limit) => Ending::TimedOut,
        };
        let signal = |signal| id.map(|id| kill_process_group(id, signal));
        signal(Signal::TERM);
        let all_gone = async {
            let _ = group.child.wait().await;
            while id.is_some_and(|id| test_kill_process_group(id).is_ok()) {
                sleep(GATHER / 2).await;
            }
        };
        if timeout(GRACE, all_gone).await.is_err() {
            signal(Signal::KILL);
        }
        match timeout(GRACE, group.child.wait()).await {
            Ok(_) => ending,
            Err(_) => Ending::Lost("it did not end on SIGKILL".into()),
        }
    };
    tokio::select! {
        ending = end => ending,
        never = keep => never,
    }
}

fn ending(status: std::io::Result<ExitStatus>) -> Ending {
    match status.map(|status| (status.code(), status.signal())) {
        Ok((Some(code), _)) => Ending::Exited(code),
        Ok((None, signal)) => Ending::Killed(signal.unwrap_or(0)),
        Err(error) => Ending::Lost(format!("cannot wait for it: {error}").into()),
    }
}

/// Kills the group when its input closes, which is when the agent dies, however that happens. The
/// next agent reports the task as lost and so frees its slot: it must not be running then.
fn keeper(group: Pid) -> Option<Child> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", r#"read -r _; kill -s KILL -- "-$1""#, "nixfleet-keeper"]);
    command.arg(group.as_raw_nonzero().to_string()).env_clear().process_group(0).kill_on_drop(true);
    let keeper = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    keeper.inspect_err(|error| tracing::warn!("a task may outlive this agent: {error}")).ok()
}

/// Reads output until both pipes are closed.
async fn read(
    mut stdout: Option<impl AsyncRead + Unpin>,
    mut stderr: Option<impl AsyncRead + Unpin>,
    transcript: &mut Transcript,
) {
    let mut send_at = None;
    while stdout.is_some() || stderr.is_some() {
        let (stream, bytes) = tokio::select! {
            bytes = next(&mut stdout) => (Stream::Stdout, bytes),
            bytes = next(&mut stderr) => (Stream::Stderr, bytes),
            () = sleep_until(send_at.unwrap_or_else(Instant::now)), if send_at.is_some() => {
                send_at = None;
                transcript.send();
                continue;
            }
        };
        transcript.add(stream, &bytes);
        send_at.get_or_insert_with(|| Instant::now() + GATHER);
        // A program that prints without end must not starve the agent.
        tokio::task::yield_now().await;
    }
}

async fn next(pipe: &mut Option<impl AsyncRead + Unpin>) -> Vec<u8> {
    let Some(open) = pipe else { return std::future::pending().await };
    let mut bytes = Vec::with_capacity(READ_BYTES);
    if !open.read_buf(&mut bytes).await.is_ok_and(|count| count > 0) {
        *pipe = None;
    }
    bytes
}
