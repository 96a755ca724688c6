//! Folds log entries into the state.
//!
//! It applies what was decided and never decides, so an old log folds the same under a newer
//! planner. A change to what an existing fact or decision does here is a change of format.

mod access;
mod facts;
mod hosts;
mod members;
mod proven;
mod rebuild;
mod renames;
mod rollouts;
mod runs;

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_proto::{
    Attempt, Digest, HostName, RolloutId,
    log::{Decision, Entry},
    plan::Release,
    runs::RunId,
    time::Timestamp,
};

use crate::{
    State, events,
    state::{HostId, RolloutKey},
};

/// The releases that an entry's facts name.
pub type Releases = BTreeMap<Digest, Arc<Release>>;

/// An entry does not fit the state: the log is damaged, or entries are missing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FoldError {
    #[error("entry {found} stands where entry {expected} should")]
    OutOfSequence { expected: u64, found: u64 },
    #[error("release {0} is missing")]
    MissingRelease(Digest),
    #[error("no release has listed host {0}")]
    UnknownHost(HostName),
    #[error("rollout {0} never opened")]
    UnknownRollout(Attempt),
    #[error("{0} is not queued")]
    NotQueued(RolloutId),
    #[error("host {0} is not in rollout {1}")]
    NotMember(HostName, Attempt),
    #[error("run or job {0} never opened, or has no such task")]
    UnknownRun(RunId),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Applied {
    /// The hosts whose intent has changed.
    pub intents: Vec<HostName>,
    /// The number of its first event, for [`events`](crate::events()).
    pub first_event: u64,
}

/// Folds one entry. After an error the state is as it was.
pub fn apply(state: &mut State, entry: &Entry, releases: &Releases) -> Result<Applied, FoldError> {
    let expected = state.sequence + 1;
    if entry.sequence != expected {
        return Err(FoldError::OutOfSequence { expected, found: entry.sequence });
    }
    let mut next = state.clone();
    next.epoch = entry.epoch;
    let mut fold = Fold::new(next, releases, entry.at);
    entry.facts.iter().try_for_each(|fact| fold.fact(fact))?;
    entry.decisions.iter().try_for_each(|decision| fold.decision(decision))?;

    let Fold { state: mut next, mut intents, .. } = fold;
    intents.sort();
    intents.dedup();
    let applied = Applied {
        intents: intents.into_iter().map(|id| next.hosts[id].name.clone()).collect(),
        first_event: next.events + 1,
    };
    next.sequence = entry.sequence;
    next.at = entry.at;
    next.read = entry.read;
    next.events += events::count(entry);
    *state = next;
    Ok(applied)
}

/// The state while an entry is being applied.
pub(crate) struct Fold<'a> {
    pub state: State,
    pub now: Timestamp,
    releases: &'a Releases,
    intents: Vec<HostId>,
}

impl<'a> Fold<'a> {
    pub fn new(mut state: State, releases: &'a Releases, now: Timestamp) -> Self {
        if now < state.at {
            // The clock was set back, so a grace period granted earlier would last far too long.
            state.grace_until = state.grace_until.min(now);
        }
        Self { state, now, releases, intents: Vec::new() }
    }

