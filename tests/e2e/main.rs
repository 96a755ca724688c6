//! End-to-end tests of the real binaries. They are one program, so that they are linked once.

mod agent;
mod availability;
mod compatibility;
mod console;
mod fleet;
mod harness;
mod packaging;
mod planning;
mod runs;
mod security;
mod server;
mod signing;
mod upgrade;
