//! All that knows NATS: subjects, streams, accounts, the local server, and a client for each of
//! the three parties. This crate serves nixfleet's own binaries, and is not a stable library.
//!
//! JetStream lives in one account, which only reconcilers log in to. Every other key has an
//! account of its own that imports its own subjects and nothing else: see [`Accounts`].

mod accounts;
mod adaptive_timeout;
mod connection;
pub mod control;
mod enrolment;
mod error;
mod host;
mod maintenance;
mod operator;
mod parts;
mod rotation;
pub mod server;
mod streams;
mod subjects;
mod tls;

pub use accounts::Accounts;
pub use connection::{DEFAULT_SERVER, Login, backoff, known_flaws};
pub use enrolment::TokenSource;
pub use error::BusError;
pub use host::{HostClient, HostEvent, HostEvents};
pub use operator::OperatorClient;

/// The largest release bundle that can be published.
pub const MAX_BUNDLE_BYTES: usize = 512 << 20;
