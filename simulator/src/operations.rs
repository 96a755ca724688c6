//! What the agent's jobs do to a host.
//!
//! A closure named `broken` fails its switch half way, `firewall` blocks new connections, `lethal`
//! takes the host down in its soak, `missing` cannot be fetched, and `sticky` resists a revert. A
//! change of the `k` at the end of the name needs a reboot, and an `unbootable` closure fails its one boot.

use nixfleet_agent_machine::{Input, Operation, OperationKind, Outcome};
use nixfleet_proto::Closure;

use crate::{
    host::Host,
    world::{HostEvent, MINUTE, SECOND, World},
};

impl World {
    pub fn runs(&self, index: usize, flaw: &str) -> bool {
        self.hosts[index].runs(flaw)
    }

    pub fn enter(&mut self, index: usize, closure: Closure) {
        self.checker.host_runs(&self.hosts[index].name, &closure);
        let host = &mut self.hosts[index];
        host.entries.push((self.now, closure.clone()));
        (host.running, host.running_since) = (closure, self.now);
        self.start_service(index);
    }

    pub fn start_job(&mut self, index: usize, operation: Operation) {
        let host = &mut self.hosts[index];
        let is_repeatable = matches!(operation.kind, OperationKind::Fetch | OperationKind::Reboot);
        let outcome = match host.jobs.get(&operation.id) {
            Some(None) => return,
            Some(Some(outcome)) if !is_repeatable => Some(outcome.clone()),
            _ if host.uptime(self.now) > operation.start_by => {
                Some(Outcome::Busy("too late".into()))
            }
            _ => None,
        };
        if let Some(outcome) = outcome {
            return self.post(index, 1, Input::Finished(operation.id, outcome));
        }
        host.jobs.insert(operation.id, None);
        let boots = host.boots;
        if operation.kind == OperationKind::Switch && !operation.restores {
            self.checker.host_switches(&host.name, host.disk.work(host.uptime(self.now)));
        }
        if operation.kind == OperationKind::Commit && !operation.restores {
            self.checker.host_commits(host, self.now);
        }
        if operation.kind == OperationKind::Switch {
            self.note_switch(index, operation.id);
            self.begin_switch(index, &operation);
        }
        self.say(format_args!("h{index} starts to {:?} {}", operation.kind, operation.closure));
        let longest = if matches!(operation.kind, OperationKind::Fetch | OperationKind::Switch) {
            15 * SECOND
        } else {
            SECOND
        };
        let span = self.rng.between(100..=longest);
        self.later(index, span, HostEvent::OperationEnds(boots, operation));
    }

    /// One that finds the host busy, or needs a reboot, stops nothing.
    fn begin_switch(&mut self, index: usize, operation: &Operation) {
        let host = &self.hosts[index];
        assert!(!host.service.is_switching, "h{index} begins a switch while another runs");
        if can_switch(host, operation) && !self.goes_wrong(4) {
            self.checker.host_is_disrupted(&self.hosts, index, false, self.now);
            self.hosts[index].service.is_switching = true;
        }
    }

    pub fn end_job(&mut self, index: usize, operation: &Operation) {
        let outcome = self.perform(index, operation);
        self.say(format_args!(
            "h{index} ends {:?} {}: {outcome:?}",
            operation.kind, operation.closure
        ));
        self.hosts[index].jobs.insert(operation.id, Some(outcome.clone()));
        self.give(index, Input::Finished(operation.id, outcome));
    }

    fn perform(&mut self, index: usize, operation: &Operation) -> Outcome {
        let closure = operation.closure.clone();
        match operation.kind {
            OperationKind::Fetch if closure.as_str().contains("missing") || self.goes_wrong(3) => {
                return Outcome::failed("not in the cache");
            }
            OperationKind::Fetch => {}
            OperationKind::Switch => return self.switch(index, operation),
            OperationKind::Commit if self.goes_wrong(1) => return Outcome::failed("/boot is full"),
            OperationKind::Commit => {
                let host = &mut self.hosts[index];
                host.commits.push(closure.clone());
                host.has_old_agent &= operation.restores;
                (host.boot_default, host.next_boot) = (closure, None);
            }
            OperationKind::Stage => self.hosts[index].next_boot = Some(closure),
            OperationKind::Reboot if self.goes_wrong(25) => {
                return Outcome::failed("a backup blocks it");
            }
            OperationKind::Reboot => {
                self.checker.host_is_disrupted(&self.hosts, index, true, self.now);
                self.later(index, 3 * SECOND, HostEvent::PowersOff);
            }
        }
        Outcome::DONE
    }

    fn switch(&mut self, index: usize, operation: &Operation) -> Outcome {
        if !std::mem::take(&mut self.hosts[index].service.is_switching) {
            return match can_switch(&self.hosts[index], operation) {
                true => Outcome::Busy("the lock is taken".into()),
                false => Outcome::NeedsReboot("the kernel differs".into()),
            };
        }
        if operation.restores && self.runs(index, "sticky") {
            return Outcome::DONE;
        }
        self.enter(index, operation.closure.clone());
        if self.runs(index, "lethal") && self.has_faults {
            let (delay, span) =
                (self.rng.between(0..=20 * SECOND), self.rng.between(MINUTE..=10 * MINUTE));
            self.later(index, delay, HostEvent::Dies(span));
        }
        if self.runs(index, "broken") { Outcome::failed("exit 2") } else { Outcome::DONE }
    }
}

fn can_switch(host: &Host, operation: &Operation) -> bool {
    operation.leaves_reboot || host.has_kernel_of(&operation.closure)
}
