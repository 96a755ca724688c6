//! Follows a run or a job to its end, and prints its output as it comes.

use std::{collections::BTreeMap, process::ExitCode, time::Duration};

use anyhow::bail;
use console::style;
use nixfleet_proto::{
    HostName,
    runs::{
        Piece, RunId, Stream,
        view::{
            Cursor, News, RunDetail, RunQuery, RunState, RunSummary, Skipped, TaskStatus, TaskView,
        },
    },
    time::{Timestamp, seconds_between},
    view::Query,
};
use tokio::time::timeout;

use super::show;
use crate::{
    exit::TimedOut,
    operator::{PollInterval, Session},
};

/// How long after the deadline a reconciler that does not answer is waited for.
const GRACE_SECONDS: u64 = 120;
/// A longer line is printed in parts.
const LINE_BYTES: usize = 8 << 10;
const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];
/// The exit code that a shell gives for SIGINT.
const INTERRUPTED: u8 = 130;

/// Where progress and the tasks' output are printed.
#[derive(Clone, Copy, PartialEq)]
pub enum OutputMode {
    Text,
    /// Everything goes to stderr, as stdout is kept for the JSON.
    Aside,
    Silent,
}

/// The stdout or stderr of one task, as received so far.
#[derive(Default)]
struct OutputBuffer {
    /// The text since the last gap. `omitted` counts the bytes before it.
    text: String,
    omitted: u64,
    /// How much of `text` is printed.
    printed: usize,
}

struct Follower {
    output_mode: OutputMode,
    buffers: BTreeMap<(HostName, u32, Stream), OutputBuffer>,
    told: BTreeMap<(HostName, u32), TaskStatus>,
    wait: String,
}

/// Follows a run or a job until it ends, prints its result, and returns the exit code.
pub async fn to_the_end(
    session: &Session,
    id: RunId,
    excluded: Vec<Skipped>,
) -> anyhow::Result<ExitCode> {
    let output_mode = if session.json { OutputMode::Aside } else { OutputMode::Text };
    let detail = tokio::select! {
        detail = follow(session, id, excluded, output_mode) => detail?,
        Ok(()) = tokio::signal::ctrl_c() => {
            errln!("\n{id} goes on. `nixfleet run show {id}` shows it, and `nixfleet run cancel {id}` stops it.");
            return Ok(INTERRUPTED.into());
        }
    };
    match session.json {
        true => outln!("{}", serde_json::to_string(&detail)?),
        false => outln!("{}", show::headline(&detail.summary)),
    }
    let RunSummary { state, timed_out, summary: counts, job, .. } = detail.summary;
    Ok(match state {
        RunState::Completed => ExitCode::SUCCESS,
        RunState::Failed if timed_out && (counts.err == 0 || job.is_some()) => ExitCode::from(3),
        _ => ExitCode::FAILURE,
    })
}

/// Returns the final state, with each task's output since its last gap.
pub async fn follow(
    session: &Session,
    id: RunId,
    excluded: Vec<Skipped>,
    output_mode: OutputMode,
) -> anyhow::Result<RunDetail> {
    let mut follower = Follower {
        output_mode,
        buffers: BTreeMap::new(),
        told: BTreeMap::new(),
        wait: String::new(),
    };
    if !excluded.is_empty() {
        follower.skipped(&excluded);
    }
    let (mut after, mut interval, mut deadline) =
        (Cursor::default(), PollInterval::start(), Timestamp::now());
    loop {
        let left = seconds_between(Timestamp::now(), deadline).try_into().unwrap_or(0);
        let asked = session.keep_asking::<News>(Query::Runs(RunQuery::News { id, after }));
        let Ok(news) = timeout(Duration::from_secs(left + GRACE_SECONDS), asked).await else {
            bail!(TimedOut(format!("no reconciler answers; later, see `nixfleet run show {id}`")));
        };
        let News { mut detail, output, cursor } = news??;
        if !output.is_empty() || !detail.hosts.is_empty() {
            interval = PollInterval::start();
        }
        for said in output {
            follower.hear(&said.host, said.attempt, said.stream, &said.piece);
        }
        follower.note(&detail);
        deadline = detail.summary.deadline;
        if detail.summary.state.is_live() {
            after = cursor;
            interval.pause().await;
        } else if after.log > 0 {
            // Ask once more from the start, so that the result has the hosts that changed earlier.
            after = Cursor { log: 0, ..cursor };
        } else {
            detail.hosts.iter_mut().for_each(|task| follower.complete(task));
            detail.skipped.extend(excluded);
            detail.skipped.sort_by(|a, b| a.name.cmp(&b.name));
            return Ok(detail);
        }
    }
}

