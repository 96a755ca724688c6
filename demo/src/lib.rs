//! A small real fleet on one machine. It serves the binaries, and is no library for outside use.

mod processes;

pub use processes::Processes;
