//! What the agent remembers through crashes and boots.
//!
//! An order begins as a [`Candidate`], which touches nothing that runs. Only once its closure is
//! on the host does it become the [`Change`]. So an order that is refused, or whose download
//! fails, leaves an earlier soak or staging to go on.
//!
//! A rollback can bring back the agent of any release, which must carry on from this state. So
//! these types may gain fields that are safe to ignore, but their enums may not gain variants.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use nixfleet_proto::{
    Attempt, Closure, Digest, OperatorName, Text, Version,
    intent::Position,
    plan::{Operator, Policy},
    probe::{Probe, ProbeMode},
    report::{Downloaded, Fault, Stage, Work},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::{
    Operation, OperationId, OperationKind, failures::Failures, reboot::Reboots, soak::Soak,
    tasks::TaskStore,
};

/// How many closures are kept besides the pinned ones: the running one and three before it.
const KEPT_CLOSURES: usize = 4;

/// The longest that a working agent waits before it asks for a reboot.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// All that must be saved. The default is that of a new agent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct State {
    version: Version<1>,
    /// The boot to which every uptime in here belongs.
    pub(crate) boot: Text,
    pub(crate) last_report: u64,
    #[serde(rename = "lastJob")]
    pub(crate) last_operation: u64,
    pub(crate) intent: Option<Position>,
    /// The last order handled in each recent epoch, newest first.
    pub(crate) orders: Vec<Position>,
    /// The answer to the latest order, if that never became the change.
    pub(crate) answer: Option<Stage>,
    pub(crate) candidate: Option<Candidate>,
    pub(crate) change: Option<Change>,
    /// The previous change, which is restored if the host turns out to be busy.
    pub(crate) displaced: Option<Change>,
    /// Whether a switch failed part way, so the host may not fully run the closure it names.
    pub(crate) half_applied: bool,
    /// The latest activation whose acceptance the bus stored. Older seals are refused.
    pub(crate) accepted: Option<Accepted>,
    /// The rollback commands that were obeyed, with their expiry.
    pub(crate) nonces: BTreeMap<Digest, Timestamp>,
    /// Newest first.
    pub(crate) kept: Vec<Kept>,
    /// The latest order's fallback closures, which are kept however many others follow.
    #[serde(default)]
    pub(crate) pinned: Vec<Closure>,
    pub(crate) committed: Option<Closure>,
    pub(crate) downloaded: Option<Downloaded>,
    pub(crate) ahead: Option<Closure>,
    #[serde(default)]
    pub(crate) failures: Failures,
    #[serde(default)]
    pub(crate) tasks: TaskStore,
}

/// What is remembered of a verified activation order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Accepted {
    pub order: Position,
    pub rollout: Attempt,
    pub at: Timestamp,
    pub signed_at: Timestamp,
    pub plan_hash: Digest,
    pub operators: Arc<BTreeMap<OperatorName, Operator>>,
    pub terms: Terms,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Terms {
    pub policy: Policy,
    pub reboot_by: Option<Timestamp>,
    #[serde(default)]
    pub optional: bool,
    /// `whenRebootNeeded` is `switch`.
    #[serde(default)]
    pub switches_live: bool,
}

/// How a closure's health is judged.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Checks {
    pub hash: Digest,
    pub probes: Vec<Probe>,
    pub max_failed_units: Option<u32>,
    pub fail_after_seconds: u32,
}

