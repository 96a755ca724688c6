//! What a task prints.

use std::{ops::Deref, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::TaskId;
use crate::{Version, text::steers_a_terminal};

/// Output in which nothing can steer a terminal: control characters other than line breaks and
/// tabs are replaced by their escapes. Doing that again changes nothing, so offsets hold.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "String")]
#[schemars(inline, description = "")]
pub struct Printed(Arc<str>);

impl From<&str> for Printed {
    fn from(text: &str) -> Self {
        let mut clean = String::with_capacity(text.len());
        for c in text.replace("\r\n", "\n").chars() {
            match c != '\t' && steers_a_terminal(c) {
                true => clean.extend(c.escape_default()),
                false => clean.push(c),
            }
        }
        Self(clean.into())
    }
}

impl From<String> for Printed {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl Deref for Printed {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Stream {
    Stdout,
    Stderr,
}

/// A stretch of one stream.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Piece {
    /// How many bytes came before it.
    pub offset: u64,
    pub text: Printed,
}

impl Piece {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.text.len() as u64)
    }

    /// The part from `offset` on, and from the next whole character.
    pub fn since(&self, offset: u64) -> Self {
        let length = self.text.len();
        let start = usize::try_from(offset.saturating_sub(self.offset)).unwrap_or(length);
        match (start..length).find(|at| self.text.is_char_boundary(*at)).unwrap_or(length) {
            0 => self.clone(),
            start => Self {
                offset: self.offset.saturating_add(start as u64),
                text: Printed(self.text[start..].into()),
            },
        }
    }

    /// At most its last `bytes`.
    pub fn tail(&self, bytes: usize) -> Self {
        let surplus = self.text.len().saturating_sub(bytes);
        if surplus == 0 {
            return self.clone();
        }
        let cut = Self { offset: 0, text: self.text.clone() }.since(surplus as u64);
        Self { offset: self.offset.saturating_add(cut.offset), ..cut }
    }
}

/// The ends of both streams.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Output {
    pub stdout: Piece,
    pub stderr: Piece,
}

impl Output {
    /// The most that a result holds.
    pub const MAX_BYTES: usize = 16 << 10;

    pub fn is_empty(&self) -> bool {
        self.stdout.end() == 0 && self.stderr.end() == 0
    }

    pub fn len(&self) -> usize {
        self.stdout.text.len() + self.stderr.text.len()
    }

    /// At most `bytes` in all. Where both streams want more, stderr gets a quarter.
    pub fn tail(&self, bytes: usize) -> Self {
        let stderr = self.stderr.tail(bytes.saturating_sub(self.stdout.text.len()).max(bytes / 4));
        Self { stdout: self.stdout.tail(bytes - stderr.text.len()), stderr }
    }
}

/// Output as it comes. It is not signed or stored, and may be lost.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub version: Version<1>,
    pub task: TaskId,
    pub stream: Stream,
    pub piece: Piece,
}

impl Chunk {
    pub const MAX_TEXT_BYTES: usize = 32 << 10;
    /// A task streams at most this many times the output that its result may hold.
    pub const LIVE_FACTOR: usize = 64;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_in_output_are_escaped_only_once() {
        let printed = Printed::from("a\x1b[2J\tb\r\nc\r\u{9b}\u{202e}");
        assert_eq!(&*printed, "a\\u{1b}[2J\tb\nc\\r\\u{9b}\\u{202e}");
        assert_eq!(Printed::from(&*printed), printed);
    }

    #[test]
    fn an_output_tail_is_whole_characters_within_its_limit_at_any_offset() {
        for offset in [0, 7, u64::MAX] {
            let piece = Piece { offset, text: "é".repeat(20).into() };
            let output = Output { stdout: piece.clone(), stderr: piece.clone() };
            for bytes in 0..100 {
                let tail = output.tail(bytes);
                assert!((bytes.saturating_sub(2).min(80)..=bytes).contains(&tail.len()));
                assert_eq!(tail.stdout.end(), piece.end());
            }
        }
    }
}
