//! A small real fleet on one machine. It serves the binaries, and is no library for outside use.
//!
//! A [`DemoFleet`] is a bus, a reconciler, and for each host an agent and a web service. [`Visitors`]
//! use those services all along, and so can tell what a rollout did to them.

mod files;
mod processes;
pub mod service;
mod stage;
mod visitors;

pub use processes::Processes;
pub use stage::{Build, DemoFleet, Host};
pub use visitors::{Visitors, Visits};
