//! Shows each rollout's outcome on the commit that it came from.
//!
//! The statuses follow the state and not its changes, so after an outage of the git host, or a
//! restart, the right ones are posted and none in between.

mod delivery;
mod forge;

use std::{collections::BTreeMap, time::Duration};

use nixfleet_proto::{
    FleetName, RolloutState, Text,
    time::{Timestamp, after},
    view::{Query, RolloutSummary},
};
use nixfleet_reconciler::Handle;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use self::delivery::Delivery;
pub use self::forge::{Forge, ForgeError, ForgeKind};
use crate::notify::Link;

/// A busy rollout changes the state many times a second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const LONGEST_ASKED_PAUSE: Duration = Duration::from_secs(3600);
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
pub async fn follow(reconciler: Handle, fleet: FleetName, forge: Forge, dashboard: Option<Link>) {
    let since = after(Timestamp::now(), -LOOK_BACK_SECONDS);
    let (mut changes, mut deliveries) =
        (reconciler.changes(), BTreeMap::<StatusKey, Delivery>::new());
    loop {
        changes.mark_unchanged();
        let (started, mut asked_pause) = (Instant::now(), Duration::ZERO);
        let rollouts = if reconciler.leads() { rollouts(&reconciler).await } else { None };
        let mut next = started + if rollouts.is_some() { LONGEST_PAUSE } else { SHORTEST_PAUSE };
        let wanted = wanted(&fleet, rollouts.as_deref().unwrap_or_default(), since);
        deliveries.retain(|key, _| wanted.contains_key(key));
        for (key, (outcome, rollout)) in wanted {
            let (delivery, status) =
                (deliveries.entry(key.clone()).or_default(), (outcome, rollout.state));
            if asked_pause.is_zero()
                && delivery.due(status, started).is_some_and(|at| at <= started)
            {
                let link =
                    dashboard.as_ref().map(|link| format!("{link}#/rollouts/{}", rollout.id));
                let description = describe(outcome, rollout);
                let result = forge
                    .post(&key, outcome, &description, link.as_deref(), &mut delivery.pipeline)
                    .await;
                if let Err(error) = &result {
                    tracing::warn!("cannot set the status of commit {}: {error}", key.0);
                    asked_pause = error.retry_after().unwrap_or_default().min(LONGEST_ASKED_PAUSE);
                }
                delivery.note(status, result.as_ref().copied(), Instant::now());
            }
            next = delivery.due(status, started).map_or(next, |at| next.min(at));
        }
        let problem = deliveries.iter().find_map(|((commit, _), delivery)| {
            let (since, cause) = delivery.problem()?;
            Some((since, format!("The status of commit {commit:.12} cannot be set: {cause}")))
        });
        reconciler.set_local_alert("commit-status", problem);
        sleep(asked_pause).await;
        sleep_until(started + SHORTEST_PAUSE).await;
        let _ = timeout_at(next, changes.changed()).await;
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
