//! Runs and jobs: actions that CI signed for a host, done there when an operator signs a request.
//!
//! A **run** does an action on every host of a target, and a **job** on one of them. Either hands
//! a host a **task**.

mod action;
mod output;
mod request;
mod target;
mod task;
pub mod view;

pub use self::{
    action::{Catalog, Declared, Group, Pattern, Recipe},
    output::{Chunk, Output, Piece, Printed, Stream},
    request::{
        HostSet, JobTerms, Mode, OnError, Priority, RebootTerms, Request, Roster, RunId, RunTerms,
        Terms,
    },
    target::{Labels, Target, Term},
    task::{
        Assignment, DeclineReason, Ending, Profile, Start, TaskId, TaskReport, TaskResult, Tasks,
        Wish, WorkerStatus,
    },
};
pub use crate::names::{ActionName, ArgName, GroupName, LabelKey, LabelValue};
