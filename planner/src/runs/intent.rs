//! The tasks in a host's intent.

use nixfleet_proto::{
    HostName,
    runs::{Assignment, Start, Tasks, Wish},
};

use crate::{Proofs, State, state::AssignedTask};

impl State {
    /// Whether the log is waiting for a task on this host to end.
    pub fn has_tasks(&self, name: &HostName) -> bool {
        self.runs.assigned.contains_key(name)
    }

    pub(crate) fn tasks(&self, name: &HostName, proofs: &impl Proofs) -> Tasks {
        let assigned = self.runs.assigned(name);
        let is_to_start = |assigned_task: &AssignedTask| {
            !(assigned_task.began || assigned_task.lost || assigned_task.stop)
        };
        let release = self.release.as_ref().filter(|_| assigned.iter().any(is_to_start));
        let proof = release.and_then(|release| {
            proofs.proof(release.digest, &release.hosts.get(name)?.channel, name)
        });
        let assignment = |assigned_task: &AssignedTask| {
            let start = (is_to_start(assigned_task) && proof.is_some())
                .then(|| self.start(name, assigned_task));
            let wish = match start.flatten() {
                Some(start) => Wish::Start(Box::new(start)),
                None if assigned_task.stop => Wish::Stop,
                None => Wish::Keep,
            };
            Assignment { id: assigned_task.task, born: assigned_task.born, wish }
        };
        Tasks { assignments: assigned.iter().map(assignment).collect(), proof }
    }

    /// `None` after a restore, as the lost log may already have run the task.
    fn start(&self, name: &HostName, assigned_task: &AssignedTask) -> Option<Start> {
        let run = self.runs.get(assigned_task.task.run).filter(|run| run.epoch == self.epoch)?;
        let (index, path) = self.runs.roster(run).path(name)?;
        Some(Start {
            command: run.command.clone(),
            again: run.again.clone(),
            index,
            path,
            start_by: assigned_task.start_by,
            limit_seconds: assigned_task.limit_seconds,
            has_slot: assigned_task.mutating,
            output_bytes: run.output_bytes() as u32,
        })
    }
}
