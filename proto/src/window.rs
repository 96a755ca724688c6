//! Maintenance windows: weekly spans of local time in which a host may be changed.

use std::{collections::BTreeSet, fmt, ops::Range, str::FromStr};

use jiff::{
    Timestamp, ToSpan,
    civil::{Date, Time},
    tz::{AmbiguousOffset, TimeZone, TimeZoneDatabase},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{NameError, serde_as_string, time::after};

/// A weekly span of local time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Window {
    /// The days on which the window opens. Empty means every day.
    #[serde(default)]
    pub days: BTreeSet<Day>,
    pub start: ClockTime,
    /// At or before `start` means on the next day.
    pub end: ClockTime,
    pub timezone: Zone,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Day {
    Mon,
    Tue,
    Wed,
    Thu,
    Fri,
    Sat,
    Sun,
}

/// `HH:MM` on a 24-hour clock. `24:00` reads as `00:00`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockTime(Time);

/// An IANA time zone, from the database built into nixfleet, so that every machine agrees.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Zone(TimeZone);

impl Window {
    /// The span that opens on the local `date`, if one does.
    fn on(&self, date: Date) -> Option<Range<Timestamp>> {
        let weekday = date.weekday().to_monday_zero_offset();
        if !self.days.is_empty() && !self.days.iter().any(|day| *day as i8 == weekday) {
            return None;
        }
        let end_date = if self.end <= self.start { date.tomorrow().ok()? } else { date };
        Some(self.instant(date, self.start)?..self.instant(end_date, self.end)?)
    }

    /// The first instant at which local clocks show `time` or later.
    fn instant(&self, date: Date, time: ClockTime) -> Option<Timestamp> {
        let zone = &self.timezone.0;
        let local = zone.to_ambiguous_timestamp(date.to_datetime(time.0));
        let earlier = local.earlier().ok()?;
        match local.offset() {
            AmbiguousOffset::Gap { .. } => Some(zone.following(earlier).next()?.timestamp()),
            _ => Some(earlier),
        }
    }

    /// The span that holds `now`, or else the next one.
    fn next(&self, now: Timestamp) -> Option<Range<Timestamp>> {
        let yesterday = self.timezone.0.to_datetime(now).date().yesterday().ok()?;
        // Search two weeks, as a daylight saving change can skip one week's span entirely.
        let spans = yesterday.series(1.day()).take(16).filter_map(|date| self.on(date));
        spans.filter(|span| !span.is_empty()).find(|span| span.end > now)
    }
}

/// All the windows of one host: a list for each of its channel, tags and itself that has some.
/// It is open while every list has an open window.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule(pub Vec<Vec<Window>>);

/// What a [`Schedule`] says of one instant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    /// `until` is `None` if it does not close within two weeks.
    Open { until: Option<Timestamp> },
    /// `until` is `None` if the lists do not overlap within a year.
    Closed { until: Option<Timestamp> },
}

impl Schedule {
    pub fn at(&self, now: Timestamp) -> Opening {
        match self.opens(now) {
            Some(start) if start == now => {
                Opening::Open { until: self.0.iter().filter_map(|list| closes(list, now)).min() }
            }
            until => Opening::Closed { until },
        }
    }

    fn opens(&self, now: Timestamp) -> Option<Timestamp> {
        let horizon = after(now, 370 * 86400);
        let mut candidate = now;
        while candidate < horizon {
            let mut latest = candidate;
            for list in &self.0 {
                let starts = list.iter().filter_map(|window| Some(window.next(candidate)?.start));
                latest = latest.max(starts.min()?);
            }
            if latest == candidate {
                return Some(candidate);
            }
            candidate = latest;
        }
        None
    }
}

/// When a list that is open closes. Windows that touch count as one.
fn closes(list: &[Window], now: Timestamp) -> Option<Timestamp> {
    let horizon = after(now, 14 * 86400);
    let mut end = now;
    while end < horizon {
        let open =
            list.iter().filter_map(|window| window.next(end)).filter(|span| span.start <= end);
        match open.map(|span| span.end).max() {
            Some(later) => end = later,
            None => return Some(end),
        }
    }
    None
}

