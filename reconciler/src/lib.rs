//! The reconciler's I/O: it feeds the machine of `nixfleet-reconciler-machine`, and carries out
//! its effects. Start with `driver.rs`.
//!
//! This crate serves nixfleet's own binaries, and is not a stable library.

mod accounts;
mod bus_limit;
mod driver;
mod endpoints;
mod error;
mod event_index;
mod handle;
mod lease;
mod log;
mod metrics;
mod runs;
mod sources;
mod start;

pub use driver::Reconciler;
pub use error::Error;
pub use event_index::EventFilter;
pub use handle::Handle;
pub use log::Retention;
pub use metrics::Metrics;
pub use sources::{Source, SourceError};
pub use start::Config;

/// The machine, with the bus's handle for a publisher who waits for an answer.
type Machine = nixfleet_reconciler_machine::Machine<nixfleet_bus::control::Publication>;
type Input = nixfleet_reconciler_machine::Input<nixfleet_bus::control::Publication>;
type Offer = nixfleet_reconciler_machine::Offer<nixfleet_bus::control::Publication>;
