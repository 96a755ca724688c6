//! `rollout wait`, and the following of one rollout to its result.

use std::{process::ExitCode, time::Duration};

use anyhow::bail;
use nixfleet_proto::{
    RolloutId, RolloutState,
    time::Span,
    view::{Query, QueryError, Resolved, RolloutSummary},
};

use super::{
    look,
    progress::{self, Tally},
    session::{Pace, Session},
};
use crate::exit::TimedOut;

/// Where the rollout that is waited for stands.
#[derive(PartialEq)]
pub enum Standing {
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
}

impl<'a> Follower<'a> {
    pub fn new(session: &'a Session, wanted: &str) -> Self {
        Self { session, wanted: wanted.to_owned() }
    }

    pub async fn look(&mut self) -> anyhow::Result<Standing> {
        let wanted = &self.wanted;
        let absent = |hint| Standing::Awaited(format!("{wanted} has yet to appear{hint}"));
        let answer = self.session.keep_asking::<Resolved>(Query::Resolve(wanted.clone())).await?;
        let resolved = match answer {
            Ok(resolved) if means(wanted, &resolved.id) => resolved,
            Ok(other) => return Ok(absent(format!(" ({} is another ref)", other.id))),
            Err(QueryError::NotFound(_)) => return Ok(absent(String::new())),
            Err(QueryError::Ambiguous(_)) if !may_be_cut_short(wanted) => {
                return Ok(absent(String::new()));
            }
            Err(error) => return Err(error.into()),
        };
        self.wanted = resolved.id.to_string();
        Ok(standing(resolved))
    }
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

fn standing(Resolved { id, rollout, queued }: Resolved) -> Standing {
    let moves = |state: RolloutState| state.is_live() && state != RolloutState::Halted;
    match (rollout, queued) {
        (Some(rollout), _) if moves(rollout.state) => Standing::Running(rollout),
        (_, Some(reason)) => Standing::Awaited(format!("{id} is queued: {reason}")),
        (Some(rollout), None) => Standing::Settled(rollout),
        (None, None) => Standing::Awaited(format!("{id} has yet to open")),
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
        let (headline, hosts) = (progress::headline(rollout), Tally::of(&rollout.waves).words());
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
    let (mut follower, pace) = (Follower::new(session, wanted), Pace::start());
    loop {
        let line = match follower.look().await? {
            Standing::Settled(rollout) => return Ok(rollout),
            Standing::Awaited(sentence) => sentence,
            Standing::Running(rollout) => {
                let (name, hosts) = (progress::name(&rollout), Tally::of(&rollout.waves).words());
                let reached = rollout.waves.get(rollout.wave as usize);
                let note = match reached {
                    _ if rollout.rolling_back => ", rolling back",
                    Some(wave) if wave.needs_approval => ", which needs approval",
                    _ => "",
                };
                format!("{name} is {} in wave {}{note}: {hosts}", rollout.state, rollout.wave)
            }
        };
        if line != *last_seen {
            errln!("{line}");
            *last_seen = line;
        }
        pace.pause().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
