//! The decisions of the nixfleet agent, as a state machine with no I/O, clock or randomness.
//!
//! This crate serves the agent and the simulator, and is not meant for outside use.
//!
//! # The driver's contract
//!
//! 1. Make a [`Machine`] from the [`State`] that was saved last, and give it [`Input::Wake`].
//! 2. Give each input to [`Machine::step`] with the [`World`] as it is. Observe the host again
//!    before an intent and after an operation; otherwise now and then is enough.
//! 3. If [`Output::save`] is set, store [`Machine::state`] durably **before** any effect. Then
//!    carry out the effects in order. A crash may lose any of them: the machine asks again.
//! 4. Give [`Input::Wake`] at [`Output::wake_at`], and when the world changes. More do no harm.
//! 5. Answer each [`Effect::Run`] with one [`Input::Finished`], within its time limit:
//!    - An operation must not begin after its `start_by`. Answer [`Outcome::Busy`].
//!    - A switch, a staging and a commit outlive the agent. After a restart on the same boot the
//!      machine asks for the same [`OperationId`]: wait for it or recall its outcome, and never
//!      run it twice. A fetch and a request to reboot may simply be run again.
//!    - A new fetch replaces one that still runs, which then needs no answer.
//! 6. Answer each [`Effect::Probe`] and [`Effect::CheckUnits`] with one [`Input::Probed`].
//! 7. Send reports in order until the bus stores them, and say so with [`Input::Stored`]. Any but
//!    the newest may be dropped. On each new connection give [`Input::Connected`], send
//!    [`Machine::heartbeat`], and fetch the intent: an order that waits is not saved.
//! 8. Answer each [`Effect::Launch`] with one [`Input::TaskEnded`]. Its program must not begin if
//!    the state could not be saved, and must not outlive the agent.

mod admission;
mod change;
mod download;
mod driver;
mod failures;
mod health;
mod machine;
mod reboot;
mod recovery;
mod report;
mod revert;
mod soak;
mod state;
mod tasks;

pub use driver::{
    Effect, Input, Operation, OperationId, OperationKind, Outcome, Output, ProbeId, World,
};
pub use machine::Machine;
pub use state::{Exposure, State};
pub use tasks::Launch;