impl Checks {
    pub fn enforces_any(&self) -> bool {
        self.max_failed_units.is_some()
            || self.probes.iter().any(|probe| probe.mode == ProbeMode::Enforce)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub closure: Closure,
    /// The checks that the closure passed; `None` if something else installed it.
    pub checks: Option<Arc<Checks>>,
    /// Of the seal under which the host last came to it.
    #[serde(default, rename = "signedAt", skip_serializing_if = "Option::is_none")]
    pub signed_at: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Candidate {
    pub accepted: Accepted,
    pub closure: Closure,
    pub soak_seconds: u32,
    pub checks: Arc<Checks>,
    pub phase: Phase,
    #[serde(default)]
    pub way_back: Option<Closure>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Phase {
    /// Waits for the bus to store `report` or a later one. Either clock can end the wait.
    Accepting {
        report: u64,
        start_by: Timestamp,
        until: Duration,
    },
    Fetching(Operation),
}

/// The move of the host to the closure `to`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Change {
    pub order: Position,
    pub terms: Terms,
    pub to: Closure,
    pub goal: Goal,
    pub step: Step,
    /// Why the change needs a reboot, if it does.
    pub reboot_reason: Text,
    pub warning: Option<Text>,
    #[serde(default)]
    pub reboots: Reboots,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Goal {
    /// Run a new closure on trial, and commit it if it passes its soak.
    Try {
        prior: Option<Closure>,
        soak_seconds: u32,
        checks: Arc<Checks>,
        #[serde(default)]
        soak: Soak,
        /// The order's fallback after a fault, for when the prior has failed on other hosts.
        #[serde(default)]
        way_back: Option<Closure>,
    },
    /// Return to a kept closure.
    Restore {
        from: Option<Closure>,
        fault: Option<Fault>,
        #[serde(default)]
        revert: Reversion,
    },
}

/// What a return to a kept closure has yet to do, beside its switch and its commit.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reversion {
    /// Where to go if the closure turns out to need a reboot.
    pub or_else: Option<Closure>,
    pub confirmation: Confirmation,
    /// The nonce of the command that ordered the revert.
    pub nonce: Option<Digest>,
    /// Set from the commit until the probes have passed or failed.
    pub awaits_probes: bool,
    /// The checks of the closure being left, used if the target closure has none.
    pub borrowed_checks: Option<Arc<Checks>>,
}

/// Whether a revert has to show that the host still reaches the bus.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Confirmation {
    #[default]
    NotNeeded,
    Needed,
    /// The commit waits for the bus. This is not a [`Step`], so that an older agent commits.
    Awaited {
        report: u64,
        until: Duration,
    },
    /// The bus did not answer in time, so the change now undoes the revert.
    Missed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Step {
    Running(Action, Operation),
    /// The host was busy; try again at that uptime.
    Retrying(Action, Duration),
    /// Waits briefly for the bus to store the report that announces the reboot.
    Announcing {
        report: u64,
        until: Duration,
    },
    AwaitingBoot {
        until: Duration,
    },
    Deferred,
    Confirming {
        report: u64,
        until: Duration,
    },
    Soaking {
        until: Duration,
    },
    Done,
    /// The closure failed, and the host stays as it is.
    Failed(Fault),
    /// The earlier closure could not be restored.
    Stuck(Text),
}

/// A step for which the driver performs an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Action {
    /// Take back what an earlier order staged.
    Unstage,
    Switch,
    Stage,
    Reboot,
    Commit,
}

/// How far a host depends on its agent to get out of a change. The watchdog reads this.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exposure {
    /// The host runs a closure that has reached the bus, or nothing more can be done.
    None,
    /// Once this operation has ended, an agent has `confirm` to reach the bus.
    Switching { operation: OperationId, confirm: Duration },
    /// An agent has until this uptime to reach the bus.
    Confirming { until: Duration },
    /// The host has booted since the last save, and an agent has `confirm` to reach the bus.
    Booted { confirm: Duration },
    /// The host is reverting. Once the operation has ended, an agent has `confirm` to go on.
    Reverting { operation: Option<OperationId>, confirm: Duration },
}

impl State {
    pub fn exposure(&self, boot: &Text) -> Exposure {
        let Some(change) = &self.change else { return Exposure::None };
        let confirm = seconds(change.terms.policy.confirm_seconds);
        if let Some((_, until)) = change.awaited_confirmation().filter(|_| *boot == self.boot) {
            return Exposure::Confirming { until };
        }
        match &change.step {
            Step::Done | Step::Failed(_) | Step::Stuck(_) => Exposure::None,
            _ if *boot != self.boot => Exposure::Booted { confirm },
            Step::Deferred | Step::AwaitingBoot { .. } => Exposure::None,
            Step::Running(_, operation) if change.restores() => {
                Exposure::Reverting { operation: Some(operation.id), confirm }
            }
            Step::Announcing { .. } | Step::Retrying(Action::Reboot, _) if change.restores() => {
                Exposure::Reverting { operation: None, confirm: confirm + LONGEST_PAUSE }
            }
            _ if change.restores() => Exposure::Reverting { operation: None, confirm },
            Step::Running(_, operation) if operation.kind == OperationKind::Switch => {
                Exposure::Switching { operation: operation.id, confirm }
            }

            _ => Exposure::None,
        }
    }

    /// The target of the last change, if the host must confirm that it reaches the bus from it.
    pub fn tried(&self) -> Option<&Closure> {
        let is_trial = |change: &&Change| !change.restores() || change.needs_confirmation();
        self.change.as_ref().filter(is_trial).map(|change| &change.to)
    }

