//! When to post each status again. One that fails holds up no other.

use std::time::Duration;

use nixfleet_proto::{RolloutState, Text, time::Timestamp};
use tokio::time::Instant;

use super::{ForgeError, Outcome};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A commit may reach a mirror late, but one that a force push removed never comes back.
const GIVE_UP_AFTER: Duration = Duration::from_secs(3600);
const FAILURES_FOR_ALERT: u32 = 5;

/// What is known of one status on the git host.
#[derive(Default)]
pub(super) struct Delivery {
    posted: Option<(Outcome, RolloutState)>,
    /// The GitLab pipeline that it is in.
    pub pipeline: Option<u64>,
    failing: Option<Failing>,
}

struct Failing {
    since: Timestamp,
    /// Since when every answer has said that the commit is unknown.
    unknown_since: Option<Instant>,
    count: u32,
    retry_at: Instant,
    cause: Text,
}

impl Delivery {
    /// When to post `wanted`, unless the git host has it.
    pub fn due(&mut self, wanted: (Outcome, RolloutState), now: Instant) -> Option<Instant> {
        if self.posted == Some(wanted) {
            self.failing = None;
        }
        (self.posted != Some(wanted)).then(|| self.failing.as_ref().map_or(now, |it| it.retry_at))
    }

    pub fn note(
        &mut self,
        tried: (Outcome, RolloutState),
        result: Result<(), &ForgeError>,
        now: Instant,
    ) {
        let earlier = self.failing.take();
        let unknown_since = result
            .is_err_and(ForgeError::is_about_the_commit)
            .then(|| earlier.as_ref().and_then(|it| it.unknown_since).unwrap_or(now));
        let (since, count) = earlier.map_or((Timestamp::now(), 0), |it| (it.since, it.count));
        match result {
            Err(error) if unknown_since.is_none_or(|began| now < began + GIVE_UP_AFTER) => {
                let retry_at = now + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << count.min(16)));
                self.failing = Some(Failing {
                    since,
                    unknown_since,
                    count: count + 1,
                    retry_at,
                    cause: Text::new(error),
                });
            }
            _ => self.posted = Some(tried),
        }
    }

    /// Since when it fails, and why, if that needs a person.
    pub fn problem(&self) -> Option<(Timestamp, &Text)> {
        let failing = self.failing.as_ref().filter(|it| it.count >= FAILURES_FOR_ALERT)?;
        Some((failing.since, &failing.cause))
    }
}

#[cfg(test)]
mod tests {
    use reqwest::StatusCode;

    use super::*;

    #[test]
    fn an_outage_does_not_count_towards_giving_up_and_its_alert_ends_when_nothing_is_wanted() {
        let error = |status| ForgeError::Refused { status, body: "".into(), retry_after: None };
        let (mut delivery, start) = (Delivery::default(), Instant::now());
        let posted = (Outcome::Running, RolloutState::Active);
        let wanted = (Outcome::Success, RolloutState::Terminal);
        delivery.note(posted, Ok(()), start);
        for _ in 0..FAILURES_FOR_ALERT {
            delivery.note(wanted, Err(&error(StatusCode::BAD_GATEWAY)), start);
        }
        let later = start + 2 * GIVE_UP_AFTER;
        delivery.note(wanted, Err(&error(StatusCode::NOT_FOUND)), later);
        assert!(delivery.due(wanted, later).is_some() && delivery.problem().is_some());
        assert!(delivery.due(posted, later).is_none() && delivery.problem().is_none());
    }

    #[test]
    fn an_unknown_commit_is_tried_for_an_hour_and_a_broken_git_host_for_ever() {
        for (status, gives_up) in [(StatusCode::NOT_FOUND, true), (StatusCode::BAD_GATEWAY, false)]
        {
            let error = ForgeError::Refused { status, body: "".into(), retry_after: None };
            let (mut delivery, start) = (Delivery::default(), Instant::now());
            let (wanted, mut now) = ((Outcome::Success, RolloutState::Terminal), start);
            for _ in 0..40 {
                now = delivery.due(wanted, now).unwrap_or(now);
                delivery.note(wanted, Err(&error), now);
                if delivery.due(wanted, now).is_none() {
                    break;
                }
            }
            assert!(now >= start + GIVE_UP_AFTER);
            assert_eq!(
                (delivery.due(wanted, now).is_none(), delivery.problem().is_none()),
                (gives_up, gives_up)
            );
        }
    }
}
