//! Decides what happens next in a fleet. It serves nixfleet's binaries, and is no stable API.
//!
//! [`plan`] turns a [`State`], new facts and the time into decisions, and [`apply`] folds a log
//! entry into the state. There is no I/O here, no clock and no randomness.
//!
//! `tick.rs` reads from top to bottom as one tick. Each of its steps is in `stages/`, and each
//! reason for a host to wait is in `gates/`.

mod alerts;
mod commands;
mod events;
mod explain;
mod fold;
pub mod forecast;
mod gates;
mod intent;
mod roster;
mod runs;
mod stages;
mod state;
mod tick;
mod view;

pub use events::{answers, events};
pub use fold::{Applied, FoldError, Releases, apply};
pub use intent::Proofs;
pub use roster::ListedHost;
pub use runs::RunsView;
pub use stages::access::ANOMALY_SECONDS;
pub use state::{Snapshot, SnapshotError, State};
pub use tick::{Plan, follow, plan};
pub use view::View;
