//! Shows each rollout's outcome on the commit that it came from.
//!
//! The statuses follow the state and not its changes, so after an outage of the git host, or a
//! restart, the right ones are posted and none in between.

mod forge;

use std::{collections::BTreeMap, time::Duration};

use nixfleet_proto::{
    FleetName, RolloutState, Text,
    time::{Timestamp, after},
    view::{Query, RolloutSummary},
};
use nixfleet_reconciler::Handle;
use tokio::time::{Instant, sleep, timeout};

pub use self::forge::{Forge, ForgeError, ForgeKind};

/// A busy rollout changes the state many times a second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// After a start, outcomes up to this old are posted again, in case they were never delivered.
const LOOK_BACK_SECONDS: i64 = 24 * 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Running,
    Success,
    Failure,
    /// The rollout was cancelled or superseded, which says nothing about the commit.
    Stopped,
}

/// A commit, and the name of a status on it.
type StatusKey = (String, String);

/// Keeps the commit statuses in step with the rollouts, until it is dropped.
pub async fn follow(reconciler: Handle, fleet: FleetName, forge: Forge) {
    let since = after(Timestamp::now(), -LOOK_BACK_SECONDS);
    let mut changes = reconciler.changes();
    let mut posted = BTreeMap::<StatusKey, (Outcome, RolloutState)>::new();
    let mut pause = SHORTEST_PAUSE;
    loop {
        changes.mark_unchanged();
        let started = Instant::now();
        let mut complete = true;
        if !reconciler.leads() {
            posted.clear();
        } else if let Some(rollouts) = rollouts(&reconciler).await {
            let wanted = wanted(&fleet, &rollouts, since);
            posted.retain(|place, _| wanted.contains_key(place));
            for (place, (outcome, rollout)) in wanted {
                if posted.get(&place) == Some(&(outcome, rollout.state)) {
                    continue;
                }
                let result = forge.post(&place, outcome, &describe(outcome, rollout)).await;
                if let Err(error) = &result {
                    tracing::warn!("cannot set the status of commit {}: {error}", place.0);
                }
                if result.is_err_and(|error| error.is_worth_retrying()) {
                    complete = false;
                    break;
                }
                posted.insert(place, (outcome, rollout.state));
            }
        } else {
            complete = false;
        }
        pause = if complete { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(pause * 2) };
        sleep(pause.saturating_sub(started.elapsed())).await;
        if complete {
            let _ = timeout(LONGEST_PAUSE, changes.changed()).await;
        }
    }
}

async fn rollouts(reconciler: &Handle) -> Option<Vec<RolloutSummary>> {
    serde_json::from_str(reconciler.query(Query::Rollouts).await.ok()?.get()).ok()
}

/// For each commit and channel, the last of its rollouts.
fn wanted<'a>(
    fleet: &FleetName,
    rollouts: &'a [RolloutSummary],
    since: Timestamp,
) -> BTreeMap<StatusKey, (Outcome, &'a RolloutSummary)> {
    let is_commit = |text: &&str| [40, 64].contains(&text.len()) && hex::decode(text).is_ok();
    let status = |rollout: &'a RolloutSummary| {
        let commit = rollout.ci_commit.as_ref().map(Text::as_str).filter(is_commit)?;
        let name = format!("nixfleet/{fleet}/{}", rollout.channel);
        Some(((commit.to_owned(), name), (outcome(rollout)?, rollout)))
    };
    let recent = |rollout: &&RolloutSummary| rollout.ended_at.is_none_or(|ended| ended >= since);
    rollouts.iter().filter(recent).filter_map(status).collect()
}

fn outcome(rollout: &RolloutSummary) -> Option<Outcome> {
    use RolloutState::*;
    Some(match rollout.state {
        Pruned => return None,
        _ if rollout.rolling_back => Outcome::Failure,
        Opening | Active | Converging => Outcome::Running,
        Terminal => Outcome::Success,
        Halted | Reverted | Failed => Outcome::Failure,
        Cancelled | Superseded => Outcome::Stopped,
    })
}

/// Omits the rollout's reason: that names hosts and quotes probes, and a repository may be public.
fn describe(outcome: Outcome, rollout: &RolloutSummary) -> String {
    let hosts: usize = rollout.waves.iter().flat_map(|wave| wave.states.values()).sum();
    let skipped: usize = rollout.waves.iter().map(|wave| wave.skipped).sum();
    let noun = if hosts == 1 { "host" } else { "hosts" };
    match outcome {
        Outcome::Running => format!("Rolling out to {hosts} {noun}"),
        Outcome::Success if skipped == 0 => format!("Rolled out to {hosts} {noun}"),
        Outcome::Success => format!("Rolled out; {skipped} of {hosts} {noun} skipped"),
        _ if rollout.rolling_back && rollout.state.is_live() => "Rolling back".to_owned(),
        _ => format!("{} in wave {}; see `nixfleet status`", rollout.state, rollout.wave),
    }
}
