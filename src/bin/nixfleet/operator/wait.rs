//! `rollout wait`, and the following of one rollout to its result.

use std::{process::ExitCode, time::Duration};

use anyhow::bail;
use nixfleet_proto::{
    RolloutId, RolloutState,
    time::Span,
    view::{Query, QueryError, Resolved, RolloutSummary, Status},
};

use super::{
    progress::{self, StateCounts},
    session::{PollInterval, Session},
};
use crate::{exit::TimedOut, output::look};

/// Where the rollout that is waited for stands.
#[derive(PartialEq)]
pub enum WaitState {
    /// It has yet to open; with a sentence that says why.
    Awaited(String),
    Running(RolloutSummary),
    /// It ended, or is halted.
    Settled(RolloutSummary),
}

/// Follows one ID. A channel's name or a prefix stays with the first rollout that it named.
pub struct Follower<'a> {
    session: &'a Session,
    wanted: String,
    /// Why it may never appear, once that was looked into.
    doubt: Option<String>,
}

impl<'a> Follower<'a> {
    pub fn new(session: &'a Session, wanted: &str) -> Self {
        Self { session, wanted: wanted.to_owned(), doubt: None }
    }

    pub async fn look(&mut self) -> anyhow::Result<WaitState> {
        let wanted = &self.wanted;
        let absent = |hint| WaitState::Awaited(format!("{wanted} has yet to appear{hint}"));
        let answer = self.session.keep_asking::<Resolved>(Query::Resolve(wanted.clone())).await?;
        let resolved = match answer {
            Ok(resolved) if means(wanted, &resolved.id) => resolved,
            Ok(other) => return Ok(absent(format!(" ({} is another ref)", other.id))),
            Err(QueryError::NotFound(_)) => {
                if self.doubt.is_none() {
                    self.doubt =
                        Some(unknown_channel(self.session, wanted).await.unwrap_or_default());
                }
                return Ok(absent(self.doubt.clone().unwrap_or_default()));
            }
            Err(QueryError::Ambiguous(_)) if !may_be_cut_short(wanted) => {
                return Ok(absent(String::new()));
            }
            Err(error) => return Err(error.into()),
        };
        self.wanted = resolved.id.to_string();
        Ok(standing(resolved))
    }
}

/// A mistyped channel is waited for like one that the next release adds, but not in silence.
async fn unknown_channel(session: &Session, wanted: &str) -> Option<String> {
    let channel = wanted.split('@').next()?;
    let Status { channels, .. } = session.ask(Query::Status).await.ok()?;
    let is_unknown = channels.iter().all(|known| known.name.as_str() != channel);
    (is_unknown && !channels.is_empty()).then(|| format!(" (no channel is called `{channel}`)"))
}

/// Whether two sentences differ in more than a countdown, which is not worth a line each second.
pub fn is_news(before: &str, now: &str) -> bool {
    fn gist(sentence: &str) -> impl Iterator<Item = &str> {
        let is_time = |word: &&str| {
            word.strip_suffix(['d', 'h', 'm', 's']).is_some_and(|it| it.parse::<u32>().is_ok())
        };
        sentence.split(' ').map(|word| word.trim_matches([',', '.'])).filter(move |it| !is_time(it))
    }
    gist(before).ne(gist(now))
}

/// A rollout that has yet to appear must not be mistaken for an old one with a longer name:
/// `stable@v1.2` is not `stable@v1.2-rc1`. So only a commit's hash may be cut short here.
fn means(wanted: &str, id: &RolloutId) -> bool {
    match wanted.split_once('@') {
        None => id.channel.as_str() == wanted,
        Some((_, given)) => {
            let whole = id.channel_ref.as_str();
            given == whole || (may_be_cut_short(wanted) && look::is_commit(whole))
        }
    }
}

fn may_be_cut_short(wanted: &str) -> bool {
    let given = wanted.split_once('@').map_or("", |(_, given)| given);
    given.len() >= 4 && given.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn standing(Resolved { id, rollout, queued }: Resolved) -> WaitState {
    let moves = |state: RolloutState| state.is_live() && state != RolloutState::Halted;
    match (rollout, queued) {
        (Some(rollout), _) if moves(rollout.state) => WaitState::Running(rollout),
        (_, Some(reason)) => WaitState::Awaited(reason.to_string()),
        (Some(rollout), None) => WaitState::Settled(rollout),
        (None, None) => WaitState::Awaited(format!("{id} has yet to open")),
    }
}

pub fn exit_code(settled: &RolloutSummary) -> ExitCode {
    if settled.state == RolloutState::Terminal { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

pub async fn run(session: &Session, wanted: &str, timeout: Duration) -> anyhow::Result<ExitCode> {
    let mut last_seen = String::new();
    let settling = settle(session, wanted, &mut last_seen);
    let Ok(settled) = tokio::time::timeout(timeout, settling).await else {
        let cause = match session.outage() {
            Some(outage) => outage.to_string(),
            None if last_seen.is_empty() => "the reconciler has not answered".to_owned(),
            None => last_seen,
        };
        bail!(TimedOut(format!(
            "{wanted} has no result after {}: {cause}",
            Span(timeout.as_secs())
        )));
    };
    let settled = settled?;
    session.print(&settled, |rollout| {
        let (headline, hosts) =
            (progress::headline(rollout), StateCounts::of(&rollout.waves).words());
        format!("{headline}\n{hosts}\n{}", progress::choices(rollout))
    })?;
    Ok(exit_code(&settled))
}

/// Prints a line of progress whenever that changes.
async fn settle(
    session: &Session,
    wanted: &str,
    last_seen: &mut String,
) -> anyhow::Result<RolloutSummary> {
    let (mut follower, interval) = (Follower::new(session, wanted), PollInterval::start());
    loop {
        let line = match follower.look().await? {
            WaitState::Settled(rollout) => return Ok(rollout),
            WaitState::Awaited(sentence) => sentence,
            WaitState::Running(rollout) => {
                let (name, hosts) =
                    (progress::name(&rollout), StateCounts::of(&rollout.waves).words());
                let reached = rollout.waves.get(rollout.wave as usize);
                let note = match reached {
                    _ if rollout.rolling_back => ", rolling back",
                    Some(wave) if wave.needs_approval => ", which needs approval",
                    _ => "",
                };
                format!("{name} is {} in wave {}{note}: {hosts}", rollout.state, rollout.wave)
            }
        };
        if is_news(last_seen, &line) {
            errln!("{line}");
        }
        *last_seen = line;
        interval.pause().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_countdown_is_no_news() {
        let before = "it waits for web-01, which is soaking, 1m 2s left.";
        assert!(!is_news(before, "it waits for web-01, which is soaking, 59s left."));
        assert!(is_news(before, "it waits for web-02, which is soaking, 1m 2s left."));
        assert!(is_news("1/8 converged", "2/8 converged"));
    }

    #[test]
    fn only_a_commit_may_be_cut_short() {
        let commit = format!("stable@4f2a{}", "0".repeat(36)).parse().unwrap();
        for (wanted, meant) in
            [("stable", true), ("stable@4f2a", true), ("stable@4", false), ("sta", false)]
        {
            assert_eq!(means(wanted, &commit), meant, "{wanted}");
        }
        assert!(means("stable@v1.2", &"stable@v1.2".parse().unwrap()));
        assert!(!means("stable@v1.2", &"stable@v1.2-rc1".parse().unwrap()));
        assert!(!means("stable@1234", &"stable@12345".parse().unwrap()));
    }
}
