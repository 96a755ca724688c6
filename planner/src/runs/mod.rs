//! Runs and jobs.
//!
//! A tick first [`follow`]s what hosts say of their tasks, which frees slots. Rollouts take their
//! slots next, and then it is time to [`advance`] the runs, and last the jobs. With no run, no
//! job and no task, neither looks at any host.

mod assign;
pub mod commands;
mod ending;
mod events;
mod follow;
mod gate;
mod intent;
mod reboots;
mod targets;
mod view;

use nixfleet_proto::log::{Decision, RunChange};

use self::gate::TaskGate;
pub use self::{events::tell, follow::follow, view::RunsView};
use crate::tick::Tick;

pub fn advance(tick: &mut Tick) {
    if tick.runs.live.is_empty() {
        return;
    }
    let mut live: Vec<_> = tick.runs.live.values().collect();
    live.sort_by_cached_key(|run| (run.request().job().map(|job| job.priority), run.number));
    let live: Vec<_> = live.into_iter().map(|run| (run.id, run.is_job())).collect();

    ending::stop_what_is_due(tick);
    let (mut gate, mut pools) = (TaskGate::new(tick.now()), assign::Pools::default());
    for (id, is_job) in live {
        match is_job {
            true => assign::job(tick, &mut gate, &mut pools, id),
            false => assign::run(tick, &mut gate, id),
        }
        ending::close(tick, id);
    }
    ending::forget_surplus(tick);
    ending::wake_at_deadlines(tick);
}

fn decide(tick: &mut Tick, change: RunChange) {
    tick.decide(Decision::Run(Box::new(change)));
}
