//! Writes and verifies exports of a fleet's log. It serves `nixfleet audit`, and is no stable API.
//!
//! It shares no code with the planner: an auditor's verdict must not rest on what is audited.
//! `chain.rs` checks that the entries are all there, and `witness.rs` who signed what is in them.

mod chain;
mod findings;
mod format;
mod signatures;

pub use chain::{Fault, verify};
pub use findings::{AuditQuery, CommandRecord, Findings, Pin, Ran};
pub use format::{Writer, releases_in};
