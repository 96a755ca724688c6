//! The `nixfleet` command: arguments and output only.

mod plan;
mod server;
mod signing;

fn main() {}
