//! Lengths of time in flags: seconds, or a number with units.

use std::time::Duration;

use jiff::{SignedDuration, Span, SpanRelativeTo};

pub fn span(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let span = text.parse().map(SignedDuration::from_secs).or_else(|_| text.parse());
    let span = span.ok().and_then(|span| Duration::try_from(span).ok());
    span.filter(|span| *span <= YEAR)
        .ok_or("give a time of at most a year, such as 500ms, 90s or 1h30m")
}

pub fn positive(text: &str) -> Result<Duration, &'static str> {
    Some(span(text)?).filter(|span| !span.is_zero()).ok_or("give a time above zero")
}

/// For how long something is kept: it may be in days or weeks, and be years of them.
pub fn long(text: &str) -> Result<Duration, &'static str> {
    let in_days = || {
        let span = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours());
        Duration::try_from(span.ok()?).ok().filter(|span| !span.is_zero())
    };
    positive(text).ok().or_else(in_days).ok_or("give a time above zero, such as 12h, 90d or 520w")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_seconds_or_has_units() {
        for (text, seconds) in [("90", 90), ("90s", 90), ("1h30m", 5400), ("2 minutes", 120)] {
            assert_eq!(positive(text), Ok(Duration::from_secs(seconds)));
        }
        for bad in ["", "0", "-5m", "soon", "99999999999999999999h"] {
            assert!(positive(bad).is_err() && long(bad).is_err(), "{bad}");
        }
        assert_eq!(long("3650d"), Ok(Duration::from_secs(3650 * 86400)));
    }
}
