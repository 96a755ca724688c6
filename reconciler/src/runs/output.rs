//! What tasks have printed so far. It is only in memory: the log holds the end of it, in each result.

use std::collections::{BTreeMap, VecDeque};

use nixfleet_planner::RunsView;
use nixfleet_proto::{
    HostName,
    runs::{
        Chunk, Piece, RunId, Stream,
        view::{RunDetail, Said, TaskStatus},
    },
    time::{Timestamp, after},
};

/// Beyond this, the oldest chunks of whoever sends more make room.
const MOST_BYTES: usize = 64 << 20;
/// What a chunk costs beside its text.
const CHUNK_BYTES: usize = 64;
/// How long a follower has to read the last of it.
const LINGER_SECONDS: i64 = 30;
/// How much a view shows of each stream of a task that has no result yet.
const SHOWN_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct LiveOutput {
    runs: BTreeMap<RunId, BTreeMap<(HostName, u32), Heard>>,
    bytes: usize,
    /// Of the newest chunk. It follows the clock, so that a cursor means the same to a standby.
    stamp: u64,
    sweep_at: Option<Timestamp>,
}

#[derive(Default)]
struct Heard {
    /// Oldest first.
    chunks: VecDeque<(u64, Stream, Piece)>,
    bytes: usize,
}

impl LiveOutput {
    pub fn add(&mut self, view: &RunsView, host: HostName, chunk: Chunk, now: Timestamp) {
        self.sweep(view, now);
        let Some(limit) = view.live_bytes(&host, chunk.task) else { return };
        let tasks = self.runs.entry(chunk.task.run).or_default();
        let heard = tasks.entry((host, chunk.task.attempt)).or_default();
        let cost = |piece: &Piece| piece.text.len() + CHUNK_BYTES;
        self.stamp = (self.stamp + 1).max(now.as_microsecond().unsigned_abs());
        heard.bytes += cost(&chunk.piece);
        self.bytes += cost(&chunk.piece);
        heard.chunks.push_back((self.stamp, chunk.stream, chunk.piece));
        while (heard.bytes > 2 * limit || self.bytes > MOST_BYTES)
            && let Some((.., oldest)) = heard.chunks.pop_front()
        {
            heard.bytes -= cost(&oldest);
            self.bytes -= cost(&oldest);
        }
    }

    fn sweep(&mut self, view: &RunsView, now: Timestamp) {
        if self.sweep_at.is_none_or(|at| at <= now) {
            self.sweep_at = Some(after(now, 1));
            self.runs.retain(|id, _| {
                view.ended_at(*id).is_none_or(|at| now < after(at, LINGER_SECONDS))
            });
            self.bytes = self.runs.values().flat_map(BTreeMap::values).map(|it| it.bytes).sum();
        }
    }

    /// The chunks of a run that came after `stamp`, in that order, and the stamp to go on from.
    pub fn since(&self, id: RunId, stamp: u64) -> (Vec<Said>, u64) {
        let mut found = Vec::new();
        for ((host, attempt), heard) in self.runs.get(&id).into_iter().flatten() {
            for (at, stream, piece) in heard.chunks.iter().rev().take_while(|(at, ..)| *at > stamp)
            {
                let (host, piece) = (host.clone(), piece.clone());
                found.push((*at, Said { host, attempt: *attempt, stream: *stream, piece }));
            }
        }
        found.sort_by_key(|(at, _)| *at);
        (found.into_iter().map(|(_, said)| said).collect(), self.stamp)
    }

    /// Gives the tasks that have no result the last of what they printed.
    pub fn fill_in(&self, detail: &mut RunDetail) {
        let Some(tasks) = self.runs.get(&detail.summary.id) else { return };
        let open = detail.hosts.iter_mut();
        for task in open.filter(|task| task.status.is_active() || task.status == TaskStatus::Lost) {
            let Some(heard) = tasks.get(&(task.name.clone(), task.attempt)) else { continue };
            for stream in [Stream::Stdout, Stream::Stderr] {
                task.set_piece(stream, heard.tail(stream));
            }
        }
    }
}

impl Heard {
    fn tail(&self, wanted: Stream) -> Piece {
        let chunks = self.chunks.iter().rev().filter(|(_, stream, _)| *stream == wanted);
        let mut earlier = chunks.map(|(.., piece)| piece);
        let mut tail = earlier.next().cloned().unwrap_or_default();
        while let Some(piece) = earlier.next().filter(|piece| piece.end() == tail.offset)
            && tail.text.len() < SHOWN_BYTES
        {
            tail =
                Piece { offset: piece.offset, text: [&*piece.text, &*tail.text].concat().into() };
        }
        tail.tail(SHOWN_BYTES)
    }
}
