//! The steps of a tick, a file for each.

pub mod access;
pub mod dispatch;
pub mod downloads;
pub mod failures;
pub mod flights;
pub mod opening;
pub mod queue;
pub mod rebuild;
pub mod retention;
pub mod review;
pub mod rollback;
pub mod stall;
mod waits;
pub mod waves;
