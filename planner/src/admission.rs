//! Decides which releases, reports and commands become facts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use nixfleet_proto::{
    Digest, HostName, Signed, Text,
    command::Command,
    log::Rejection,
    plan::Release,
    report::Report,
    time::{CLOCK_TOLERANCE_SECONDS, Span, Timestamp, after},
};

use crate::State;

/// The door of one tick. Bring it releases first, as they say whose keys count.
pub struct Admission<'a> {
    state: &'a State,
    now: Timestamp,
    release: Option<Arc<Release>>,
    sequences: BTreeMap<HostName, u64>,
    nonces: BTreeSet<Digest>,
}

impl<'a> Admission<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        let release = state.release.clone();
        Self { state, now, release, sequences: BTreeMap::new(), nonces: BTreeSet::new() }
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

    /// Judges a report that came on `sender`'s subject. `false` means that it is a duplicate.
    pub fn report(
        &mut self,
        sender: &HostName,
        report: &Signed<Report>,
    ) -> Result<bool, Rejection> {
        let reject =
            |reason: &str| Rejection::Report { host: sender.clone(), reason: reason.into() };
        let listed = self.release.as_ref().and_then(|release| release.hosts.get(sender));
        let listed = listed.ok_or_else(|| reject("the fleet has no such host"))?;
        let key = listed.key.ok_or_else(|| reject("the host is not enrolled"))?;
        if listed.revoked {
            return Err(reject("the host is revoked"));
        }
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
