//! Escapes a program's output. Its start is streamed live, and its end is kept for the result.

use nixfleet_agent_machine::Launch;
use nixfleet_proto::{
    Version,
    runs::{Chunk, Output, Piece, Printed, Stream, TaskId},
};
use tokio::sync::mpsc;

pub struct Transcript {
    task: TaskId,
    said: mpsc::UnboundedSender<Chunk>,
    kept_bytes: usize,
    /// How many more bytes may be streamed live.
    live_bytes: usize,
    stdout: StreamBuffer,
    stderr: StreamBuffer,
}

#[derive(Default)]
struct StreamBuffer {
    /// A part of a character, or a carriage return that a line feed may follow.
    undecided: Vec<u8>,
    tail: String,
    /// How much text there has been.
    length: u64,
    unsent: String,
    sent: u64,
}

impl Transcript {
    pub fn new(launch: &Launch, said: mpsc::UnboundedSender<Chunk>) -> Self {
        let (task, kept_bytes) = (launch.id, launch.output_bytes);
        let (stdout, stderr) = Default::default();
        Self { task, said, kept_bytes, live_bytes: kept_bytes * Chunk::LIVE_FACTOR, stdout, stderr }
    }

    /// Appends output. An empty `bytes` marks the end of the stream.
    pub fn add(&mut self, stream: Stream, bytes: &[u8]) {
        let side = if stream == Stream::Stdout { &mut self.stdout } else { &mut self.stderr };
        side.undecided.extend(bytes);
        let held = if bytes.is_empty() { 0 } else { undecided(&side.undecided) };
        let rest = side.undecided.split_off(side.undecided.len() - held);
        let decided = std::mem::replace(&mut side.undecided, rest);
        let text = Printed::from(&*String::from_utf8_lossy(&decided));

        let is_whole = side.sent + side.unsent.len() as u64 == side.length;
        let live = if is_whole { boundary(&text, self.live_bytes) } else { 0 };
        side.unsent.push_str(&text[..live]);
        self.live_bytes -= live;
        side.length += text.len() as u64;
        side.tail.push_str(&text);
        if side.tail.len() > 2 * self.kept_bytes {
            side.tail.drain(..boundary(&side.tail, side.tail.len() - self.kept_bytes));
        }
    }

    pub fn send(&mut self) {
        for (stream, side) in
            [(Stream::Stdout, &mut self.stdout), (Stream::Stderr, &mut self.stderr)]
        {
            let mut unsent = &*std::mem::take(&mut side.unsent);
            while !unsent.is_empty() {
                let (text, rest) = unsent.split_at(boundary(unsent, Chunk::MAX_TEXT_BYTES));
                let piece = Piece { offset: side.sent, text: text.into() };
                (side.sent, unsent) = (piece.end(), rest);
                let _ = self.said.send(Chunk { version: Version, task: self.task, stream, piece });
            }
        }
    }

    pub fn finish(mut self) -> Output {
        self.add(Stream::Stdout, &[]);
        self.add(Stream::Stderr, &[]);
        if self.stdout.length + self.stderr.length > self.kept_bytes as u64 {
            self.send();
        }
        let piece = |side: StreamBuffer| Piece {
            offset: side.length - side.tail.len() as u64,
            text: side.tail.into(),
        };
        Output { stdout: piece(self.stdout), stderr: piece(self.stderr) }.tail(self.kept_bytes)
    }
}

/// How many trailing bytes to hold back: an incomplete character, or a carriage return.
fn undecided(bytes: &[u8]) -> usize {
    let is_cut = |rest: &[u8]| str::from_utf8(rest).is_err_and(|error| error.error_len().is_none());
    match bytes.utf8_chunks().last() {
        Some(last) if is_cut(last.invalid()) => last.invalid().len(),
        _ => usize::from(bytes.ends_with(b"\r")),
    }
}

/// The last end of a character at or before `at`.
fn boundary(text: &str, at: usize) -> usize {
    (0..=at.min(text.len())).rfind(|at| text.is_char_boundary(*at)).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// What is sent as it comes, and the result.
    fn transcribe(bytes: &[u8], step: usize, output_bytes: usize) -> (String, Piece) {
        let launch = Launch {
            id: TaskId { run: "0123456789ab".parse().unwrap(), attempt: 1 },
            action: "a".parse().unwrap(),
            by: "ops".parse().unwrap(),
            argv: Vec::new(),
            mutating: false,
            is_job: false,
            limit: Duration::ZERO,
            output_bytes,
        };
        let (said, mut heard) = mpsc::unbounded_channel();
        let mut transcript = Transcript::new(&launch, said);
        for part in bytes.chunks(step) {
            transcript.add(Stream::Stdout, part);
            transcript.send();
        }
        let (result, mut live) = (transcript.finish().stdout, String::new());
        while let Ok(chunk) = heard.try_recv() {
            assert_eq!(chunk.piece.offset, live.len() as u64);
            live.push_str(&chunk.piece.text);
        }
        (live, result)
    }

    #[test]
    fn task_output_is_the_same_however_reads_split_it() {
        for step in 1..8 {
            let (_, result) = transcribe(b"a\xf0\x9f\x98\x80\r\n\xff\x1b[m\r\xf0\x9f", step, 100);
            assert_eq!(&*result.text, "a😀\n\u{fffd}\\u{1b}[m\\r\u{fffd}", "{step}");
        }
    }

    #[test]
    fn excessive_task_output_has_its_start_streamed_and_its_end_kept() {
        let flood = format!("{}end", "é".repeat(5000));
        let (live, result) = transcribe(flood.as_bytes(), 77, 9);
        assert_eq!(live, "é".repeat(9 * Chunk::LIVE_FACTOR / 2));
        assert_eq!((&*result.text, result.end()), ("éééend", flood.len() as u64));
    }
}
