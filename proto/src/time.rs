//! Instants, and arithmetic on them that cannot overflow.

use std::fmt;

use jiff::SignedDuration;
pub use jiff::Timestamp;

/// How far two clocks may differ before it matters.
#[doc(hidden)]
pub const CLOCK_TOLERANCE_SECONDS: i64 = 60;

/// A time as RFC 3339 writes it, in UTC.
// It stands in for `Timestamp` in JSON schemas.
#[doc(hidden)]
#[derive(schemars::JsonSchema)]
#[schemars(extend("format" = "date-time"))]
pub struct Instant(pub String);

/// `seconds` later (or earlier), stopping at the ends of time.
#[doc(hidden)]
pub fn after(instant: Timestamp, seconds: impl Into<i64>) -> Timestamp {
    let span = SignedDuration::from_secs(seconds.into());
    instant.saturating_add(span).expect("a duration has no calendar units")
}

/// Whole seconds from `start` to `end`; negative if `end` is the earlier.
#[doc(hidden)]
pub fn seconds_between(start: Timestamp, end: Timestamp) -> i64 {
    end.duration_since(start).as_secs()
}

/// Seconds, shown by their two largest units: `45s`, `4m`, `1h 30m`, `2d 3h`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub struct Span(pub u64);

impl Span {
    /// Zero if `end` is the earlier.
    pub fn between(start: Timestamp, end: Timestamp) -> Self {
        Self(seconds_between(start, end).try_into().unwrap_or(0))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (large, large_unit, small, small_unit) = match self.0 {
            seconds @ ..60 => (seconds, 's', 0, 's'),
            seconds @ ..3600 => (seconds / 60, 'm', seconds % 60, 's'),
            seconds @ ..86400 => (seconds / 3600, 'h', seconds % 3600 / 60, 'm'),
            seconds => (seconds / 86400, 'd', seconds % 86400 / 3600, 'h'),
        };
        match small {
            0 => f.pad(&format!("{large}{large_unit}")),
            _ => f.pad(&format!("{large}{large_unit} {small}{small_unit}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_show_their_two_largest_units() {
        let shown = [0, 59, 240, 90, 5400, 183_600].map(|seconds| Span(seconds).to_string());
        assert_eq!(shown, ["0s", "59s", "4m", "1m 30s", "1h 30m", "2d 3h"]);
    }

    #[test]
    fn time_arithmetic_saturates() {
        assert_eq!(after(Timestamp::MAX, 1), Timestamp::MAX);
        assert_eq!(after(Timestamp::UNIX_EPOCH, i64::MIN), Timestamp::MIN);
    }
}
