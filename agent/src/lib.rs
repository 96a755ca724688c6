//! The host side of nixfleet. It serves the `nixfleet-agent` binary, and is not a stable library.
//!
//! Every decision is made in `nixfleet_agent_machine`. Here, [`run`] drives that machine with a
//! [`Store`], the bus and a [`Backend`]; [`Host`] is the backend of a real host.

mod agent;
mod backend;
mod error;
mod files;
mod host;
mod lock;
mod observation;
mod outbox;
mod persistent;
mod probe;
mod process;
mod reserve;
mod runs;
mod status;
mod store;
mod supervisor;
mod trust;
mod watchdog;

pub use agent::{Options, run, run_until};
pub use backend::{Backend, Observation};
pub use error::Error;
pub use host::{BootSettings, Bootloader, Host, Kind, Settings, work};
pub use lock::StateLock;
pub use nixfleet_agent_machine::{Operation, OperationId, OperationKind, Outcome};
pub use status::Status;
pub use store::Store;
pub use supervisor::Supervisor;
pub use trust::TrustSource;
pub use watchdog::watch;
