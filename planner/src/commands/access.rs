//! `host token`, `host approve`, `host revoke` and `host clear`.

use nixfleet_proto::{
    HostName, SshKey,
    access::Token,
    log::{AccessChange, Decision},
    time::{CLOCK_TOLERANCE_SECONDS, Timestamp, after},
};

use super::{Outcome, host::find};
use crate::{state::Applicant, tick::Tick};

pub fn invite(tick: &mut Tick, name: &HostName, token: SshKey, expires_at: Timestamp) -> Outcome {
    let host = &tick.hosts[find(tick, name)?];
    let release = tick.release.as_ref().expect("it lists the host");
    let listed = &release.hosts[name];
    if listed.key.is_some() {
        return Err(format!(
            "{name} has its key in the fleet file; change it there, or remove `pubkey` to enrol it"
        ));
    }
    if listed.revoked {
        return Err(format!(
            "{name} is in `revocations`; remove that entry, or give it the old `pubkey`"
        ));
    }
    if host.enrolled && !host.revoked {
        return Err(format!(
            "{name} is enrolled; if it was reinstalled, run `nixfleet host revoke {name}` first"
        ));
    }
    let latest = after(tick.now(), Token::MAX_LIFETIME_SECONDS + CLOCK_TOLERANCE_SECONDS);
    if expires_at <= tick.now() || expires_at > latest {
        return Err("a token must expire within 30 days from now; check your clock".into());
    }
    tick.access.check_unused(release, &token)?;
    let remark = match tick.access.applicants.get(name) {
        Some(Applicant::Invited { .. }) => "; its earlier token is void",
        Some(Applicant::Pending { .. }) => "; the key that waited for approval is turned away",
        None => "",
    };
    change(tick, name, AccessChange::Invite { token, expires_at });
    Ok(format!("{name} may enrol once, until {expires_at:.0}{remark}"))
}

pub fn admit(tick: &mut Tick, name: &HostName, key: SshKey) -> Outcome {
    find(tick, name)?;
    match tick.access.pending_key(name) {
        Some(pending) if pending == key => {}
        Some(other) => return Err(format!("another key waits: {}", other.fingerprint())),
        None => return Err(format!("no key waits for approval as {name}")),
    }
    change(tick, name, AccessChange::Admit(key));
    Ok(format!("{name} is enrolled with key {}", key.fingerprint()))
}

pub fn revoke(tick: &mut Tick, name: &HostName) -> Outcome {
    let host = &tick.hosts[find(tick, name)?];
    let remark = match host.has_slot() {
        true => "; it is in a change, which will count as failed",
        false => "",
    };
    let own = tick.key_of(name).filter(|key| !tick.access.revoked.contains(key));
    match tick.access.pending_key(name).or(own) {
        Some(key) => {
            change(tick, name, AccessChange::Revoke(key));
            Ok(format!(
                "{name} is cut off, and key {} is revoked for good{remark}",
                key.fingerprint()
            ))
        }
        None if tick.access.applicants.contains_key(name) => {
            change(tick, name, AccessChange::Withdraw);
            Ok(format!("the token of {name} is void"))
        }
        None if host.revoked => Err(format!("{name} is already revoked")),
        None => Err(format!("{name} has no key and no token")),
    }
}

pub fn clear(tick: &mut Tick, name: &HostName) -> Outcome {
    let is_suspended = tick.hosts[find(tick, name)?].suspended;
    if !is_suspended && !tick.access.anomalies.contains_key(name) {
        return Err(format!("{name} is not suspended, and shows no anomaly"));
    }
    change(tick, name, AccessChange::Clear);
    Ok(match is_suspended {
        true => format!("{name} is let in again"),
        false => format!("the anomalies of {name} are cleared"),
    })
}

fn change(tick: &mut Tick, name: &HostName, change: AccessChange) {
    tick.decide(Decision::Access { host: name.clone(), change });
}
