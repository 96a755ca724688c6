//! Checks each signature in the log against the key that counted at the time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_manifests::{ReleaseFiles, Trust, VerifiedRelease};
use nixfleet_proto::{
    Closure, Digest, FleetName, HostName, OperatorName, Signed, SshKey,
    audit::Start,
    command::{Action, Command},
    log::{AccessChange, Decision, Entry, Fact},
    plan::Release,
    report::Report,
    time::Timestamp,
};

use crate::{CommandRecord, Findings, Pin, Ran};

/// The commands of one entry, each with the operator who signed it.
type Commands<'a> = Vec<(OperatorName, &'a Signed<Command>)>;

pub(crate) struct SignatureChecker<'a> {
    trusts: &'a [Trust],
    /// Releases that have been read, and wait for the entry that names them.
    offered: BTreeMap<Digest, ReleaseFiles>,
    /// The release that was in force where the export starts, until it is verified.
    inherited: Option<Digest>,
    release: Option<Arc<Release>>,
    enrolled: BTreeMap<HostName, SshKey>,
    revoked: BTreeSet<SshKey>,
    obeyed: BTreeSet<(Digest, Timestamp)>,
    host: Option<HostName>,
    /// The closures that were signed for `host`, each with its first release.
    signed: BTreeMap<Closure, Digest>,
    findings: Findings,
}

impl<'a> SignatureChecker<'a> {
    pub fn new(fleet: FleetName, trusts: &'a [Trust], host: Option<HostName>) -> Self {
        Self {
            trusts,
            offered: BTreeMap::new(),
            inherited: None,
            release: None,
            enrolled: BTreeMap::new(),
            revoked: BTreeSet::new(),
            obeyed: BTreeSet::new(),
            host,
            signed: BTreeMap::new(),
            findings: Findings { fleet, ..Findings::default() },
        }
    }

    pub fn start(&mut self, start: Start) {
        self.findings.starts_after = Some(Pin { entry: start.sequence, hash: start.head });
        (self.inherited, self.enrolled) = (start.release, start.enrolled);
    }

    pub fn offer(&mut self, files: ReleaseFiles) {
        self.offered.insert(files.digest(), files);
    }

