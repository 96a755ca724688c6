//! What a story needs for runs and jobs.

use nixfleet_planner::RunsView;
use nixfleet_proto::{
    Signed,
    command::{Action, Answer, Command},
    log::Fact,
    runs::{
        Ending, JobTerms, Profile, Request, Roster, RunId, RunTerms, TaskReport, TaskResult, Terms,
        Wish, WorkerStatus,
        view::{RunDetail, RunState},
    },
    time::Timestamp,
};

use crate::{fleet::identity, *};

const ACTIONS: &str =
    "[actions]\nwork.command = ['w']\nlook = { command = ['l'], mutating = false }";

pub const OK: Ending = Ending::Exited(0);

impl Story {
    /// A settled story with the actions `work` and `look`, and this job limit on each agent.
    pub fn with_workers(fleet: Fleet, max_jobs: u32) -> Self {
        let mut story = Self::settled(fleet.with(ACTIONS));
        let profile = Profile { max_jobs, ..Profile::default() };
        let worker = WorkerStatus {
            born: Timestamp::UNIX_EPOCH,
            profile,
            draining: false,
            tasks: Vec::new(),
        };
        for host in story.fleet.hosts().cloned().collect::<Vec<_>>() {
            story.report(&host, |report| report.worker = Some(worker.clone()));
        }
        story
    }

    pub fn runs(&self) -> RunsView<'_> {
        RunsView::new(&self.state, self.now)
    }

    /// `run ACTION TARGET MODE POLICY`, or `job ACTION TARGET PRIORITY RETRIES`. It has 600 s.
    pub fn request(&self, words: &str) -> Action {
        let [kind, action, target, one, other] =
            words.split(' ').collect::<Vec<_>>().try_into().unwrap();
        let (action, target) = (action.parse().unwrap(), target.parse().unwrap());
        let hosts = self.runs().preview(Some(&action), Some(&target)).unwrap().hosts;
        let terms = match kind {
            "job" => Terms::Job(JobTerms {
                priority: one.parse().unwrap(),
                retries: other.parse().unwrap(),
            }),
            _ => Terms::Run(RunTerms {
                mode: one.parse().unwrap(),
                max_concurrency: None,
                on_error: other.parse().unwrap(),
                require_min: 1,
            }),
        };
        let hosts = Roster::new(hosts.into_iter().map(|host| host.name).collect()).set();
        let args = Default::default();
        Action::Run(Box::new(Request {
            action,
            args,
            target,
            hosts,
            deadline_seconds: 600,
            terms,
            reboot: None,
        }))
    }

    pub fn order(&mut self, action: Action) -> (RunId, Answer) {
        let command = Command { action, ..self.command("nudge", "ops") };
        let id = RunId::of(command.nonce);
        self.tick(vec![Fact::Command(Signed::new(command, &identity("ops")))]);
        (id, self.answers().remove(0))
    }

    #[track_caller]
    pub fn ask(&mut self, words: &str) -> RunId {
        let (id, answer) = self.order(self.request(words));
        assert!(answer.done, "`{words}` is refused: {}", answer.message);
        id
    }

    pub fn worker(&mut self, host: &str, change: impl FnOnce(&mut WorkerStatus)) -> &mut Self {
        self.report(host, |report| change(report.worker.as_mut().unwrap()))
    }

    /// The host reports on its task for `run`: that it runs, or else its result.
    pub fn tell(&mut self, host: &str, run: RunId, result: Option<TaskResult>) -> &mut Self {
        let assignments = self.intent(host).tasks.assignments;
        let id = assignments.iter().find(|it| it.id.run == run).expect("the host has the task").id;
        let mutating = self.detail(run).summary.action.as_str() != "look";
        self.worker(host, |worker| {
            worker.tasks.retain(|task| task.id != id && task.result.is_none());
            worker.tasks.push(TaskReport { id, mutating, result });
        })
    }

    pub fn end(&mut self, host: &str, run: RunId, ending: Ending) -> &mut Self {
        self.tell(host, run, Some(ending.into()))
    }

    /// Such as `start keep`.
    pub fn wishes(&self, host: &str) -> String {
        let wishes = self.intent(host).tasks.assignments.into_iter().map(|it| match it.wish {
            Wish::Start(_) => "start",
            Wish::Keep => "keep",
            Wish::Stop => "stop",
        });
        wishes.collect::<Vec<_>>().join(" ")
    }

    pub fn detail(&self, id: RunId) -> RunDetail {
        self.runs().detail(id, 0).unwrap()
    }

    pub fn state_of(&self, id: RunId) -> RunState {
        self.detail(id).summary.state
    }

    /// Such as `a:ok b:waiting`, without the skipped.
    pub fn grid(&self, id: RunId) -> String {
        let hosts = self.detail(id).hosts.into_iter();
        hosts.map(|it| format!("{}:{}", it.name, it.status)).collect::<Vec<_>>().join(" ")
    }
}
