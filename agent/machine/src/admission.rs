//! From an order to a closure on the host: verify, accept, fetch.

use std::{sync::Arc, time::Duration};

use nixfleet_manifests::{VerifiedProof, verify_proof};
use nixfleet_proto::{
    Text,
    intent::{Activation, Intent, Order, Position},
    plan::{Policy, WhenRebootNeeded},
    report::{Decline, Stage},
    seal::Proof,
    time::{CLOCK_TOLERANCE_SECONDS, after},
};

use crate::{
    Machine, OperationId, OperationKind, Outcome,
    report::{DETAIL_BYTES, brief},
    state::{Accepted, Candidate, Checks, Phase, Terms},
};

const REMEMBERED_EPOCHS: usize = 8;

/// The signer's clock may be ahead of the reconciler's, and the host's behind it.
const SEAL_AHEAD_SECONDS: i64 = 2 * CLOCK_TOLERANCE_SECONDS;

pub(crate) enum Denial {
    Refused(Text),
    Declined(Decline),
}

pub(crate) fn refuse<T>(reason: impl std::fmt::Display) -> Result<T, Denial> {
    Err(Denial::Refused(brief(reason, DETAIL_BYTES)))
}

impl Machine {
    pub(crate) fn take_up_order(&mut self) {
        let Some(order) = &self.order else { return };
        let id = order.id();
        if self.state.orders.iter().any(|taken| id == *taken || id.is_before(*taken)) {
            self.order = None;
            return;
        }
        // A revert never expires, so it waits until the host is not held and can be observed.
        let is_hindered = self.world.held || self.world.error.is_some();
        let held_back = is_hindered && matches!(order, Order::Revert(_));
        if held_back
            || self.is_changing()
            || self.has_mutating_task()
            || self.running_tasks.draining
        {
            return;
        }
        self.remember_order(id);
        let result = match self.order.take() {
            Some(Order::Activate(activation)) => self.accept(&activation),
            Some(Order::Revert(revert)) => self.obey_revert(&revert),
            None => Ok(()),
        };
        match result {
            Ok(()) => {}
            Err(Denial::Refused(reason)) => self.state.answer = Some(Stage::Refused(reason)),
            Err(Denial::Declined(decline)) => self.decline(decline),
        }
    }

    fn remember_order(&mut self, id: Position) {
        self.state.answer = None;
        self.state.orders.retain(|taken| taken.epoch != id.epoch);
        self.state.orders.insert(0, id);
        self.state.orders.truncate(REMEMBERED_EPOCHS);
    }

    pub(crate) fn decline(&mut self, decline: Decline) {
        self.state.candidate = None;
        self.state.answer = Some(Stage::Declined(decline));
    }

    /// Makes the checks that an activation, a download and a task all need of a proof.
    pub(crate) fn verify(&self, proof: &Proof) -> Result<VerifiedProof, Denial> {
        let now = self.world.wall;
        let verified = verify_proof(proof, &self.trust, now).or_else(refuse)?;
        let (seal, leaf) = (verified.seal(), verified.leaf());
        if seal.fleet != self.fleet {
            return refuse(format!("the seal is for fleet {}, not {}", seal.fleet, self.fleet));
        }
        if leaf.hostname != self.host && !self.key.is_some_and(|key| verified.is_for_key(&key)) {
            return refuse(format!("the leaf is for host {}, not {}", leaf.hostname, self.host));
        }
        if seal.signed_at > after(now, SEAL_AHEAD_SECONDS) {
            return Err(Denial::Declined(Decline::Clock));
        }
        if now > seal.fresh_until() {
            return refuse(format!("the seal is stale since {}", seal.fresh_until()));
        }
        if let Some(floor) = &self.state.accepted
            && seal.signed_at < floor.signed_at
        {
            return refuse(format!(
                "the seal of {} is older than the one of {} that this host acted on",
                seal.signed_at, floor.signed_at
            ));
        }
        Ok(verified)
    }

