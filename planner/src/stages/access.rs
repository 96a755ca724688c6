//! Ends tokens and anomalies whose time is up, and suspends hosts where the fleet asks for that.

use nixfleet_proto::{
    HostName,
    access::{Anomaly, AnomalyPolicy},
    log::{AccessChange, Decision},
    time::after,
};

use crate::{state::Applicant, tick::Tick};

/// An anomaly stands for this long after it was last logged.
pub const ANOMALY_SECONDS: i64 = 3600;

pub fn review(tick: &mut Tick) {
    let (access, Some(release)) = (tick.access.clone(), tick.release.clone()) else { return };
    for (host, applicant) in &access.applicants {
        match *applicant {
            Applicant::Invited { expires_at, .. } if expires_at <= tick.now() => {
                change(tick, host, AccessChange::Withdraw);
            }
            Applicant::Invited { expires_at, .. } => tick.wake_at([expires_at]),
            Applicant::Pending { .. } => {}
        }
    }

    let AnomalyPolicy { suspend, ignore, .. } = &release.security.anomalies;
    for (name, sightings) in &access.anomalies {
        let Some(host) = tick.hosts.get(name) else { continue };
        let (is_missed, was_suspended) = (host.is_offline() && !host.absent, host.suspended);
        let mut standing = Vec::new();
        for (&anomaly, sighting) in sightings {
            let ends = after(sighting.at, ANOMALY_SECONDS);
            let goes_on = anomaly == Anomaly::MissedHeartbeats && is_missed;
            if ignore.contains(&anomaly) || (ends <= tick.now() && !goes_on) {
                change(tick, name, AccessChange::Lapse(anomaly));
            } else {
                tick.wake_at([ends]);
                standing.push(anomaly);
            }
        }
        if *suspend && standing.len() >= 2 && !was_suspended {
            change(tick, name, AccessChange::Suspend(standing));
        }
    }
}

fn change(tick: &mut Tick, host: &HostName, change: AccessChange) {
    tick.decide(Decision::Access { host: host.clone(), change });
}
