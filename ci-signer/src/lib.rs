//! Builds closures, and signs and writes releases. No other crate touches the release key.
//!
//! This crate serves the `nixfleet` command; its API is not for outside use.

mod error;
mod folder;
mod git;
mod init;
mod input;
mod job;
mod key;
mod nix;
mod programs;
mod sign_command;

pub use error::Error;
pub use folder::{read_release, write_release};
pub use init::{Ci, Started, init};
pub use input::{LoadedFleet, load_fleet, load_trust};
pub use job::{Job, Progress, Signing};
pub use key::ReleaseKey;
pub use nix::evaluate_hosts;
pub use programs::{KEY_VARIABLE, Programs};
