//! What the agent's jobs do to a host.
//!
//! A closure named `broken` fails its switch half way, `firewall` blocks new connections, `lethal`
//! takes the host down in its soak, `missing` cannot be fetched, and `sticky` resists a revert. A
//! change of the `k` at the end of the name needs a reboot, and an `unbootable` closure fails its one boot.

use nixfleet_agent_machine::{Input, Job, Outcome, Task};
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

    pub fn start_job(&mut self, index: usize, job: Job) {
        let host = &mut self.hosts[index];
        let is_repeatable = matches!(job.task, Task::Fetch | Task::Reboot);
        let outcome = match host.jobs.get(&job.id) {
            Some(None) => return,
            Some(Some(outcome)) if !is_repeatable => Some(outcome.clone()),
            _ if host.uptime(self.now) > job.start_by => Some(Outcome::Busy("too late".into())),
            _ => None,
        };
        if let Some(outcome) = outcome {
            return self.post(index, 1, Input::Finished(job.id, outcome));
        }
        host.jobs.insert(job.id, None);
        let boots = host.boots;
        if job.task == Task::Switch && !job.restores {
            self.checker.host_switches(&host.name, host.disk.work(host.uptime(self.now)));
        }
        if job.task == Task::Commit && !job.restores {
            self.checker.host_commits(host, self.now);
        }
        if job.task == Task::Switch {
            self.note_switch(index, job.id);
            self.begin_switch(index, &job);
        }
        self.say(format_args!("h{index} starts to {:?} {}", job.task, job.closure));
        let longest =
            if matches!(job.task, Task::Fetch | Task::Switch) { 15 * SECOND } else { SECOND };
        let span = self.dice.between(100..=longest);
        self.later(index, span, HostEvent::JobEnds(boots, job));
    }

    /// One that finds the host busy, or needs a reboot, stops nothing.
    fn begin_switch(&mut self, index: usize, job: &Job) {
        let host = &self.hosts[index];
        assert!(!host.service.is_switching, "h{index} begins a switch while another runs");
        if can_switch(host, job) && !self.mishap(4) {
            self.checker.host_is_disrupted(&self.hosts, index, false, self.now);
            self.hosts[index].service.is_switching = true;
        }
    }

    pub fn end_job(&mut self, index: usize, job: &Job) {
        let outcome = self.perform(index, job);
        self.say(format_args!("h{index} ends {:?} {}: {outcome:?}", job.task, job.closure));
        self.hosts[index].jobs.insert(job.id, Some(outcome.clone()));
        self.give(index, Input::Finished(job.id, outcome));
    }

    fn perform(&mut self, index: usize, job: &Job) -> Outcome {
        let closure = job.closure.clone();
        match job.task {
            Task::Fetch if closure.as_str().contains("missing") || self.mishap(3) => {
                return Outcome::failed("not in the cache");
            }
            Task::Fetch => {}
            Task::Switch => return self.switch(index, job),
            Task::Commit if self.mishap(1) => return Outcome::failed("/boot is full"),
            Task::Commit => {
                let host = &mut self.hosts[index];
                host.commits.push(closure.clone());
                host.has_old_agent &= job.restores;
                (host.boot_default, host.next_boot) = (closure, None);
            }
            Task::Stage => self.hosts[index].next_boot = Some(closure),
            Task::Reboot if self.mishap(25) => return Outcome::failed("a backup blocks it"),
            Task::Reboot => {
                self.checker.host_is_disrupted(&self.hosts, index, true, self.now);
                self.later(index, 3 * SECOND, HostEvent::PowersOff);
            }
        }
        Outcome::DONE
    }

    fn switch(&mut self, index: usize, job: &Job) -> Outcome {
        if !std::mem::take(&mut self.hosts[index].service.is_switching) {
            return match can_switch(&self.hosts[index], job) {
                true => Outcome::Busy("the lock is taken".into()),
                false => Outcome::NeedsReboot("the kernel differs".into()),
            };
        }
        if job.restores && self.runs(index, "sticky") {
            return Outcome::DONE;
        }
        self.enter(index, job.closure.clone());
        if self.runs(index, "lethal") && self.stormy {
            let (delay, span) =
                (self.dice.between(0..=20 * SECOND), self.dice.between(MINUTE..=10 * MINUTE));
            self.later(index, delay, HostEvent::Dies(span));
        }
        if self.runs(index, "broken") { Outcome::failed("exit 2") } else { Outcome::DONE }
    }
}

fn can_switch(host: &Host, job: &Job) -> bool {
    job.leaves_reboot || host.has_kernel_of(&job.closure)
}
