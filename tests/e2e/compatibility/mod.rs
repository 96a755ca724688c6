//! The two promises to users: what a release stored opens in every later one, and a program that
//! was written against a release keeps working.
//!
//! `story.rs` is one fleet's life. `fixtures.rs` keeps what it leaves behind, and `stored.rs` opens
//! that. The other files each hold one part of the interface against its [`snapshot`].

mod api;
mod commands;
mod fixtures;
mod names;
mod outputs;
mod snapshot;
mod stored;
mod story;
