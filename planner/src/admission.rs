//! Decides which releases, reports and commands become facts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_proto::{
    Digest, HostName, Signed, SshKey, Text,
    access::{Application, Enrolment},
    command::Command,
    log::{Fact, Rejection},
    plan::Release,
    report::Report,
    time::{CLOCK_TOLERANCE_SECONDS, Span, Timestamp, after},
};

use crate::{
    State,
    state::{Applicant, Host},
};

/// The door of one tick. Bring it releases first, as they say whose keys count.
pub struct Admission<'a> {
    state: &'a State,
    now: Timestamp,
    release: Option<Arc<Release>>,
    sequences: BTreeMap<HostName, u64>,
    nonces: BTreeSet<Digest>,
    enrolled: BTreeMap<HostName, SshKey>,
}

impl<'a> Admission<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        let release = state.release.clone();
        Self {
            state,
            now,
            release,
            sequences: BTreeMap::new(),
            nonces: BTreeSet::new(),
            enrolled: BTreeMap::new(),
        }
    }

    /// Judges a release whose signatures have been verified. `false` means that it is the one in
    /// force.
    pub fn release(&mut self, release: &Arc<Release>) -> Result<bool, Text> {
        let (fleet, signed_at) = (&self.state.fleet, release.signed_at);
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

    /// The facts for a release that is new: each host that it renames, and then the release.
    pub fn facts_of(&self, release: &Release) -> Vec<Fact> {
        let hosts = &self.state.hosts;
        let key_of = |name| hosts.get(name)?.key.as_deref().copied();
        let listed = release.hosts.iter().filter_map(|(name, host)| Some((host.key?, name)));
        let moved: BTreeMap<_, _> =
            listed.filter(|(key, name)| key_of(name) != Some(*key)).collect();
        let new_name = |host: &Host| moved.get(host.key.as_deref()?).copied();
        // By the name that each machine has so far.
        let mut pending: BTreeMap<_, _> =
            hosts.iter().filter_map(|host| Some((&host.name, new_name(host)?))).collect();
        let (mut facts, mut given) = (Vec::new(), BTreeSet::new());
        while let Some((from, to)) = pending.pop_first() {
            if from != to && given.insert(to) {
                // The machine that had the new name is left with the old one.
                if let Some(next) = pending.remove(to) {
                    pending.insert(from, next);
                }
                facts.push(Fact::Renamed { from: from.clone(), to: to.clone() });
            }
        }
        facts.push(Fact::Release(release.digest));
        facts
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
        if report.host != *sender || report.fleet != self.state.fleet {
            return Err(reject(&format!("it is about {} of fleet {}", report.host, report.fleet)));
        }
        if report.sequence > Report::MAX_SEQUENCE {
            return Err(reject("its sequence number is out of range"));
        }
        let logged = || self.state.hosts.get(sender).map_or(0, |host| host.last_report());
        if report.sequence <= self.sequences.get(sender).copied().unwrap_or_else(logged) {
            return Ok(false);
        }
        report.verify(&key).map_err(|_| reject("it is not signed by the host's key"))?;
        self.sequences.insert(sender.clone(), report.sequence);
        Ok(true)
    }

    /// The key that a host's reports must be signed with, or why none is believed.
    pub fn trusted_key(&self, host: &HostName) -> Result<SshKey, &'static str> {
        let (access, release) = (&self.state.access, self.release.as_deref());
        let release = release.filter(|release| release.hosts.contains_key(host));
        let release = release.ok_or("the fleet has no such host")?;
        let key = access.key(release, host).ok_or("the host is not enrolled")?;
        match () {
            () if release.hosts[host].revoked || access.is_revoked(release, &key) => {
                Err("the host is revoked")
            }
            () if access.suspended.contains_key(host) => Err("the host is suspended"),
            () => Ok(key),
        }
    }

    /// Judges an enrolment that came on `sender`'s subject.
    pub fn enrolment(&mut self, sender: &HostName, signed: &Signed<Enrolment>) -> Result<(), Text> {
        let Application { fleet, host, key, token, .. } = &*signed.application;
        if host != sender || *fleet != self.state.fleet {
            return Err(format!("it is for {host} of fleet {fleet}").into());
        }
        let (access, now) = (&self.state.access, self.now.max(self.state.at));
        let is_open = matches!(
            access.applicants.get(host),
            Some(Applicant::Invited { token: own, expires_at }) if own == token && now < *expires_at
        );
        let release = self.release.as_deref().filter(|release| {
            release.hosts.get(host).is_some_and(|host| host.key.is_none() && !host.revoked)
        });
        let Some(release) = release.filter(|_| is_open && !self.enrolled.contains_key(host)) else {
            return Err("the token is used, expired or replaced; make a new one".into());
        };
        signed.verify_both().map_err(|_| "it is not signed by both its token and its key")?;
        access.check_unused(release, key)?;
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
        if self.state.nonces.contains_key(&command.nonce) || self.nonces.contains(&command.nonce) {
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
        if command.fleet != self.state.fleet {
            return Err(format!("it is for fleet {}, not {}", command.fleet, self.state.fleet));
        }
        let mut operators = self.release.iter().flat_map(|release| &release.operators);
        let Some((name, operator)) = operators.find(|(_, operator)| operator.pubkey == command.key)
        else {
            return Err(format!(
                "the fleet has no operator with key {}",
                command.key.fingerprint()
            ));
        };
        if self.release.iter().any(|release| self.state.access.is_revoked(release, &command.key)) {
            return Err(format!("the key of {name} is revoked"));
        }
        let role = command.action.role();
        if !operator.has(role) {
            let role = format!("{role:?}").to_lowercase();
            return Err(format!("{name} lacks the role `{role}`; add it in the fleet file"));
        }
        // The log's own time counts too, so that a clock set back revives no forgotten nonce.
        if command.expires_at < self.now.max(self.state.at) {
            return Err(format!("it expired at {}; check your clock", command.expires_at));
        }
        if command.expires_at > after(self.now, Command::MAX_LIFETIME_SECONDS) {
            return Err("it expires too far in the future; check your clock".into());
        }
        Ok(())
    }
}