    /// The latest order, and how far it has come at `uptime`.
    pub fn work(&self, uptime: Duration) -> Option<Work> {
        let order = *self.orders.first()?;
        Some(match (&self.candidate, &self.answer) {
            (Some(_), _) => Work::new(order, Stage::Accepted),
            (None, Some(answer)) => Work::new(order, answer.clone()),
            (None, None) => Work { order, ..self.change.as_ref()?.work(uptime) },
        })
    }

    /// A change that goes on, though a later order has been answered.
    pub(crate) fn earlier_work(&self, uptime: Duration) -> Option<Work> {
        let change = self.change.as_ref().filter(|_| self.answer.is_some())?;
        Some(change.work(uptime)).filter(|work| work.stage.is_in_flight())
    }

    /// The rollout that the host accepted last.
    pub fn rollout(&self) -> Option<&Attempt> {
        let candidate = self.candidate.as_ref().map(|candidate| &candidate.accepted);
        candidate.or(self.accepted.as_ref()).map(|accepted| &accepted.rollout)
    }

    pub(crate) fn kept(&self, closure: &Closure) -> Option<&Kept> {
        self.kept.iter().find(|kept| kept.closure == *closure)
    }

    /// Makes `closure` the newest of the kept ones.
    pub(crate) fn keep(&mut self, closure: &Closure, passed: Option<Arc<Checks>>) {
        let arrives = passed.is_some() && self.committed.as_ref() != Some(closure);
        let signed_at = match arrives {
            true => self.accepted.as_ref().map(|accepted| accepted.signed_at),
            false => self.kept(closure).and_then(|kept| kept.signed_at),
        };
        let checks = passed.or_else(|| self.kept(closure)?.checks.clone());
        self.kept.retain(|kept| kept.closure != *closure);
        self.kept.insert(0, Kept { closure: closure.clone(), checks, signed_at });
        let older = self.kept.split_off(self.kept.len().min(KEPT_CLOSURES));
        self.kept.extend(older.into_iter().filter(|kept| self.pinned.contains(&kept.closure)));
    }

    /// The change, unless it has been committed.
    pub(crate) fn open_change(&self) -> Option<&Change> {
        self.change.as_ref().filter(|change| change.step != Step::Done)
    }
}

impl Change {
    pub fn restores(&self) -> bool {
        matches!(self.goal, Goal::Restore { .. })
    }

    pub fn prior(&self) -> Option<&Closure> {
        match &self.goal {
            Goal::Try { prior, .. } => prior.as_ref(),
            Goal::Restore { .. } => None,
        }
    }

    pub fn reversion(&self) -> Option<&Reversion> {
        match &self.goal {
            Goal::Restore { revert, .. } => Some(revert),
            Goal::Try { .. } => None,
        }
    }

    pub fn reversion_mut(&mut self) -> Option<&mut Reversion> {
        match &mut self.goal {
            Goal::Restore { revert, .. } => Some(revert),
            Goal::Try { .. } => None,
        }
    }

    pub fn confirmation(&self) -> Confirmation {
        self.reversion().map_or(Confirmation::NotNeeded, |revert| revert.confirmation)
    }

    /// Whether it is a revert that has yet to reach the bus.
    pub fn needs_confirmation(&self) -> bool {
        matches!(self.confirmation(), Confirmation::Needed | Confirmation::Awaited { .. })
    }

    /// The report that the bus must store over a new connection, and by which uptime.
    pub fn awaited_confirmation(&self) -> Option<(u64, Duration)> {
        match (&self.step, self.confirmation()) {
            (&Step::Confirming { report, until }, _)
            | (Step::Retrying(Action::Commit, _), Confirmation::Awaited { report, until }) => {
                Some((report, until))
            }
            _ => None,
        }
    }

    pub fn action(&self) -> Option<Action> {
        match self.step {
            Step::Running(action, _) | Step::Retrying(action, _) => Some(action),
            _ => None,
        }
    }

    /// Whether a new order must wait.
    pub fn is_busy(&self) -> bool {
        use Step::{Deferred, Done, Failed, Soaking, Stuck};
        !matches!(self.step, Soaking { .. } | Deferred | Done | Failed(_) | Stuck(_))
    }

    /// Whether the next boot would run a closure that has proved nothing.
    pub fn is_staged(&self) -> bool {
        self.step == Step::Deferred && !self.restores()
    }
}

pub(crate) fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