impl FromStr for ClockTime {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Time::strptime("%H:%M", if text == "24:00" { "00:00" } else { text })
            .map(Self)
            .map_err(|_| NameError::new("time of day", text, "write it as HH:MM, such as 22:00"))
    }
}

impl fmt::Display for ClockTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.strftime("%H:%M").fmt(f)
    }
}

impl FromStr for Zone {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let zone = TimeZoneDatabase::bundled().get(text).ok().filter(|zone| !zone.is_unknown());
        let rule = "use an IANA name, such as Europe/Paris or UTC";
        zone.map(Self).ok_or_else(|| NameError::new("time zone", text, rule))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0.iana_name().ok_or(fmt::Error)?)
    }
}

serde_as_string!(ClockTime);
serde_as_string!(Zone);

#[cfg(test)]
mod tests {
    use super::*;

    fn window(days: &[Day], start: &str, end: &str) -> Window {
        Window {
            days: days.iter().copied().collect(),
            start: start.parse().unwrap(),
            end: end.parse().unwrap(),
            timezone: "Europe/Paris".parse().unwrap(),
        }
    }

    fn at(lists: &[&[Window]], now: &str) -> Opening {
        Schedule(lists.iter().map(|list| list.to_vec()).collect()).at(now.parse().unwrap())
    }

    fn open(until: &str) -> Opening {
        Opening::Open { until: Some(until.parse().unwrap()) }
    }

    fn closed(until: &str) -> Opening {
        Opening::Closed { until: Some(until.parse().unwrap()) }
    }

    #[test]
    fn a_window_runs_past_midnight_and_excludes_its_end() {
        let night: &[&[_]] = &[&[window(&[Day::Sat], "22:00", "04:00")]];
        assert_eq!(at(night, "2027-01-02T20:59:59Z"), closed("2027-01-02T21:00:00Z"));
        assert_eq!(at(night, "2027-01-02T21:00:00Z"), open("2027-01-03T03:00:00Z"));
        assert_eq!(at(night, "2027-01-03T02:59:59Z"), open("2027-01-03T03:00:00Z"));
        assert_eq!(at(night, "2027-01-03T03:00:00Z"), closed("2027-01-09T21:00:00Z"));
    }

    #[test]
    fn a_window_follows_local_clocks_through_daylight_saving() {
        let night: &[&[_]] = &[&[window(&[Day::Sat], "22:00", "04:00")]];
        assert_eq!(at(night, "2027-03-27T21:00:00Z"), open("2027-03-28T02:00:00Z"));
        assert_eq!(at(night, "2027-10-30T20:00:00Z"), open("2027-10-31T03:00:00Z"));
    }

    #[test]
    fn a_window_in_the_skipped_hour_never_opens_at_a_time_that_it_does_not_name() {
        let inside: &[&[_]] = &[&[window(&[Day::Sun], "02:10", "02:50")]];
        assert_eq!(at(inside, "2027-03-28T00:00:00Z"), closed("2027-04-04T00:10:00Z"));
        let across: &[&[_]] = &[&[window(&[Day::Sun], "02:30", "03:15")]];
        assert_eq!(at(across, "2027-03-28T01:00:00Z"), open("2027-03-28T01:15:00Z"));
    }

    #[test]
    fn a_schedule_needs_every_list_open_and_merges_adjacent_windows() {
        let weekend = [window(&[Day::Sat, Day::Sun], "00:00", "24:00")];
        let mornings = [window(&[], "06:00", "08:00")];
        let mondays = [window(&[Day::Mon], "06:00", "08:00")];
        assert_eq!(at(&[&weekend], "2027-01-02T12:00:00Z"), open("2027-01-03T23:00:00Z"));
        assert_eq!(
            at(&[&weekend, &mornings], "2027-01-04T05:00:00Z"),
            closed("2027-01-09T05:00:00Z")
        );
        assert_eq!(
            at(&[&weekend, &mondays], "2027-01-04T05:00:00Z"),
            Opening::Closed { until: None }
        );
        assert_eq!(at(&[], "2027-01-04T05:00:00Z"), Opening::Open { until: None });
    }
}
