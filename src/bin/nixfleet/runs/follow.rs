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
    operator::{Pace, Session},
};

/// How long after the deadline a reconciler that does not answer is waited for.
const PATIENCE_SECONDS: u64 = 120;
/// A longer line is printed in parts.
const LINE_BYTES: usize = 8 << 10;
const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];
/// As a shell gives it for SIGINT.
const INTERRUPTED: u8 = 130;

/// Where what happens is told.
#[derive(Clone, Copy, PartialEq)]
pub enum Voice {
    Text,
    /// All on stderr, as stdout is for the JSON.
    Aside,
    Silent,
}

/// One stream of one task.
#[derive(Default)]
struct Tape {
    /// The text since the last gap, and how much came before that.
    text: String,
    omitted: u64,
    /// How much of `text` is printed.
    printed: usize,
}

struct Follower {
    voice: Voice,
    tapes: BTreeMap<(HostName, u32, Stream), Tape>,
    told: BTreeMap<(HostName, u32), TaskStatus>,
    wait: String,
}

/// Prints it, and gives its exit code.
pub async fn to_the_end(
    session: &Session,
    id: RunId,
    excluded: Vec<Skipped>,
) -> anyhow::Result<ExitCode> {
    let voice = if session.json { Voice::Aside } else { Voice::Text };
    let detail = tokio::select! {
        detail = follow(session, id, excluded, voice) => detail?,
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

/// How it ended, with all of the output that came without a gap.
pub async fn follow(
    session: &Session,
    id: RunId,
    excluded: Vec<Skipped>,
    voice: Voice,
) -> anyhow::Result<RunDetail> {
    let mut follower =
        Follower { voice, tapes: BTreeMap::new(), told: BTreeMap::new(), wait: String::new() };
    if !excluded.is_empty() {
        follower.skipped(&excluded);
    }
    let (mut after, mut pace, mut deadline) = (Cursor::default(), Pace::start(), Timestamp::now());
    loop {
        let left = seconds_between(Timestamp::now(), deadline).try_into().unwrap_or(0);
        let asked = session.keep_asking::<News>(Query::Runs(RunQuery::News { id, after }));
        let Ok(news) = timeout(Duration::from_secs(left + PATIENCE_SECONDS), asked).await else {
            bail!(TimedOut(format!("no reconciler answers; later, see `nixfleet run show {id}`")));
        };
        let News { mut detail, output, cursor } = news??;
        if !output.is_empty() || !detail.hosts.is_empty() {
            pace = Pace::start();
        }
        for said in output {
            follower.hear(&said.host, said.attempt, said.stream, &said.piece);
        }
        follower.note(&detail);
        deadline = detail.summary.deadline;
        if detail.summary.state.is_live() {
            after = cursor;
            pace.pause().await;
        } else if after.log > 0 {
            // Once more, for the hosts that changed earlier.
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
                    let tape =
                        self.tapes.entry((task.name.clone(), task.attempt, stream)).or_default();
                    tape.print(self.voice, &task.name, stream, true);
                }
                self.voice
                    .say(Stream::Stdout, format_args!("{}: {}", task.name, show::verdict(task)));
            } else if is_job && task.status == TaskStatus::Running {
                let attempt = task.attempt;
                self.voice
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
            self.voice.say(Stream::Stderr, style(reason).for_stderr().dim());
        }
    }

    fn skipped(&self, skipped: &[Skipped]) {
        show::skips(skipped).into_iter().for_each(|line| self.voice.say(Stream::Stdout, line));
    }

    fn hear(&mut self, host: &HostName, attempt: u32, stream: Stream, piece: &Piece) {
        let tape = self.tapes.entry((host.clone(), attempt, stream)).or_default();
        let end = tape.omitted.saturating_add(tape.text.len() as u64);
        if piece.offset > end {
            tape.print(self.voice, host, stream, true);
            let missing = piece.offset - end;
            self.voice
                .say(Stream::Stderr, format_args!("{host}: {missing} bytes are left out here"));
            *tape = Tape { omitted: piece.offset, ..Tape::default() };
        }
        tape.text.push_str(&piece.since(end).text);
        tape.print(self.voice, host, stream, false);
    }

    fn complete(&mut self, task: &mut TaskView) {
        for stream in STREAMS {
            let tape = self.tapes.remove(&(task.name.clone(), task.attempt, stream));
            if let Some(Tape { text, omitted, .. }) = tape {
                task.set_piece(stream, Piece { offset: omitted, text: text.into() });
            }
        }
    }
}

impl Tape {
    /// A line that has not ended waits for its end, unless this is the `last` of it.
    fn print(&mut self, voice: Voice, host: &HostName, stream: Stream, last: bool) {
        for line in self.text[self.printed..].split_inclusive('\n') {
            if line.ends_with('\n') || last || line.len() >= LINE_BYTES {
                self.printed += line.len();
                voice.say(stream, format_args!("{host} | {}", line.trim_end_matches('\n')));
            }
        }
    }
}

impl Voice {
    fn say(self, stream: Stream, line: impl std::fmt::Display) {
        match (self, stream) {
            (Self::Silent, _) => {}
            (Self::Text, Stream::Stdout) => outln!("{line}"),
            _ => errln!("{line}"),
        }
    }
}
