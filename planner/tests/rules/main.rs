//! The planner's promises, each told as a story about a small fleet.

mod budgets;
mod bystanders;
mod census;
mod channels;
mod commands;
mod dispatch;
mod failures;
mod fleet;
mod heartbeats;
mod host_reboot;
mod optional;
mod reasons;
mod reboots;
mod recovery;
mod releases;
mod renames;
mod retention;
mod rollback;
mod runs;
mod story;
mod tasks;
mod waves;
mod way_back;
mod withdrawal;

use nixfleet_proto::{
    HostState::*,
    RolloutState as R,
    report::{Decline, Fault, Health, Stage, Work},
    view::WhyCode as Code,
};

use self::{fleet::Fleet, story::Story};
