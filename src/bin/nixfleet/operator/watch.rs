//! `rollout watch`: events scroll by, and on a terminal the waves' bars stay below them.

use std::{io::IsTerminal, process::ExitCode, time::Duration};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nixfleet_proto::AnyState;
use nixfleet_proto::view::{Event, EventKind, RolloutSummary};

use super::{
    events::{Cursor, Days},
    progress::{self, StateCounts},
    session::{PollInterval, Session},
    wait::{self, Follower, WaitState},
};
use crate::output;

/// In a larger rollout, hosts for which all goes well are left to the bars.
const HOSTS_NARRATED: usize = 50;
const UNREMARKABLE_WAIT: Duration = Duration::from_secs(2);

pub async fn run(session: &Session, wanted: &str) -> anyhow::Result<ExitCode> {
    Ok(watch(session, wanted).await?.as_ref().map_or(ExitCode::FAILURE, wait::exit_code))
}

/// Gives the rollout once it has settled, or nothing if the reader leaves before that.
pub async fn watch(session: &Session, wanted: &str) -> anyhow::Result<Option<RolloutSummary>> {
    let (mut follower, interval) = (Follower::new(session, wanted), PollInterval::start());
    let mut screen = Screen::new(session.json)?;
    let mut cursor = None;
    while !output::is_closed() {
        let standing = follower.look().await?;
        if let (WaitState::Running(rollout) | WaitState::Settled(rollout), false) =
            (&standing, session.json)
        {
            let cursor = cursor.get_or_insert_with(|| Cursor::new(rollout.id.clone(), None));
            while screen.tell(&cursor.next(session, true).await?, rollout) {}
        }
        screen.draw(&standing)?;
        if let WaitState::Settled(rollout) = standing {
            return Ok(Some(rollout));
        }
        interval.pause().await;
    }
    Ok(None)
}

fn is_narrated(rollout: &RolloutSummary) -> bool {
    StateCounts::of(&rollout.waves).total() <= HOSTS_NARRATED
}

struct Screen {
    json: bool,
    /// Hidden unless stdout is a terminal.
    panel: ProgressBar,
    days: Days,
    drawn: String,
}

impl Screen {
    fn new(json: bool) -> anyhow::Result<Self> {
        let live = !json && std::io::stdout().is_terminal();
        let target = if live { ProgressDrawTarget::stdout() } else { ProgressDrawTarget::hidden() };
        let panel = ProgressBar::with_draw_target(None, target)
            .with_style(ProgressStyle::with_template("{msg}")?);
        Ok(Self { json, panel, days: Days::default(), drawn: String::new() })
    }

    /// Prints the events that are worth a line, and says whether there were any events at all.
    fn tell(&mut self, events: &[Event], rollout: &RolloutSummary) -> bool {
        let notable = |event: &&Event| {
            let routine = |state| {
                matches!(state, AnyState::Activating | AnyState::Soaking | AnyState::Converged)
            };
            event.attempt.is_none_or(|attempt| attempt >= rollout.attempt)
                && match (event.kind, event.to) {
                    (EventKind::Host, Some(state)) => is_narrated(rollout) || !routine(state),
                    (EventKind::Wave | EventKind::Command | EventKind::Alert, _) => true,
                    _ => event.transition.is_some(),
                }
        };
        for event in events.iter().filter(notable) {
            self.panel.suspend(|| outln!("{}", self.days.line(event)));
        }
        !events.is_empty()
    }

    fn draw(&mut self, standing: &WaitState) -> anyhow::Result<()> {
        let picture =
            |rollout| format!("\n{}\n{}", progress::headline(rollout), progress::waves(rollout));
        let text = match standing {
            WaitState::Awaited(sentence) => sentence.clone(),
            WaitState::Running(rollout) | WaitState::Settled(rollout) if self.json => {
                serde_json::to_string(rollout)?
            }
            WaitState::Running(rollout) if self.panel.is_hidden() && is_narrated(rollout) => {
                progress::choices(rollout)
            }
            WaitState::Running(rollout) if self.panel.is_hidden() => {
                let hosts = StateCounts::of(&rollout.waves).words();
                format!("In wave {}: {hosts}\n{}", rollout.wave, progress::choices(rollout))
            }
            WaitState::Running(rollout) | WaitState::Settled(rollout) => {
                picture(rollout) + &progress::choices(rollout)
            }
        };
        let text = text.trim_end();
        match standing {
            WaitState::Settled(_) => {
                self.panel.finish_and_clear();
                outln!("{text}");
            }
            _ if !self.panel.is_hidden() => self.panel.set_message(text.to_owned()),
            _ if text.is_empty() || !wait::is_news(&self.drawn, text) => {}
            WaitState::Awaited(_) if self.panel.elapsed() < UNREMARKABLE_WAIT => return Ok(()),
            WaitState::Awaited(_) => errln!("{text}"),
            WaitState::Running(_) => outln!("{text}"),
        }
        text.clone_into(&mut self.drawn);
        Ok(())
    }
}
