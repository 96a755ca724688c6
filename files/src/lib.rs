//! Small files: reading them with a limit, and writing them whole or not at all.
//!
//! This crate serves nixfleet's own binaries, and is not a stable library.

mod atomic;
mod text;

pub use atomic::{AtomicFile, write_atomically};
pub use text::{read_key, read_text};
