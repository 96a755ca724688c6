//! Puts any number of notices into one short message for people.

use std::collections::BTreeMap;

use nixfleet_proto::FleetName;

use super::{
    Link,
    notice::{News, Notice},
};

/// ntfy turns a message of over 4096 bytes into an attachment.
const BODY_BYTES: usize = 3500;
const LINE_BYTES: usize = 400;
/// How many notices of one kind are spelled out.
const OF_A_KIND: usize = 3;

pub(super) struct Message<'a> {
    pub fleet: &'a FleetName,
    /// At least one, oldest first.
    pub notices: &'a [Notice],
    pub link: Option<&'a Link>,
}

impl Message<'_> {
    /// Whether someone has to act.
    pub fn is_urgent(&self) -> bool {
        self.latest().any(|notice| notice.news == News::AlertRaised)
    }

    /// The title is ASCII, as it goes into an HTTP header.
    pub fn title(&self) -> String {
        let count = |news| self.latest().filter(|notice| notice.news == news).count();
        let parts = [
            (count(News::AlertRaised), "alert", "raised"),
            (count(News::RolloutEnded), "rollout", "ended"),
            (count(News::AlertCleared), "alert", "cleared"),
        ];
        let parts = parts.into_iter().filter(|part| part.0 > 0).map(|(count, noun, verb)| {
            format!("{count} {noun}{} {verb}", if count == 1 { "" } else { "s" })
        });
        let summary = match &self.latest().collect::<Vec<_>>()[..] {
            [only] => headline(only),
            _ => parts.collect::<Vec<_>>().join(", "),
        };
        format!("nixfleet {}: {summary}", self.fleet)
    }

    pub fn body(&self) -> String {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for notice in self.latest() {
            groups.entry((notice.news, &notice.kind)).or_default().push(notice);
        }
        let (mut body, mut left_out) = (String::new(), 0);
        for ((_, kind), group) in groups {
            let mut lines: String = group.iter().take(OF_A_KIND).map(|n| line(n)).collect();
            if group.len() > OF_A_KIND {
                lines += &format!("... and {} more: {kind}\n", group.len() - OF_A_KIND);
            }
            if body.len() + lines.len() <= BODY_BYTES {
                body += &lines;
            } else {
                left_out += group.len();
            }
        }
        if left_out > 0 {
            body += &format!("... and {left_out} more; see `nixfleet status`\n");
        }
        body.trim_end().to_owned()
    }

    /// Links to the host or rollout that all notices are about, or else to the overview.
    pub fn url(&self) -> Option<String> {
        let first = &self.notices[0];
        let all = |same: &dyn Fn(&Notice) -> bool| self.notices.iter().all(same);
        let page = match (&first.host, &first.rollout) {
            (Some(host), _) if all(&|other| other.host == first.host) => format!("hosts/{host}"),
            (_, Some(id)) if all(&|other| other.rollout == first.rollout) => {
                format!("rollouts/{id}")
            }
            _ => String::new(),
        };
        self.link.map(|link| format!("{link}#/{page}"))
    }

    /// The notices that no later one supersedes, so that nobody is woken for an alert that is over.
    fn latest(&self) -> impl Iterator<Item = &Notice> {
        let numbered = || self.notices.iter().enumerate();
        let last: BTreeMap<_, _> = numbered().map(|(index, n)| (n.about(), index)).collect();
        let counts = move |(index, notice): &(usize, &Notice)| {
            // Alerts about two channels look alike, so the end of one must not hide the other.
            let is_vague = notice.stands && notice.host.is_none() && notice.rollout.is_none();
            is_vague || last[&notice.about()] == *index
        };
        numbered().filter(counts).map(|(_, notice)| notice)
    }
}

fn headline(notice: &Notice) -> String {
    let rollout = notice.rollout.as_ref().map(ToString::to_string);
    let subject = notice.host.as_ref().map(ToString::to_string).or(rollout);
    let of = subject.as_ref().map(|subject| format!(" ({subject})")).unwrap_or_default();
    match (notice.news, &*notice.kind) {
        (News::AlertRaised, kind) => format!("ALERT {kind}{of}"),
        (News::AlertCleared, kind) => format!("cleared: {kind}{of}"),
        (News::RolloutEnded, "Terminal") => format!("{} succeeded", subject.unwrap_or_default()),
        (News::RolloutEnded, state) => format!("{} ended {state}", subject.unwrap_or_default()),
    }
}

fn line(notice: &Notice) -> String {
    let message = notice.message.to_string();
    let fits = |end: &usize| message.is_char_boundary(*end);
    let cut = (0..=LINE_BYTES).rev().find(fits).unwrap_or(0);
    let dots = if cut < message.len() { "..." } else { "" };
    let command = notice.command.as_ref().map(|command| format!("\n    {command:.300}"));
    match notice.news {
        News::AlertCleared => format!("{}\n", headline(notice)),
        _ => {
            let command = command.unwrap_or_default();
            format!("{}: {}{dots}{command}\n", headline(notice), &message[..cut])
        }
    }
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::time::Timestamp;

    use super::*;

    fn notice(news: News, kind: &str, host: usize) -> Notice {
        Notice {
            id: String::new(),
            ts: Timestamp::UNIX_EPOCH,
            news,
            kind: kind.into(),
            rollout: None,
            host: format!("h{host}").parse().ok(),
            message: "語".repeat(2000).into(),
            command: None,
            stands: false,
        }
    }

    fn told(notices: &[Notice]) -> (String, String, bool) {
        let message = Message { fleet: &FleetName::default(), notices, link: None };
        (message.title(), message.body(), message.is_urgent())
    }

    #[test]
    fn ten_thousand_alerts_make_one_short_message_that_counts_them_all() {
        let kinds = ["drifted", "silent", "unhealthy", "refused"];
        let notices: Vec<_> =
            (0..10_000).map(|host| notice(News::AlertRaised, kinds[host % 4], host)).collect();
        let (title, body, urgent) = told(&notices);
        assert_eq!((&*title, urgent), ("nixfleet default: 10000 alerts raised", true));
        assert!(body.len() < 4096 && body.contains("and 2497 more: drifted"), "{body}");
        assert!(body.ends_with("and 5000 more; see `nixfleet status`"), "{body}");
    }

    #[test]
    fn the_end_of_one_channels_alert_does_not_hide_anothers() {
        let stale = |news, stands| Notice { host: None, stands, ..notice(news, "stale", 0) };
        assert!(told(&[stale(News::AlertRaised, true), stale(News::AlertCleared, false)]).2);
        assert!(!told(&[stale(News::AlertRaised, false), stale(News::AlertCleared, false)]).2);
    }

    #[test]
    fn only_the_latest_notice_of_an_alert_counts() {
        let [raised, cleared] =
            [News::AlertRaised, News::AlertCleared].map(|n| notice(n, "silent", 1));
        let (title, _, urgent) = told(&[raised.clone(), cleared.clone()]);
        assert_eq!((&*title, urgent), ("nixfleet default: cleared: silent (h1)", false));
        let (title, _, urgent) = told(&[raised.clone(), cleared, raised]);
        assert_eq!((&*title, urgent), ("nixfleet default: ALERT silent (h1)", true));
    }
}
