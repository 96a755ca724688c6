//! Runs and jobs: an operator who asks for them at random, and their programs on the hosts.

use nixfleet_agent_machine::{Input, Launch, OperationId};
use nixfleet_planner::{RunsView, View};
use nixfleet_proto::{
    access::Standing,
    command::Action,
    runs::{Ending, JobTerms, RebootTerms, Request, Roster, RunTerms, Target, TaskId, Terms},
};

use crate::{
    fleet::host_name,
    world::{Event, HostEvent, SECOND, World},
};

/// What one host has under way.
#[derive(Default)]
pub struct Work {
    /// The programs that run, each with whether it changes the host. They end with the agent.
    pub programs: Vec<(TaskId, bool)>,
    /// Its latest switch.
    switch: Option<OperationId>,
}

/// Half of the seeds have no runs and no jobs.
pub fn has_requests(seed: u64) -> bool {
    seed % 64 < 32
}

impl World {
    pub fn schedule_requests(&mut self, seed: u64, storm: i64) {
        if has_requests(seed) {
            for _ in 0..self.rng.between(2..=14) {
                let at = self.rng.between(0..=storm);
                self.schedule(at, Event::Request);
            }
        }
    }

    pub fn request_at_random(&mut self) {
        let mut view = RunsView::new(&self.storage.state, self.wall());
        let known = [view.list(false), view.list(true)].concat();
        if !known.is_empty() && self.rng.percent(30) {
            let id = self.rng.pick(&known).id;
            let action = self.rng.pick(&[Action::CancelRun(id), Action::RetryJob(id)]);
            return self.command(action);
        }

        let target = match self.rng.percent(20) {
            true => Target::host(&host_name(self.rng.below(self.hosts.len()))),
            false => "all".parse().expect("a valid target"),
        };
        if self.rng.percent(30) {
            return self.request_reboot(target);
        }
        let action = self.rng.pick(&["work", "work", "look"]).parse().expect("a valid name");
        let Ok(preview) = view.preview(Some(&action), Some(&target)) else { return };
        let hosts = Roster::new(preview.hosts.into_iter().map(|host| host.name).collect()).set();
        let is_job = self.rng.percent(50);
        for _ in 0..if is_job { self.rng.between(1..=6) } else { 1 } {
            let request = Request {
                action: action.clone(),
                args: Default::default(),
                target: target.clone(),
                hosts,
                deadline_seconds: self.rng.pick(&[20, 200, 900, 900]),
                terms: self.terms(is_job),
                reboot: None,
            };
            self.command(Action::Run(Box::new(request)));
        }
    }

    fn request_reboot(&mut self, target: Target) {
        let terms = RebootTerms { pending: self.rng.percent(40), timeout_seconds: 150 };
        let view = RunsView::new(&self.storage.state, self.wall());
        let Ok(preview) = view.preview_reboot(&target, terms.pending) else { return };
        let hosts = Roster::new(preview.hosts.into_iter().map(|host| host.name).collect()).set();
        let limit = self.rng.pick(&[0, 0, 3]).try_into().ok();
        let request = Request::reboot(target, hosts, terms, limit, self.rng.pick(&[200, 900]));
        self.command(Action::Run(Box::new(request)));
    }

    fn terms(&mut self, is_job: bool) -> Terms {
        let priority = self.rng.pick(&["urgent", "normal", "low"]).parse().expect("a priority");
        let mode = self.rng.pick(&["parallel", "sequential", "rolling=2"]).parse().expect("a mode");
        let on_error = self.rng.pick(&["fail-fast", "continue", "stop-after=1"]);
        match is_job {
            true => Terms::Job(JobTerms { priority, retries: self.rng.pick(&[0, 0, 2]) }),
            false => Terms::Run(RunTerms {
                mode,
                max_concurrency: self.rng.pick(&[0, 0, 1, 3]).try_into().ok(),
                on_error: on_error.parse().expect("a policy"),
                require_min: 1,
            }),
        }
    }

    pub fn launch(&mut self, index: usize, Launch { id, mutating, limit, .. }: Launch) {
        self.say(format_args!("h{index} begins {id:?}"));
        self.count("tasks begun");
        let host = &mut self.hosts[index];
        let is_switching = host.work.switch.is_some_and(|job| host.jobs.get(&job) == Some(&None));
        assert!(!(mutating && is_switching), "h{index} begins {id:?} in the middle of a switch");
        self.checker.host_begins(&host.name, id, mutating);
        host.work.programs.push((id, mutating));
        let (span, limit) =
            (self.rng.pick(&[20, SECOND, 15 * SECOND, 150 * SECOND]), limit.as_millis() as i64);
        let exited = Ending::Exited(self.rng.pick(&[0, 0, 0, 0, 1]));
        let ending = if span > limit { Ending::TimedOut } else { exited };
        self.end_later(index, span.min(limit), id, ending);
    }

    pub fn end_later(&mut self, index: usize, delay: i64, id: TaskId, ending: Ending) {
        self.later(index, delay, HostEvent::TaskEnds(id, ending));
    }

    pub fn end_task(&mut self, index: usize, id: TaskId, ending: Ending) {
        let programs = &mut self.hosts[index].work.programs;
        if programs.extract_if(.., |(other, _)| *other == id).count() > 0 {
            self.give(index, Input::TaskEnded(id, Box::new(ending.into())));
        }
    }

    pub fn note_switch(&mut self, index: usize, job: OperationId) {
        let work = &mut self.hosts[index].work;
        let task = work.programs.iter().find(|(_, mutating)| *mutating);
        assert!(task.is_none(), "h{index} switches in the middle of {task:?}");
        work.switch = Some(job);
    }

    /// A run, a job or a task that has yet to end.
    pub fn unfinished_task(&self) -> Option<String> {
        let state = &self.storage.state;
        let mut view = RunsView::new(state, self.wall());
        let live =
            [view.list(false), view.list(true)].concat().into_iter().find(|it| it.state.is_live());
        // One that cannot report keeps its task, and its slot.
        let hosts = View::new(state, self.wall()).hosts().into_iter();
        let mut heard = hosts.filter(|host| host.online && host.standing == Standing::Enrolled);
        let busy = heard.find(|host| state.has_tasks(&host.name));
        live.map(|run| format!("{} is {}: {}", run.id, run.state, run.reason))
            .or(busy.map(|host| format!("the log waits for a task of {}", host.name)))
    }
}
