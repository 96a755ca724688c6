//! A bad release stays out: a host commits a closure only after its service has been up for the
//! whole soak, and never after too many failed checks.

use std::collections::BTreeMap;

use nixfleet_proto::{
    plan::{Reboot, WhenRebootNeeded},
    report::{Stage, Work},
};

use super::Checker;
use crate::{
    fleet::{PROBE_SECONDS, host_name},
    host::Host,
    world::SECOND,
};

/// The soak that each host is in.
#[derive(Default)]
pub struct Soaks(BTreeMap<usize, Soak>);

struct Soak {
    /// The order and the agent process that the soak belongs to. A crash may lose a result.
    of: (u64, u64),
    first_passed: Option<i64>,
    failed_checks: i64,
}

fn soak_of(host: &Host, work: Option<Work>) -> Option<(u64, u64)> {
    let work = work.filter(|work| matches!(work.stage, Stage::Soaking { .. }))?;
    Some((work.order.sequence, host.process))
}

impl Checker {
    pub fn host_is_probed(&mut self, host: &Host, now: i64) {
        let Some(of) = soak_of(host, host.disk.work(host.uptime(now))) else { return };
        let new = || Soak { of, first_passed: None, failed_checks: 0 };
        let soak = self.soaks.0.entry(host.index).or_insert_with(new);
        if soak.of != of {
            *soak = new();
        }
        if host.serves(now) {
            soak.first_passed.get_or_insert(now);
        } else if soak.first_passed.is_some() {
            soak.failed_checks += 1;
        }
    }

    /// The host begins to commit the closure that it has on trial.
    pub fn host_commits(&mut self, host: &Host, now: i64) {
        let name = host_name(host.index);
        let Some(of) = soak_of(host, host.disk.work(host.uptime(now))) else { return };
        // An order's number is the time of its dispatch, in microseconds.
        let dispatched = crate::world::millis(
            jiff::Timestamp::from_microsecond(of.0 as i64 / 1000 * 1000).expect("it is a time"),
        );
        let Some(attempt) = self.model.activations.get(&(name.clone(), dispatched)) else { return };
        let (plan, planned) =
            (&self.model.rollout(attempt).plan, self.model.planned(attempt, &name));
        // After a clock that was ahead, numbers count on from that time, and name an old dispatch.
        if of.0 % 1000 != 0 && planned.closure != host.running {
            return;
        }
        let leaves_reboot = planned.when_reboot_needed == WhenRebootNeeded::Switch
            && planned.reboot.unwrap_or(plan.policy.reboot) == Reboot::Manual;
        let is_new = host.boot_default != host.running;
        assert!(
            leaves_reboot || host.has_kernel_of(&host.running) || !is_new,
            "{name} commits {}, whose kernel it has not booted",
            host.running
        );
        let signed = i64::from(plan.waves[planned.wave as usize].soak_seconds) * SECOND;
        let up_for = now - host.service.up_at;
        // A boot may come between the end of a soak and its commit.
        let was_restarted = host.booted_at + 10 * SECOND == host.running_since;
        assert!(
            up_for >= signed || was_restarted,
            "{name} commits {} after {up_for} ms of service, in a soak of {signed} ms",
            host.running
        );
        let Some(soak) =
            self.soaks.0.get(&host.index).filter(|it| it.of == of && !planned.optional)
        else {
            return;
        };
        let fail_after = i64::from(plan.policy.fail_after_seconds);
        let unhealthy = soak.failed_checks * PROBE_SECONDS.min(fail_after);
        // After a restart, probes that fail are asked more often than their interval.
        let is_whole = host.process_since <= host.running_since;
        assert!(
            soak.failed_checks < 2 || unhealthy < fail_after + PROBE_SECONDS || !is_whole,
            "{name} commits {} after {} failed checks",
            host.running,
            soak.failed_checks
        );
        let healthy =
            soak.first_passed.map(|at| now - at - (unhealthy - PROBE_SECONDS).max(0) * SECOND);
        assert!(
            healthy >= Some(signed) || !is_whole,
            "{name} commits {} after {healthy:?} ms in good health, in a soak of {signed} ms",
            host.running
        );
    }
}
