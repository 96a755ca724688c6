//! `rollout events`.

use std::process::ExitCode;

use console::style;
use jiff::tz::TimeZone;
use nixfleet_proto::{
    HostName, RolloutId,
    view::{Event, EventKind, Query, Resolved},
};

use super::{
    look,
    session::{Pace, Session},
};
use crate::output;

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
    let (mut cursor, pace) = (Cursor::new(resolved.id.clone(), host), Pace::start());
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
        if page.is_empty() {
            // `resolved` is older than the page, so no event of an ended rollout is missed.
            let live = resolved.rollout.is_some_and(|rollout| rollout.state.is_live());
            if !follow || !(live || resolved.queued.is_some()) {
                break;
            }
            pace.pause().await;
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
    let subject = match (&event.host, &event.hosts[..], event.wave) {
        (Some(host), ..) => host.to_string(),
        (None, hosts @ [_, ..], _) => look::count(hosts.len(), "host"),
        (None, [], Some(wave)) if event.kind == EventKind::Wave => format!("wave {wave}"),
        _ if event.kind == EventKind::Command => "command".to_owned(),
        _ => "rollout".to_owned(),
    };
    let mut line = format!("{:<10} ", style(subject).bold());
    if let Some(transition) = &event.transition {
        let plain = style(nixfleet_proto::Text::new(transition));
        let painted = match transition.rsplit(' ').next() {
            Some("Converged" | "Terminal") => plain.green(),
            Some("Failed" | "Halted") => plain.red().bold(),
            Some("Reverted" | "Deferred" | "Cancelled" | "Superseded") => plain.yellow(),
            _ => plain.cyan(),
        };
        line += &format!("{painted}{}", if event.reason.is_empty() { "" } else { ": " });
    }
    line += &event.reason.to_string();
    for (budget, used) in &event.budgets {
        let note = nixfleet_proto::Text::new(format!("[{budget}: {used}]"));
        line += &format!(" {}", style(note).dim());
    }
    line
}
