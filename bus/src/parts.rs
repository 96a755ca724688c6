//! Splits what is too large for one message, and puts it together again.

use std::{fmt, str::FromStr};

use async_nats::{HeaderMap, Message};
use bytes::Bytes;

/// Half of a server's default message limit.
pub(crate) const PART_BYTES: usize = 512 << 10;

const HEADER: &str = "Nixfleet-Part";

/// The place of one message in a whole, written `2-of-3`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Part {
    pub number: usize,
    pub of: usize,
}

impl Part {
    pub fn of_message(message: &Message) -> Option<Self> {
        message.headers.as_ref()?.get(HEADER)?.as_str().parse().ok()
    }

    pub fn headers(self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(HEADER, self.to_string());
        headers
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-of-{}", self.number, self.of)
    }
}

impl FromStr for Part {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (number, of) = text.split_once("-of-").ok_or(())?;
        let part = Self { number: number.parse().map_err(drop)?, of: of.parse().map_err(drop)? };
        (1..=part.of).contains(&part.number).then_some(part).ok_or(())
    }
}

/// Splits `whole` into parts. An empty input gives one empty part.
pub(crate) fn split(whole: Bytes) -> impl Iterator<Item = (Part, Bytes)> {
    let of = whole.len().div_ceil(PART_BYTES).max(1);
    (0..of).map(move |index| {
        let end = whole.len().min((index + 1) * PART_BYTES);
        (Part { number: index + 1, of }, whole.slice(index * PART_BYTES..end))
    })
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a part is missing")]
pub(crate) struct MissingPart;

/// Collects parts in order. A first part drops whatever was left incomplete before it.
#[derive(Debug, Default)]
pub(crate) struct Assembly {
    bytes: Vec<u8>,
    next: Option<Part>,
}

impl Assembly {
    /// Adds a part, and returns the joined bytes if it was the last.
    pub fn add(&mut self, part: Part, bytes: &[u8]) -> Result<Option<Vec<u8>>, MissingPart> {
        if part.number == 1 {
            self.bytes.clear();
        } else if self.next != Some(part) {
            return Err(MissingPart);
        }
        self.bytes.extend_from_slice(bytes);
        self.next = (part.number < part.of).then(|| Part { number: part.number + 1, ..part });
        Ok(self.next.is_none().then(|| std::mem::take(&mut self.bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_of_any_size_are_reassembled_when_the_last_part_arrives() {
        for size in [0, 1, PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
            let whole = Bytes::from(vec![7; size]);
            let mut assembly = Assembly::default();
            let done: Vec<_> = split(whole.clone())
                .filter_map(|(part, bytes)| assembly.add(part, &bytes).unwrap())
                .collect();
            assert!(done == [whole], "{size}");
        }
    }

    #[test]
    fn a_missing_part_is_an_error_and_a_new_first_part_is_not() {
        let mut assembly = Assembly::default();
        let mut add = |part: &str, bytes| assembly.add(part.parse().unwrap(), bytes);
        assert_eq!(add("1-of-3", b"a"), Ok(None));
        assert_eq!(add("3-of-3", b"c"), Err(MissingPart));
        assert_eq!(add("1-of-1", b"x"), Ok(Some(b"x".to_vec())));
    }
}
