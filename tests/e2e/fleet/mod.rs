//! Whole fleets, driven as an operator would.

mod command_line;
mod demo;
mod pacing;
mod queries;
mod recovery;
mod steering;
mod waiting;
