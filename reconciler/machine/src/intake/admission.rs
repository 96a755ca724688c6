//! Decides which releases, reports and commands become facts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_planner::State;
use nixfleet_proto::{
    Digest, HostName, Signed, SshKey, Text,
    access::{Application, Enrolment},
    command::Command,
    log::Rejection,
    plan::Release,
    report::Report,
    time::{CLOCK_TOLERANCE_SECONDS, Span, Timestamp, after},
};

pub fn is_signed_by(report: &Signed<Report>, key: &SshKey) -> bool {
    report.verify(key).is_ok()
}

/// Checks the messages of one tick. Give it releases first, as they say whose keys count.
pub struct Admission<'a> {
    state: &'a State,
    now: Timestamp,
    release: Option<Arc<Release>>,
    sequences: BTreeMap<HostName, u64>,
    nonces: BTreeSet<Digest>,
    enrolled: BTreeMap<HostName, SshKey>,
    verify_report: fn(&Signed<Report>, &SshKey) -> bool,
}

impl<'a> Admission<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        let release = state.release().cloned();
        Self {
            state,
            now,
            release,
            sequences: BTreeMap::new(),
            nonces: BTreeSet::new(),
            enrolled: BTreeMap::new(),
            verify_report: is_signed_by,
        }
    }

    pub(crate) fn verifying_reports_with(
        self,
        verify_report: fn(&Signed<Report>, &SshKey) -> bool,
    ) -> Self {
        Self { verify_report, ..self }
    }

    /// Judges a release whose signatures have been verified. `false` means that it is the one in
    /// force.
    pub fn release(&mut self, release: &Arc<Release>) -> Result<bool, Text> {
        let (fleet, signed_at) = (self.state.fleet(), release.signed_at);
        let in_force = self.release.as_deref();
        if in_force.is_some_and(|in_force| in_force.digest == release.digest) {
            return Ok(false);
        }
        let fresh_until = release.channels.values().map(|part| part.fresh_until).max();
        let refusal = if release.fleet != *fleet {
            format!("it is for fleet {}, and this is fleet {fleet}; check --fleet", release.fleet)
        } else if signed_at > after(self.now, CLOCK_TOLERANCE_SECONDS) {
            let ahead = Span::between(self.now, signed_at);
            format!("it is signed {ahead} in the future; check the clocks of CI and of this server")
        } else if let Some(newer) = in_force.filter(|in_force| in_force.signed_at >= signed_at) {
            format!(
                "it was signed at {signed_at}, no later than the release in force ({}); \
                 to go back to it, sign it again",
                newer.signed_at
            )
        } else if let Some(expired) = fresh_until.filter(|until| *until <= self.now) {
            format!("it is stale: its freshness window ended at {expired}; sign it again")
        } else {
            self.release = Some(release.clone());
            return Ok(true);
        };
        Err(refusal.into())
    }

    /// Judges a report that came on `sender`'s subject. `false` means that it is a duplicate.
    pub fn report(
        &mut self,
        sender: &HostName,
        report: &Signed<Report>,
    ) -> Result<bool, Rejection> {
        let reject =
            |reason: &str| Rejection::Report { host: sender.clone(), reason: reason.into() };
        let key = self.trusted_key(sender).map_err(reject)?;
        if report.host != *sender || report.fleet != *self.state.fleet() {
            return Err(reject(&format!("it is about {} of fleet {}", report.host, report.fleet)));
        }
        if report.sequence > Report::MAX_SEQUENCE {
            return Err(reject("its sequence number is out of range"));
        }
        let logged = || self.state.last_report(sender);
        if report.sequence <= self.sequences.get(sender).copied().unwrap_or_else(logged) {
            return Ok(false);
        }
        if !(self.verify_report)(report, &key) {
            return Err(reject("it is not signed by the host's key"));
        }
        self.sequences.insert(sender.clone(), report.sequence);
        Ok(true)
    }

    /// The key that a host's reports must be signed with, or why none is believed.
    pub fn trusted_key(&self, host: &HostName) -> Result<SshKey, &'static str> {
        self.state.trusted_key(self.release.as_deref(), host)
    }

    /// Judges an enrolment that came on `sender`'s subject.
    pub fn enrolment(&mut self, sender: &HostName, signed: &Signed<Enrolment>) -> Result<(), Text> {
        let Application { fleet, host, key, token, .. } = &*signed.application;
        if host != sender || *fleet != *self.state.fleet() {
            return Err(format!("it is for {host} of fleet {fleet}").into());
        }
        let now = self.now.max(self.state.at());
        let is_open =
            self.state.invitation(host).is_some_and(|(own, end)| own == *token && now < end);
        let release = self.release.as_deref().filter(|release| {
            release.hosts.get(host).is_some_and(|host| host.key.is_none() && !host.revoked)
        });
        let Some(release) = release.filter(|_| is_open && !self.enrolled.contains_key(host)) else {
            return Err("the token is used, expired or replaced; make a new one".into());
        };
        signed.verify_both().map_err(|_| "it is not signed by both its token and its key")?;
        self.state.check_unused(release, key)?;
        if self.enrolled.values().any(|other| other == key) {
            return Err("its key has just asked to be another host".into());
        }
        self.enrolled.insert(host.clone(), *key);
        Ok(())
    }

    pub fn command(&mut self, command: &Signed<Command>) -> Result<(), Rejection> {
        // Only the holder of the key gets an answer under its nonce, and only once.
        let unanswered = |reason: &str| Rejection::Command { nonce: None, reason: reason.into() };
        command.verify(&command.key).map_err(|_| unanswered("it is not signed by its key"))?;
        if self.state.has_seen_nonce(&command.nonce) || self.nonces.contains(&command.nonce) {
            return Err(unanswered(&format!("`{}` was sent a second time", command.action)));
        }
        self.check_authority(command).map_err(|reason| Rejection::Command {
            nonce: Some(command.nonce),
            reason: format!("`{}` is refused: {reason}", command.action).into(),
        })?;
        self.nonces.insert(command.nonce);
        Ok(())
    }

    fn check_authority(&self, command: &Command) -> Result<(), String> {
        if command.fleet != *self.state.fleet() {
            return Err(format!("it is for fleet {}, not {}", command.fleet, self.state.fleet()));
        }
        let mut operators = self.release.iter().flat_map(|release| &release.operators);
        let Some((name, operator)) = operators.find(|(_, operator)| operator.pubkey == command.key)
        else {
            return Err(format!(
                "the fleet has no operator with key {}",
                command.key.fingerprint()
            ));
        };
        if self.release.iter().any(|release| self.state.is_revoked(release, &command.key)) {
            return Err(format!("the key of {name} is revoked"));
        }
        let role = command.action.role();
        if !operator.has(role) {
            let role = format!("{role:?}").to_lowercase();
            return Err(format!("{name} lacks the role `{role}`; add it in the fleet file"));
        }
        // The log's own time counts too, so that a clock set back revives no forgotten nonce.
        if command.expires_at < self.now.max(self.state.at()) {
            return Err(format!("it expired at {}; check your clock", command.expires_at));
        }
        if command.expires_at > after(self.now, Command::MAX_LIFETIME_SECONDS) {
            return Err("it expires too far in the future; check your clock".into());
        }
        Ok(())
    }
}