    fn accept(&mut self, order: &Activation) -> Result<(), Denial> {
        let now = self.world.wall;
        if now >= order.start_by {
            return Err(Denial::Declined(Decline::Expired));
        }
        let verified = self.verify(&order.proof)?;
        let (seal, leaf) = (verified.seal(), verified.leaf());
        if seal.rollout() != order.rollout.id {
            return refuse(format!("the seal is for {}, not {}", seal.rollout(), order.rollout.id));
        }
        if leaf.wave_index != order.wave {
            return refuse(format!("the leaf is for wave {}, not {}", leaf.wave_index, order.wave));
        }
        // A rebuilt log reuses attempt numbers, so the plan is pinned only within one epoch.
        if let Some(pinned) = &self.state.accepted
            && (pinned.order.epoch, &pinned.rollout) == (order.id.epoch, &order.rollout)
            && pinned.plan_hash != seal.plan_hash
        {
            return refuse(format!("the plan of {} has changed since it began", order.rollout));
        }
        if self.world.held {
            return Err(Denial::Declined(Decline::Held));
        }
        if let Some(decline) = self.unobservable() {
            return Err(Denial::Declined(decline));
        }
        self.state.pinned = order.way_back.iter().chain(&order.last_good).cloned().collect();

        let start_by = order.start_by.min(seal.fresh_until());
        let left = Duration::try_from(start_by.duration_since(now)).unwrap_or_default();
        self.state.candidate = Some(Candidate {
            accepted: Accepted {
                order: order.id,
                rollout: order.rollout.clone(),
                at: now,
                signed_at: seal.signed_at,
                plan_hash: seal.plan_hash,
                operators: Arc::new(seal.operators.clone()),
                terms: Terms {
                    policy: Policy {
                        reboot: leaf.reboot.unwrap_or(seal.policy.reboot),
                        ..seal.policy
                    },
                    switches_live: leaf.when_reboot_needed == WhenRebootNeeded::Switch,
                    reboot_by: order.reboot_by,
                    optional: leaf.optional,
                },
            },
            closure: leaf.target_closure.clone(),
            soak_seconds: leaf.soak_seconds,
            way_back: order.way_back.clone(),
            checks: Arc::new(Checks {
                hash: leaf.probes_hash,
                probes: leaf.probes.clone(),
                max_failed_units: seal.policy.max_failed_units,
                fail_after_seconds: seal.policy.fail_after_seconds,
            }),
            phase: Phase::Accepting {
                report: self.next_report(),
                start_by,
                until: self.world.uptime + left,
            },
        });
        Ok(())
    }

    /// Declines if the running closure is unknown, as a switch could then not be undone.
    fn unobservable(&self) -> Option<Decline> {
        let error = self.world.error.as_ref()?;
        let detail = format!("its agent cannot tell what it runs: {error}");
        Some(Decline::Busy(brief(detail, DETAIL_BYTES)))
    }

    /// The sequence of the first report of an acceptance that the bus has not yet stored.
    fn unstored_acceptance(&self) -> Option<u64> {
        match self.state.candidate.as_ref()?.phase {
            Phase::Accepting { report, .. } => Some(report),
            Phase::Fetching(_) => None,
        }
    }

    pub(crate) fn withdraw_unless_wanted(&mut self, intent: &Intent) {
        let Some(report) = self.unstored_acceptance() else { return };
        if intent.order.as_ref().map(Order::id).as_ref() == self.state.orders.first() {
            return;
        }
        if (report..=self.state.last_report).contains(&intent.last_report) {
            // The log holds the acceptance, and only the bus's answer is late.
            self.acceptance_stored(intent.last_report);
        } else {
            self.decline(Decline::Expired);
        }
    }

    pub(crate) fn expire_candidate(&mut self) {
        if let Some(Candidate { phase: Phase::Accepting { start_by, until, .. }, .. }) =
            self.state.candidate
            && (self.world.wall >= start_by || self.world.uptime >= until)
        {
            self.decline(Decline::Expired);
        }
    }

    pub(crate) fn acceptance_stored(&mut self, sequence: u64) {
        self.expire_candidate();
        if self.unstored_acceptance().is_none_or(|report| sequence < report) {
            return;
        }
        let Some(mut candidate) = self.state.candidate.take() else { return };
        let accepted = &candidate.accepted;
        self.state.nonces.retain(|_, expires_at| *expires_at >= accepted.at);
        self.state.accepted = Some(accepted.clone());
        let operation = self.join_download(&candidate.closure).unwrap_or_else(|| {
            self.run(OperationKind::Fetch, candidate.closure.clone(), false, &accepted.terms.policy)
        });
        candidate.phase = Phase::Fetching(operation);
        self.state.candidate = Some(candidate);
    }

    pub(crate) fn fetch_finished(&mut self, id: OperationId, outcome: &Outcome) {
        let waits = |it: &mut Candidate| matches!(&it.phase, Phase::Fetching(operation) if operation.id == id);
        let Some(candidate) = self.state.candidate.take_if(waits) else { return };
        match outcome {
            Outcome::Done { .. } if self.world.held => self.decline(Decline::Held),
            Outcome::Done { .. } if self.is_busy() => {
                self.decline(Decline::Busy("an earlier change is not finished".into()));
            }
            Outcome::Done { .. } => match self.unobservable() {
                Some(decline) => self.decline(decline),
                None => self.begin(candidate),
            },
            Outcome::Busy(detail) => self.decline(Decline::Busy(brief(detail, DETAIL_BYTES))),
            Outcome::Failed { detail, .. } | Outcome::NeedsReboot(detail) => {
                self.decline(Decline::Download(brief(detail, DETAIL_BYTES)));
            }
        }
    }
}
