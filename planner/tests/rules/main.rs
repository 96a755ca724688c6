//! The planner's promises, each told as a story about a small fleet.

mod admission;
mod budgets;
mod census;
mod channels;
mod commands;
mod dispatch;
mod failures;
mod fleet;
mod reasons;
mod releases;
mod retention;
mod rollback;
mod runs;
mod story;
mod tasks;
mod waves;

use nixfleet_proto::{
    HostState::*,
    RolloutState as R,
    report::{Decline, Fault, Health, Stage},
    view::WhyCode as Code,
};

use self::{fleet::Fleet, story::Story};
