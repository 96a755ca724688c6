//! `rollout events`.

use std::process::ExitCode;

use console::style;
use jiff::tz::TimeZone;
use nixfleet_proto::{
    AnyState, HostName, RolloutId, Text,
    view::{Event, EventKind, HostDetail, Query, Resolved},
};

use super::session::{PollInterval, Session};
use crate::output::{self, look};

const PAGE: u32 = 1000;

/// A place in a rollout's events.
pub struct Cursor {
    rollout: RolloutId,
    host: Option<HostName>,
    after: u64,
}

impl Cursor {
    pub fn new(rollout: RolloutId, host: Option<HostName>) -> Self {
        Self { rollout, host, after: 0 }
    }

    /// The next events; none once it has caught up. `patient` rides out an outage.
    pub async fn next(&mut self, session: &Session, patient: bool) -> anyhow::Result<Vec<Event>> {
        let (rollout, host) = (self.rollout.to_string(), self.host.clone());
        let query = Query::Events { rollout, host, after: self.after, limit: PAGE };
        let page: Vec<Event> =
            if patient { session.keep_asking(query).await?? } else { session.ask(query).await? };
        self.after = page.last().map_or(self.after, |event| event.seq);
        Ok(page)
    }
}

pub async fn run(
    session: &Session,
    wanted: &str,
    host: Option<HostName>,
    follow: bool,
) -> anyhow::Result<ExitCode> {
    let mut resolved: Resolved = session.ask(Query::Resolve(wanted.to_owned())).await?;
    let mut unproven = host.clone();
    let (mut cursor, interval) = (Cursor::new(resolved.id.clone(), host), PollInterval::start());
    let mut days = Days::default();
    while !output::is_closed() {
        let page = cursor.next(session, follow).await?;
        for event in &page {
            if session.json {
                outln!("{}", serde_json::to_string(event)?);
            } else {
                outln!("{}", days.line(event));
            }
        }
        if let (0, Some(host)) = (cursor.after, unproven.take()) {
            // A mistyped name must not pass for a host to which nothing happened.
            session.ask::<HostDetail>(Query::Host(host)).await?;
        }
        if page.is_empty() {
            // `resolved` is older than the page, so no event of an ended rollout is missed.
            let live = resolved.rollout.is_some_and(|rollout| rollout.state.is_live());
            if !follow || !(live || resolved.queued.is_some()) {
                break;
            }
            interval.pause().await;
            resolved = session.keep_asking(Query::Resolve(resolved.id.to_string())).await??;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Gives events their local time of day, under a line for each new date.
#[derive(Default)]
pub struct Days(Option<jiff::civil::Date>);

impl Days {
    pub fn line(&mut self, event: &Event) -> String {
        let time = event.ts.to_zoned_datetime(TimeZone::system());
        let line = format!("{} {}", style(time.strftime("%H:%M:%S")).dim(), describe(event));
        if self.0.replace(time.date()) == Some(time.date()) {
            return line;
        }
        format!("{}\n{line}", style(time.strftime("%a %Y-%m-%d, %Z")).dim())
    }
}

fn describe(event: &Event) -> String {
    let subject = match (&event.host, &event.hosts[..], event.kind) {
        (Some(host), ..) => host.to_string(),
        (None, hosts @ [_, ..], _) => look::count(hosts.len(), "host"),
        (None, [], EventKind::Command) => "command".to_owned(),
        (None, [], EventKind::Alert) => "alert".to_owned(),
        (None, [], _) => "rollout".to_owned(),
    };

    let transition = event.transition.as_ref().map(|transition| {
        let plain = style(Text::new(transition));
        match event.to {
            Some(AnyState::Converged | AnyState::Terminal) => plain.green(),
            Some(AnyState::Failed | AnyState::Halted) => plain.red().bold(),
            Some(
                AnyState::Reverted
                | AnyState::Deferred
                | AnyState::Cancelled
                | AnyState::Superseded,
            ) => plain.yellow(),
            _ => plain.cyan(),
        }
        .to_string()
    });
    let says_more = |reason: &String| {
        event.to.is_none_or(|state| !state.to_string().eq_ignore_ascii_case(reason))
    };
    let reason = Some(event.reason.to_string()).filter(|r| !r.is_empty()).filter(says_more);
    let words: Vec<_> = transition.into_iter().chain(reason).collect();
    let mut line = format!("{:<10} {}", style(subject).bold(), words.join(": "));
    for (budget, used) in event.budgets.iter().filter(|_| event.host.is_some()) {
        line += &format!(" {}", style(Text::new(format!("[{budget}: {used}]"))).dim());
    }
    line
}