    pub fn entry(&mut self, entry: &Entry) -> Result<(), String> {
        if let Some(digest) = self.inherited.take() {
            self.adopt(digest, None)?;
        }
        let mut commands = Commands::new();
        for fact in &entry.facts {
            match fact {
                Fact::Release(digest) => self.adopt(*digest, Some(entry.at))?,
                Fact::Report(report) => self.report(report, entry)?,
                Fact::Command(command) => {
                    commands.push((self.command(command, entry.at)?, command))
                }
                Fact::Enrolment(enrolment) => {
                    let host = &enrolment.application.host;
                    enrolment
                        .verify_both()
                        .map_err(|_| format!("the enrolment of {host} is forged"))?;
                    self.findings.enrolments += 1;
                }
                // The reconciler records these facts itself, so they have no signature to check.
                Fact::Restored { .. } | Fact::Lost { .. } => {
                    self.findings.restored_at.push(entry.sequence)
                }
                Fact::Source(_)
                | Fact::Renamed { .. }
                | Fact::Presence { .. }
                | Fact::Outage { .. }
                | Fact::BusLimit(_)
                | Fact::Takeover { .. }
                | Fact::Anomaly { .. }
                | Fact::Rejected(_) => {}
            }
        }
        let answered = self.findings.commands.len();
        entry.decisions.iter().try_for_each(|made| self.decision(made, &commands, entry))?;
        // Commands are listed by their answers, so a command with no answer would be hidden.
        if self.findings.commands.len() - answered != commands.len() {
            return Err("its commands and their answers differ in number".into());
        }
        self.findings.entries += 1;
        self.findings.from.get_or_insert(entry.at);
        self.findings.until = Some(entry.at);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Findings, String> {
        if let Some(digest) = self.inherited.take() {
            self.adopt(digest, None)?;
        }
        match self.offered.keys().next() {
            Some(digest) => Err(format!("release {digest:.12} was added: no entry names it")),
            None => Ok(self.findings),
        }
    }

    /// Verifies a release as of `at`, when it was logged, or else as of when it was signed.
    fn adopt(&mut self, digest: Digest, at: Option<Timestamp>) -> Result<(), String> {
        let files = self.offered.remove(&digest);
        let files = files.ok_or_else(|| format!("release {digest:.12} is missing"))?;
        let at = at.or(files.claimed_signed_at()).unwrap_or_default();
        let verify = |trust| VerifiedRelease::verify(files.clone(), trust, at);
        let verdicts = self.trusts.iter().map(verify).reduce(Result::or);
        let verified = verdicts.ok_or("no key is trusted")?.map_err(|error| {
            format!(
                "release {digest:.12} does not verify: {error}. If the keys have changed since, \
                 add the trust.json of {at:.0} with another --trust"
            )
        })?;
        let release = verified.release().clone();
        if release.fleet != self.findings.fleet {
            return Err(format!("release {digest:.12} is of fleet {}", release.fleet));
        }
        if self.release.as_ref().is_some_and(|earlier| earlier.signed_at >= release.signed_at) {
            return Err(format!("release {digest:.12} is no newer than the one before it"));
        }
        if let Some((name, host)) =
            self.host.as_ref().and_then(|it| release.hosts.get_key_value(it))
        {
            self.findings.ran.get_or_insert_default();
            let planned = release.channels.get(&host.channel).map(|part| &part.plan.hosts);
            if let Some(own) = planned.into_iter().flatten().find(|other| other.name == *name) {
                self.signed.entry(own.closure.clone()).or_insert(digest);
            }
        }
        // A revocation by name permanently revokes the key that the host had until this release.
        let named: Vec<_> =
            release.security.revoked_hosts.iter().filter_map(|host| self.key(host)).collect();
        self.revoked.extend(named.iter().chain(&release.security.revoked_keys));
        self.enrolled.retain(|host, _| release.hosts.get(host).is_some_and(|it| it.key.is_none()));
        self.release = Some(release);
        self.findings.releases += 1;
        Ok(())
    }

    /// The key that a host signs with, unless it is revoked.
    fn key(&self, host: &HostName) -> Option<SshKey> {
        let listed = self.release.as_ref()?.hosts.get(host).filter(|listed| !listed.revoked)?;
        listed.key.or(self.enrolled.get(host).copied()).filter(|key| !self.revoked.contains(key))
    }

    fn report(&mut self, report: &Signed<Report>, entry: &Entry) -> Result<(), String> {
        let host = &report.host;
        let is_signed = self.key(host).is_some_and(|key| report.verify(&key).is_ok());
        if !is_signed || report.fleet != self.findings.fleet {
            return Err(format!("a report of {host} is not signed by that host's key"));
        }
        self.findings.reports += 1;
        if let Some(ran) = self.findings.ran.as_mut().filter(|_| self.host.as_ref() == Some(host))
            && ran.last().is_none_or(|last| last.closure != report.running)
        {
            ran.push(Ran {
                entry: entry.sequence,
                since: entry.at,
                reported_at: report.at,
                closure: report.running.clone(),
                signed_in: report.running.as_ref().and_then(|it| self.signed.get(it)).copied(),
            });
        }
        Ok(())
    }

    fn command(
        &mut self,
        command: &Signed<Command>,
        at: Timestamp,
    ) -> Result<OperatorName, String> {
        let mut operators = self.release.iter().flat_map(|release| &release.operators);
        let signer = operators.find(|(_, operator)| operator.pubkey == command.key);
        let fault = match signer.filter(|_| !self.revoked.contains(&command.key)) {
            _ if command.verify(&command.key).is_err() => "is not signed by its key",
            None => "is not signed by an operator",
            Some((_, operator)) if !operator.has(command.action.role()) => "lacks its role",
            _ if command.fleet != self.findings.fleet => "is for another fleet",
            _ if command.expires_at < at => "had expired",
            _ if !self.obeyed.insert((command.nonce, command.expires_at)) => "was taken before",
            Some((name, _)) => return Ok(name.clone()),
        };
        Err(format!("the command `{}` {fault}", command.action))
    }

    /// Checks that a decision that only a person may make is backed by a signed command.
    fn decision(
        &mut self,
        made: &Decision,
        commands: &Commands,
        entry: &Entry,
    ) -> Result<(), String> {
        let require = |action: Action| match commands.iter().any(|(_, it)| it.action == action) {
            true => Ok(()),
            false => Err(format!("it does what `{action}` does, and nobody signed that")),
        };
        match made {
            Decision::Approve { rollout, .. } => require(Action::Approve(rollout.id.clone()))?,
            Decision::AllowOldAgents { rollout } => {
                require(Action::AllowOldAgents(rollout.id.clone()))?
            }
            Decision::Waive { id, .. } => require(Action::Approve(id.clone()))?,
            Decision::RollBack { command: Some(command), .. }
                if !commands.iter().any(|(_, other)| *other == command) =>
            {
                return Err("a rollback holds a command that the entry does not".into());
            }
            Decision::Access { host, change: AccessChange::Admit(key) } => {
                require(Action::Admit { host: host.clone(), key: *key })?;
                self.enrolled.insert(host.clone(), *key);
            }
            Decision::Access { host, change: AccessChange::Invite { token, expires_at } } => {
                let (token, expires_at) = (*token, *expires_at);
                require(Action::Invite { host: host.clone(), token, expires_at })?;
            }
            Decision::Access { host, change: AccessChange::Clear } => {
                require(Action::Clear(host.clone()))?;
            }
            Decision::Hold { host, hold: Some(_) } => require(Action::Hold(host.clone()))?,
            Decision::Hold { host, hold: None } => require(Action::Unhold(host.clone()))?,
            Decision::Access { host, change: AccessChange::Revoke(key) } => {
                require(Action::Revoke(host.clone()))?;
                self.revoked.insert(*key);
            }
            Decision::Answer { nonce, by, action, reason, answer } => {
                let signed = commands.iter().find(|(name, it)| {
                    (name, &it.nonce, &it.action, &it.reason) == (by, nonce, action, reason)
                });
                let (_, signed) = signed.ok_or_else(|| format!("{by} did not sign `{action}`"))?;
                self.findings.commands.push(CommandRecord {
                    entry: entry.sequence,
                    at: entry.at,
                    by: by.clone(),
                    fingerprint: signed.key.fingerprint(),
                    command: action.to_string(),
                    reason: reason.clone(),
                    done: answer.done,
                    result: answer.message.clone(),
                    action: action.clone(),
                });
            }
            _ => {}
        }
        Ok(())
    }
}
