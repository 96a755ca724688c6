//! The decisions of a reconciler, as a state machine with no I/O, clock or randomness.
//!
//! This crate serves the reconciler and the simulator, and is not meant for outside use.
//! `tick.rs` reads from top to bottom as one tick.
//!
//! # The driver's contract
//!
//! 1. Make a [`Machine`], [`open`](Machine::open) it on a snapshot or on an empty state,
//!    [`fold`](Machine::fold) the rest of the log, and give it [`Input::Start`].
//! 2. Give each input to [`Machine::step`] with the [`World`] as it is, and carry out the effects
//!    in order. Give [`Input::Wake`] at [`Output::wake_at`], and when the term changes.
//! 3. Answer each [`Request`] once: as it says, or with [`Input::Failed`]. The machine has at most
//!    one request open.
//! 4. Run an [`Election`] beside it, so that a long tick does not stop the beacons.

mod clock;
mod driver;
mod election;
mod intake;
mod intents;
mod leadership;
mod logins;
mod loss;
mod machine;
mod offers;
mod outage;
mod presence;
mod replica;
mod schedule;
mod tick;

pub use clock::WrongClock;
pub use driver::{Effect, Inbox, Input, Output, ReceivedReport, Request, Settings, World};
pub use election::{BEACON_INTERVAL, Beacon, Election, Term};
pub use intake::{Admission, enrolment_progress, is_signed_by};
pub use logins::{LoginStatus, may_query};
pub use loss::LogEnd;
pub use machine::{Health, Machine};
pub use offers::{Offer, Origin};
pub use outage::{BusOutage, Failure, FailureKind};
pub use replica::Replica;
