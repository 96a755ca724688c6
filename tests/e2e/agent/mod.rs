//! The agent on a host.