    pub fn decision(&mut self, decision: &Decision) -> Result<(), FoldError> {
        use Decision as D;
        match decision {
            D::Queue { id, release } => self.queue(id, *release)?,
            D::Renew { id, release } => self.renew(id, *release)?,
            D::Delay { id, release, wait } => self.offer(id, *release)?.wait = Some(wait.clone()),
            D::Waive { id, release } => self.offer(id, *release)?.waived = true,
            D::Drop { rollout, release, reason } => self.drop_offer(rollout, *release, reason)?,
            D::Open { rollout, release, inherits, restores } => {
                self.open(rollout, *release, inherits.as_ref(), *restores)?;
            }
            D::State { rollout, to, reason, .. } => self.set_state(self.key(rollout)?, *to, reason),
            D::RollBack { rollout, command, quarantined } => {
                self.roll_back(self.key(rollout)?, command.clone());
                self.each(rollout, quarantined, Self::quarantine_rolled_back)?;
            }
            D::Prune { rollout, .. } => self.prune(self.key(rollout)?),
            D::ForgetRollout { rollout } => self.forget_rollout(self.key(rollout)?),
            D::ForgetHosts { hosts } => {
                for name in hosts {
                    let id = self.host(name)?;
                    self.state.hosts.forget(id);
                }
            }
            D::Pass { rollout, wave, hosts, healthy } => {
                self.pass(self.key(rollout)?, *wave, *hosts > 0 && *healthy == 0);
            }
            D::Rewind { rollout, wave } => self.rewind(self.key(rollout)?, *wave),
            D::Approve { rollout, wave } => self.approve(self.key(rollout)?, *wave),
            D::AllowOldAgents { rollout } => {
                let key = self.key(rollout)?;
                self.state[key].allows_old_agents = true;
            }
            D::Dispatch(dispatch) => self.dispatch(dispatch)?,
            D::Move(step) => self.move_member(step)?,
            D::Wait { rollout, hosts, wait, skipped, .. } => {
                self.each(rollout, hosts, |fold, at| fold.wait(at, wait, *skipped))?;
            }
            D::Download { rollout, hosts, deadline } => {
                self.each(rollout, hosts, |fold, at| fold.download(at, *deadline))?;
            }
            D::Leave { rollout, hosts } => {
                self.each(rollout, hosts, |fold, at| fold.status(at).left = true)?;
            }
            D::Rejoin { rollout, hosts } => self.each(rollout, hosts, Self::rejoin)?,
            D::SetAside { rollout, hosts, aside } => {
                self.each(rollout, hosts, |fold, at| fold.status(at).aside = *aside)?;
            }
            D::Quarantine { rollout, host } => {
                self.quarantine(self.place(self.key(rollout)?, host)?)
            }
            D::Recall { host, failed } => self.recall(self.host(host)?, failed),
            D::Census { open } => self.state.census = open.then_some(self.now),
            D::Lift { rollout, hosts, rolled_back } => {
                self.each(rollout, hosts, |fold, at| fold.lift(at, *rolled_back))?;
            }
            D::Hold { host, hold } => self.hold(self.host(host)?, hold.clone()),
            D::GiveUp { host, absent } => self.give_up(self.host(host)?, *absent),
            D::Access { host, change } => self.access(self.host(host)?, change),
            D::Run(change) => self.run_change(change)?,
            D::AcceptLoss => self.state.loss = None,
            D::EndBackoff => self.end_backoff(),
            D::Answer { .. } => {}
            D::Raise { alert, .. } => {
                Arc::make_mut(&mut self.state.alerts).insert(alert.clone(), self.now);
            }
            D::Clear { alert } => drop(Arc::make_mut(&mut self.state.alerts).remove(alert)),
        }
        Ok(())
    }

    fn release(&self, digest: Digest) -> Result<&'a Arc<Release>, FoldError> {
        self.releases.get(&digest).ok_or(FoldError::MissingRelease(digest))
    }

    fn key(&self, attempt: &Attempt) -> Result<RolloutKey, FoldError> {
        let found = self.state.attempt(attempt).map(|rollout| rollout.key);
        found.ok_or_else(|| FoldError::UnknownRollout(attempt.clone()))
    }

    fn host(&self, name: &HostName) -> Result<HostId, FoldError> {
        self.state.hosts.id(name).ok_or_else(|| FoldError::UnknownHost(name.clone()))
    }

    fn place(&self, rollout: RolloutKey, name: &HostName) -> Result<MemberKey, FoldError> {
        let host = self.host(name)?;
        let found = &self.state[rollout];
        match found.layout.status(host) {
            Some(index) => Ok(MemberKey { rollout, index, host }),
            None => Err(FoldError::NotMember(name.clone(), found.attempt.clone())),
        }
    }

    fn each(
        &mut self,
        rollout: &Attempt,
        hosts: &[HostName],
        change: impl Fn(&mut Self, MemberKey),
    ) -> Result<(), FoldError> {
        let key = self.key(rollout)?;
        for name in hosts {
            let place = self.place(key, name)?;
            change(self, place);
        }
        Ok(())
    }
}

/// Identifies one member of one rollout, without borrowing the state.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MemberKey {
    pub rollout: RolloutKey,
    pub index: usize,
    pub host: HostId,
}

impl From<crate::state::MemberRef<'_>> for MemberKey {
    fn from(member: crate::state::MemberRef) -> Self {
        Self { rollout: member.rollout.key, index: member.index, host: member.id }
    }
}
