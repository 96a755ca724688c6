//! Lengths of time in flags: seconds, or a number with units.

use std::time::Duration;

use jiff::SignedDuration;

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_seconds_or_has_units() {
        for (text, seconds) in [("90", 90), ("90s", 90), ("1h30m", 5400), ("2 minutes", 120)] {
            assert_eq!(positive(text), Ok(Duration::from_secs(seconds)));
        }
        for bad in ["", "0", "-5m", "soon", "99999999999999999999h"] {
            assert!(positive(bad).is_err(), "{bad}");
        }
    }
}
