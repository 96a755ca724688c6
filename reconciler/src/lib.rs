//! The service: it reads releases, reports and commands, has the planner decide, commits the
//! outcome to the log, and tells the hosts. Start with `tick.rs`.
//!
//! This crate serves nixfleet's own binaries, and is not a stable library.

mod access;
mod admit;
mod answers;
mod error;
mod handle;
mod ledger;
mod meters;
mod mutes;
mod read_model;
mod releases;
mod requests;
mod role;
mod runs;
mod schedule;
mod service;
mod supply;
mod tick;
mod trouble;

pub use error::Error;
pub use handle::Handle;
pub use ledger::Retention;
pub use meters::Meters;
pub use read_model::EventFilter;
pub use service::{Config, Reconciler};
pub use supply::{Source, SourceError};
