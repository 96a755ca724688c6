//! The tasks in a host's intent.

use nixfleet_proto::{
    HostName,
    runs::{Assignment, Start, Tasks, Wish},
};

use crate::{Proofs, State, state::Post};

impl State {
    /// Whether the log waits for the end of a task there.
    pub fn has_tasks(&self, name: &HostName) -> bool {
        self.runs.posts.contains_key(name)
    }

    pub(crate) fn tasks(&self, name: &HostName, proofs: &impl Proofs) -> Tasks {
        let posts = self.runs.posts(name);
        let is_to_start = |post: &Post| !(post.began || post.lost || post.stop);
        let release = self.release.as_ref().filter(|_| posts.iter().any(is_to_start));
        let proof = release.and_then(|release| {
            proofs.proof(release.digest, &release.hosts.get(name)?.channel, name)
        });
        let assignment = |post: &Post| {
            let start = (is_to_start(post) && proof.is_some()).then(|| self.start(name, post));
            let wish = match start.flatten() {
                Some(start) => Wish::Start(Box::new(start)),
                None if post.stop => Wish::Stop,
                None => Wish::Keep,
            };
            Assignment { id: post.task, born: post.born, wish }
        };
        Tasks { assignments: posts.iter().map(assignment).collect(), proof }
    }

    /// `None` after a restore, as the log that is gone may have seen the task through.
    fn start(&self, name: &HostName, post: &Post) -> Option<Start> {
        let run = self.runs.get(post.task.run).filter(|run| run.epoch == self.epoch)?;
        let (index, path) = self.runs.roster(run).path(name)?;
        Some(Start {
            command: run.command.clone(),
            again: run.again.clone(),
            index,
            path,
            start_by: post.start_by,
            limit_seconds: post.limit_seconds,
            has_slot: post.mutating,
            output_bytes: run.output_bytes() as u32,
        })
    }
}
