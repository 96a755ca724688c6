//! Whether a task may run here: CI signed the action for this host, an operator signed the request
//! for it, and the request is neither expired nor used up.

use std::{sync::Arc, time::Duration};

use nixfleet_proto::{
    OperatorName, Signed,
    command::{Action, Command},
    runs::{DeclineReason, Ending, JobTerms, Output, Request, RunId, Start, TaskId},
    seal::{Proof, Seal},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};
use serde::{Deserialize, Serialize};

use super::{Launch, reboot::RebootTask};
use crate::{
    Machine,
    admission::Denial,
    report::{DETAIL_BYTES, brief},
};

const REMEMBERED: usize = 2048;

/// The tasks that were begun here. Nothing is forgotten by the clock, which may be set back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ReplayGuard {
    begun: Arc<Vec<Begun>>,
    /// The latest expiry of a forgotten task. A command that expires no later may be a replay.
    forgotten: Option<Timestamp>,
    /// The newest `signedAt` that a task was begun on. An older seal may list what CI has removed.
    floor: Option<Timestamp>,
}

/// The task's run and attempt, the command's nonce, and the command's expiry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Begun(RunId, u32, RunId, Timestamp);

pub(super) enum Authorised {
    Program(Launch),
    Reboot(RebootTask),
}

pub(super) struct Grant {
    begun: Begun,
    signed_at: Timestamp,
}

impl ReplayGuard {
    pub fn has_begun(&self, id: TaskId) -> bool {
        self.begun.iter().rev().any(|begun| (begun.0, begun.1) == (id.run, id.attempt))
    }

    pub fn note(&mut self, grant: Grant) {
        self.floor = self.floor.max(Some(grant.signed_at));
        let begun = Arc::make_mut(&mut self.begun);
        if begun.len() >= REMEMBERED
            && let Some(oldest) = (0..begun.len()).min_by_key(|index| begun[*index].3)
        {
            self.forgotten = self.forgotten.max(Some(begun.remove(oldest).3));
        }
        begun.push(grant.begun);
    }

    fn check(&self, id: TaskId, command: &Command, tries: u32) -> Result<(), Ending> {
        let nonce = RunId::of(command.nonce);
        let used = self.begun.iter().filter(|begun| begun.2 == nonce).count();
        if self.has_begun(id) || used >= tries.min(JobTerms::MAX_RETRIES + 1) as usize {
            refuse("the request has been run here before")
        } else if Some(command.expires_at) <= self.forgotten {
            refuse(format!("the request is older than the last {REMEMBERED} that this host ran"))
        } else {
            Ok(())
        }
    }
}

fn refuse<T>(reason: impl std::fmt::Display) -> Result<T, Ending> {
    Err(Ending::Refused(brief(reason, DETAIL_BYTES / 2)))
}

impl Machine {
    pub(super) fn authorise_task(
        &self,
        id: TaskId,
        start: &Start,
        proof: Option<&Proof>,
    ) -> Result<(Authorised, Grant), Ending> {
        let Some(proof) = proof else { return refuse("it came with no proof") };
        let verified = self.verify(proof).or_else(|denial| match denial {
            Denial::Refused(reason) => refuse(reason),
            Denial::Declined(_) => Err(Ending::Declined(DeclineReason::Clock)),
        })?;
        let (seal, memory) = (verified.seal(), &self.state.tasks.memory);
        if let Some(floor) = memory.floor.filter(|floor| seal.signed_at < *floor) {
            return refuse(format!(
                "the seal is older than the one of {floor} that this host acted on"
            ));
        }

        let (by, request) = self.check_request(id, start, seal)?;
        if !request.hosts.holds(&verified.leaf().hostname, start.index, &start.path) {
            return refuse("the request is meant for other hosts");
        }
        let latest = start.again.as_ref().unwrap_or(&start.command);
        let (now, tolerance) = (self.world.wall, CLOCK_TOLERANCE_SECONDS);
        let expiry = after(latest.expires_at, request.deadline_seconds);
        let Ok(left) = Duration::try_from(after(expiry, tolerance).duration_since(now)) else {
            return refuse(format!("the request expired at {expiry:.0}"));
        };
        if latest.expires_at > after(now, Command::MAX_LIFETIME_SECONDS + tolerance) {
            return Err(Ending::Declined(DeclineReason::Clock));
        }
        memory.check(id, latest, request.tries())?;

        let begun = Begun(id.run, id.attempt, RunId::of(latest.nonce), latest.expires_at);
        let grant = Grant { begun, signed_at: seal.signed_at };
        if let Some(terms) = request.reboot {
            let task = RebootTask::new(id, terms, seal.policy, self.world.boot.clone());
            return Ok((Authorised::Reboot(task), grant));
        }
        let Some(recipe) = verified.leaf().actions.get(&request.action) else {
            return refuse(format!("the action {} is not signed for this host", request.action));
        };
        let is_job = request.job().is_some();
        if !recipe.fan_out && !is_job && request.hosts.count > 1 {
            return refuse(format!("the action {} may not run on several hosts", request.action));
        }
        let seconds = start.limit_seconds.min(request.deadline_seconds);
        let launch = Launch {
            id,
            action: request.action.clone(),
            by,
            argv: recipe.argv(&request.args).or_else(refuse)?,
            mutating: recipe.mutating,
            is_job,
            limit: left.min(Duration::from_secs(seconds.into())),
            output_bytes: Output::MAX_BYTES.min(start.output_bytes as usize),
        };
        Ok((Authorised::Program(launch), grant))
    }

    fn check_request<'a>(
        &self,
        id: TaskId,
        start: &'a Start,
        seal: &Seal,
    ) -> Result<(OperatorName, &'a Request), Ending> {
        let mut by = self.signer(&start.command, seal)?;
        let request = match &start.command.action {
            Action::Run(request) if RunId::of(start.command.nonce) == id.run => request,
            _ => return refuse(format!("the command is not the request for {}", id.run)),
        };
        if let Some(again) = &start.again {
            by = self.signer(again, seal)?;
            if again.action != Action::RetryJob(id.run) || request.job().is_none() {
                return refuse(format!("the second command is no retry of job {}", id.run));
            }
        }
        Ok((by, request))
    }

    fn signer(&self, command: &Signed<Command>, seal: &Seal) -> Result<OperatorName, Ending> {
        let listed = seal.operators.iter().find(|(_, operator)| operator.pubkey == command.key);
        match listed {
            None => {
                refuse(format!("the seal lists no operator with key {}", command.key.fingerprint()))
            }
            Some((name, it)) if !it.has(command.action.role()) => {
                refuse(format!("{name} lacks the role `operator`"))
            }
            _ if command.verify(&command.key).is_err() => {
                refuse("the request's signature does not match its key")
            }
            _ if command.fleet != self.fleet => {
                refuse(format!("the request is for fleet {}, not {}", command.fleet, self.fleet))
            }
            Some((name, _)) => Ok(name.clone()),
        }
    }
}
