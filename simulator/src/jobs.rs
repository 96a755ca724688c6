//! What closures do to a host.
//!
//! One named `bad` fails its probe, and `late` does so after a while. `broken` fails its switch
//! half way, `firewall` blocks new connections, `lethal` takes the host down in its soak, `missing`
//! cannot be fetched, and `sticky` is bad and resists a revert. A change of the `k` at the end of the
//! name needs a reboot.

use nixfleet_agent_machine::{Input, Job, Outcome, Task};
use nixfleet_proto::Closure;

use crate::world::{HostEvent, MINUTE, SECOND, World};

impl World {
    pub fn is_unwell(&self, index: usize) -> bool {
        let host = &self.hosts[index];
        let is_late = self.now - host.running_since > 100 * SECOND;
        host.sick
            || self.runs(index, "bad")
            || self.runs(index, "sticky")
            || (is_late && self.runs(index, "late"))
    }

    pub fn runs(&self, index: usize, flaw: &str) -> bool {
        self.hosts[index].running.as_str().contains(flaw)
    }

    pub fn enter(&mut self, index: usize, closure: Closure) {
        self.checker.host_runs(&self.hosts[index].name, &closure);
        let host = &mut self.hosts[index];
        (host.running, host.running_since) = (closure, self.now);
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
        if job.task == Task::Switch {
            self.note_switch(index, job.id);
        }
        self.say(format_args!("h{index} starts to {:?} {}", job.task, job.closure));
        let longest =
            if matches!(job.task, Task::Fetch | Task::Switch) { 15 * SECOND } else { SECOND };
        let span = self.dice.between(100..=longest);
        self.later(index, span, HostEvent::JobEnds(boots, job));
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
                (host.boot_default, host.next_boot) = (closure, None);
            }
            Task::Stage => self.hosts[index].next_boot = Some(closure),
            Task::Reboot => self.later(index, 3 * SECOND, HostEvent::PowersOff),
        }
        Outcome::DONE
    }

    fn switch(&mut self, index: usize, job: &Job) -> Outcome {
        let kernel = |closure: &Closure| closure.as_str().rsplit('-').next().map(str::to_owned);
        if self.mishap(4) {
            return Outcome::Busy("the lock is taken".into());
        }
        if kernel(&job.closure) != kernel(&self.hosts[index].running) {
            return Outcome::NeedsReboot("the kernel differs".into());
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