impl Follower {
    fn note(&mut self, detail: &RunDetail) {
        let is_job = detail.summary.job.is_some();
        for task in detail.hosts.iter().filter(|task| task.status != TaskStatus::Waiting) {
            if self.told.insert((task.name.clone(), task.attempt), task.status) == Some(task.status)
            {
                continue;
            }
            if task.status.has_ended() {
                for stream in STREAMS {
                    self.hear(&task.name, task.attempt, stream, &task.piece(stream));
                    let buffer =
                        self.buffers.entry((task.name.clone(), task.attempt, stream)).or_default();
                    buffer.print(self.output_mode, &task.name, stream, true);
                }
                self.output_mode
                    .say(Stream::Stdout, format_args!("{}: {}", task.name, show::verdict(task)));
            } else if is_job && task.status == TaskStatus::Running {
                let attempt = task.attempt;
                self.output_mode
                    .say(Stream::Stderr, format_args!("{}: running attempt {attempt}", task.name));
            }
        }
        let is_new = |skipped: &&Skipped| {
            self.told.insert((skipped.name.clone(), 0), TaskStatus::Skipped).is_none()
        };
        let skipped: Vec<_> = detail.skipped.iter().filter(is_new).cloned().collect();
        self.skipped(&skipped);

        let RunSummary { state, summary: counts, reason, .. } = &detail.summary;
        if state.is_live() && counts.running == 0 && self.wait != reason.as_str() {
            self.wait = reason.as_str().to_owned();
            self.output_mode.say(Stream::Stderr, style(reason).for_stderr().dim());
        }
    }

    fn skipped(&self, skipped: &[Skipped]) {
        show::skips(skipped)
            .into_iter()
            .for_each(|line| self.output_mode.say(Stream::Stdout, line));
    }

    fn hear(&mut self, host: &HostName, attempt: u32, stream: Stream, piece: &Piece) {
        let buffer = self.buffers.entry((host.clone(), attempt, stream)).or_default();
        let end = buffer.omitted.saturating_add(buffer.text.len() as u64);
        if piece.offset > end {
            buffer.print(self.output_mode, host, stream, true);
            let missing = piece.offset - end;
            self.output_mode
                .say(Stream::Stderr, format_args!("{host}: {missing} bytes are left out here"));
            *buffer = OutputBuffer { omitted: piece.offset, ..OutputBuffer::default() };
        }
        buffer.text.push_str(&piece.since(end).text);
        buffer.print(self.output_mode, host, stream, false);
    }

    fn complete(&mut self, task: &mut TaskView) {
        for stream in STREAMS {
            let buffer = self.buffers.remove(&(task.name.clone(), task.attempt, stream));
            if let Some(OutputBuffer { text, omitted, .. }) = buffer {
                task.set_piece(stream, Piece { offset: omitted, text: text.into() });
            }
        }
    }
}

impl OutputBuffer {
    /// Prints the new lines. An unfinished line is held back, unless it is long or `last` is set.
    fn print(&mut self, output_mode: OutputMode, host: &HostName, stream: Stream, last: bool) {
        for line in self.text[self.printed..].split_inclusive('\n') {
            if line.ends_with('\n') || last || line.len() >= LINE_BYTES {
                self.printed += line.len();
                output_mode.say(stream, format_args!("{host} | {}", line.trim_end_matches('\n')));
            }
        }
    }
}

impl OutputMode {
    fn say(self, stream: Stream, line: impl std::fmt::Display) {
        match (self, stream) {
            (Self::Silent, _) => {}
            (Self::Text, Stream::Stdout) => outln!("{line}"),
            _ => errln!("{line}"),
        }
    }
}
