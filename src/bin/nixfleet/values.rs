//! The values of flags, which every command reads alike: times, sizes and addresses.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use jiff::{Span, SpanRelativeTo, Timestamp, civil::DateTime, tz::TimeZone};

/// Parses a duration: plain seconds, or numbers with units up to weeks.
fn length(text: &str) -> Option<Duration> {
    let with_units = || {
        let span = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours());
        span.ok()?.try_into().ok()
    };
    text.parse::<u32>().map(|seconds| Duration::from_secs(seconds.into())).ok().or_else(with_units)
}

pub fn span(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    length(text)
        .filter(|span| *span <= YEAR)
        .ok_or("give a time of at most a year, such as 500ms, 90s, 1h30m or 2d")
}

pub fn positive(text: &str) -> Result<Duration, &'static str> {
    Some(span(text)?).filter(|span| !span.is_zero()).ok_or("give a time above zero")
}

/// Parses a retention period, which may be years.
pub fn long(text: &str) -> Result<Duration, &'static str> {
    length(text)
        .filter(|span| !span.is_zero())
        .ok_or("give a time above zero, such as 12h, 90d or 520w")
}

/// Parses a duration into whole seconds, rounded up.
pub fn seconds_up_to(text: &str, most: u32) -> Result<u32, String> {
    let seconds = length(text).map(|span| span.as_secs() + u64::from(span.subsec_nanos() > 0));
    let seconds = seconds.and_then(|seconds| seconds.try_into().ok());
    seconds.filter(|seconds| (1..=most).contains(seconds)).ok_or_else(|| {
        format!("give a time from 1s to {}d, such as 90s, 1h30m or 2d", most / 86400)
    })
}

/// Parses a time, which is in UTC unless it has an offset.
pub fn instant(text: &str) -> Result<Timestamp, &'static str> {
    let in_utc = || text.parse::<DateTime>().and_then(|time| TimeZone::UTC.to_timestamp(time));
    text.parse().or_else(|_| in_utc()).map_err(|_| "give a time such as 2026-03-01T14:00:00Z")
}

/// Units are powers of 1024, as in the server's own configuration.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let upper = text.trim().to_ascii_uppercase();
    let bare = upper.trim_end_matches('B').trim_end_matches('I');
    let unit = |(letter, shift)| Some((bare.strip_suffix(letter)?, shift));
    let units = [('K', 10), ('M', 20), ('G', 30), ('T', 40)];
    let (number, shift) = units.into_iter().find_map(unit).unwrap_or((bare, 0));
    let bytes = number.trim().parse::<u64>().ok().and_then(|number| number.checked_mul(1 << shift));
    bytes
        .filter(|bytes| (1 << 20..1 << 60).contains(bytes))
        .ok_or("give a size of at least 1M, such as 500M or 20G")
}

/// `HOST:PORT`, or a port alone for loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.strip_prefix("nats://").unwrap_or(text);
    let loopback = text.parse().map(|port| SocketAddr::from(([127, 0, 0, 1], port))).ok();
    let named = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    loopback.or_else(named).ok_or("write it as HOST:PORT, such as 127.0.0.1:4222 or [::]:4222")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_takes_a_time_as_seconds_or_with_units() {
        let week = 7 * 86400;
        for (text, seconds) in
            [("90", 90), ("90s", 90), ("1h30m", 5400), ("2 minutes", 120), ("7d", week)]
        {
            let expected = Ok(Duration::from_secs(seconds.into()));
            assert_eq!((positive(text), long(text)), (expected, expected));
            assert_eq!(seconds_up_to(text, week), Ok(seconds));
        }
        for bad in ["", "0", "-5", "-5m", "soon", "1mo", "99999999999999999999h"] {
            assert!(positive(bad).is_err() && long(bad).is_err(), "{bad}");
            assert!(seconds_up_to(bad, week).is_err(), "{bad}");
        }
        assert_eq!(long("3650d"), Ok(Duration::from_secs(3650 * 86400)));
        assert_eq!(seconds_up_to("1500ms", week), Ok(2));
        assert!(seconds_up_to("8d", week).unwrap_err().contains("1s to 7d"));
    }

    #[test]
    fn an_instant_is_in_utc_unless_it_has_an_offset() {
        assert_eq!(instant("1970-01-01T00:00"), Ok(Timestamp::UNIX_EPOCH));
        assert_eq!(instant("1970-01-01T01:00+01:00"), Ok(Timestamp::UNIX_EPOCH));
        assert!(instant("01/02/2027").is_err());
    }
}
